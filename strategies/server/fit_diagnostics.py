"""Word the warnings for a run whose result is doubtful.

Most go by the records of rounds.csv. A round has *full coverage* if its scores are of all the rows.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fedkr.errors import format_list
from fedkr.queries.scores import LeftOutRows, logged_inertia
from fedkr.study.rounding import format_published_count

# Lower values of all these thresholds warn more often.

# A model is still improving if its last step gained this share of the inertia, or of the scale of
# an objective. For a log-likelihood that scale is the number of rows.
_IMPROVING_SHARE = 0.002
# A run that waits for sites has few steps, and may have ended on a plateau.
_IMPROVING_SHARE_AFTER_WAITS = 1e-4

# A fit is clearly worse by this share of the inertia, or by so much log-likelihood per row.
_CLEARLY_WORSE = 0.02

# Left-out rows matter if they hold a large share of the inertia, or a notable one that is also
# several times their share of the rows.
_LARGE_INERTIA_SHARE = 0.25
_NOTABLE_INERTIA_SHARE = 0.05
_INERTIA_SHARE_OVER_ROW_SHARE = 3

_MAX_SITES_NAMED = 5
_MIN_INERTIA = 1e-300  # so that a perfect fit has a logarithm


class RoundLoss(NamedTuple):
    """A loss says how badly a round's model fits, on a scale where a change of 0.01 is slight."""

    column: str  # of rounds.csv, which it needs
    from_record: Callable[[dict[str, Any]], float]


def _log_inertia(record: dict[str, Any]) -> float:
    return math.log(max(logged_inertia(record), _MIN_INERTIA))


LOG_INERTIA = RoundLoss("inertia", _log_inertia)


def diagnose_left_out_rows(
    by_site: dict[str, LeftOutRows], inertia: float, n_rows: int, min_published: int
) -> Iterator[str]:
    """Warn if left-out rows hold much of the inertia, or far more than their number's worth.

    `inertia` and `n_rows` are those of all the rows. No count under `min_published` is told.
    """
    n_left_out = sum(rows.n_rows for rows in by_site.values())
    share = math.fsum(rows.inertia for rows in by_site.values()) / (inertia or 1)
    matters = share >= _LARGE_INERTIA_SHARE or (
        share >= _NOTABLE_INERTIA_SHARE
        and share >= _INERTIA_SHARE_OVER_ROW_SHARE * n_left_out / n_rows
    )
    if not matters:
        return

    count = format_published_count(n_left_out, min_published).capitalize()
    is_singular = n_left_out == min_published == 1
    rows_were = "row was" if is_singular else "rows were"
    hold = "holds" if is_singular else "hold"
    where = _name_sites(by_site, min_published)
    how_much = "much" if n_left_out < min_published else f"{min(share, 1):.0%}"
    yield (
        f"{count} {rows_were} left out under --min-cluster-size{where} and {hold} {how_much} of "
        "the inertia. Check for outliers, use fewer clusters, or lower --min-cluster-size if the "
        "sites allow it."
    )


def diagnose_worsening(records: list[dict[str, Any]], loss: RoundLoss) -> Iterator[str]:
    """Warn if an earlier round's model fitted all the rows clearly better than the last."""
    comparable = [
        record for record in _with_full_coverage(records) if record.get(loss.column) is not None
    ]
    if not comparable or comparable[-1] is not records[-1]:
        return

    losses = [loss.from_record(record) for record in comparable]
    best = int(np.argmin(losses))
    if losses[-1] - losses[best] > _CLEARLY_WORSE:
        yield (
            f"The last model fits worse than that of round {comparable[best]['round']}, since some "
            "steps lacked sites. Let more of them take part, or stop at that round with --rounds."
        )


def diagnose_inertia_convergence(
    records: list[dict[str, Any]], rounds_per_step: int, has_unsent_move: bool, hint: str
) -> Iterator[str]:
    """Warn if the inertia was still falling when the run ended.

    `has_unsent_move` says that a jump has been made and not yet sent. `hint` says how to go on.
    """
    comparable = [
        record for record in _with_full_coverage(records) if record["inertia"] is not None
    ]
    inertias = [logged_inertia(record) for record in comparable]
    last_round = records[-1]["round"]

    n_in_last_step = min(rounds_per_step, max(1, len(inertias) - 1))
    best_before = min(inertias[:-n_in_last_step], default=0.0)
    is_recent = bool(comparable) and last_round - comparable[-1]["round"] < rounds_per_step
    is_falling = is_recent and inertias[-1] < best_before * (1 - _IMPROVING_SHARE)
    if has_unsent_move or is_falling:
        yield f"The model was still improving at round {last_round}, the last. {hint}"


def diagnose_objective_convergence(
    records: list[dict[str, Any]],
    objective_name: str,
    objective_scale: Callable[[float, int], float],
    hint: str,
) -> Iterator[str]:
    """Warn if a method's objective, which may improve either way, was still changing at the end.

    `objective_scale` takes the objective and the number of rows, and gives the size against which
    a change is judged. `hint` says how to go on.
    """
    has_waited = any(record.get("waiting") for record in records[:-1])
    after_steps = [later for earlier, later in pairwise(records) if not earlier.get("waiting")]
    comparable = _with_full_coverage([records[0], *after_steps])
    if len(comparable) < 2:
        return

    before = comparable[-2][objective_name]
    last = comparable[-1][objective_name]
    scale = objective_scale(before, comparable[-1]["rows"])
    improving_share = _IMPROVING_SHARE_AFTER_WAITS if has_waited else _IMPROVING_SHARE
    if abs(last - before) > improving_share * scale:
        few_steps = ""
        if has_waited:
            few_steps = f" Only {len(after_steps)} rounds took a step, which needs every site."
        last_round = records[-1]["round"]
        yield f"The model was still improving at round {last_round}, the last.{few_steps} {hint}"


def _with_full_coverage(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [record for record in records if record["coverage"] == 1]


def _name_sites(by_site: dict[str, LeftOutRows], min_published: int) -> str:
    """Word a clause on where rows were left out, with the site of the most inertia first."""
    names = sorted(by_site, key=lambda name: -by_site[name].inertia)
    if not names[0]:  # masks hide the sites
        return ""
    if len(names) == 1:
        return f", at site {names[0]},"
    with_counts = [
        f"{name} ({format_published_count(by_site[name].n_rows, min_published)})" for name in names
    ]
    return f", at the sites {format_list(with_counts, _MAX_SITES_NAMED)},"
