"""What a run says when its result is doubtful."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fedkr.errors import format_list
from fedkr.queries.scores import LeftOutRows, logged_inertia
from fedkr.study.rounding import format_published_count

_IMPROVING, _SETTLED = 0.002, 1e-4  # of the inertia or an objective; of a log-likelihood, a row
_WORSE = 0.02  # of the inertia, or of log-likelihood a row


class RoundLoss(NamedTuple):
    """How badly a round's model fits, on a scale where a difference of 0.01 is slight."""

    column: str  # of rounds.csv, which it needs
    from_record: Callable[[dict[str, Any]], float]


LOG_INERTIA = RoundLoss("inertia", lambda row: math.log(max(logged_inertia(row), 1e-300)))


def diagnose_left_out_rows(
    by_site: dict[str, LeftOutRows], inertia: float, rows: int, floor: int
) -> Iterator[str]:
    """Where they hold much of the inertia, or far more than their number's worth.

    No count under `floor` is told.
    """
    count = sum(own.n_rows for own in by_site.values())
    share = math.fsum(own.inertia for own in by_site.values()) / (inertia or 1)
    if share >= 0.25 or (share >= 0.05 and share >= 3 * count / rows):
        worst = sorted(by_site, key=lambda name: -by_site[name].inertia)
        each = [f"{name} ({format_published_count(by_site[name].n_rows, floor)})" for name in worst]
        sites = f"the sites {format_list(each, 5)}" if len(worst) > 1 else f"site {worst[0]}"
        where = f", at {sites}," if worst[0] else ""  # masks hide the sites
        one = count == floor == 1
        part = "much" if count < floor else f"{min(share, 1):.0%}"
        yield (
            f"{format_published_count(count, floor).capitalize()} {'row was' if one else 'rows were'} left "
            f"out under --min-cluster-size{where} and {'holds' if one else 'hold'} {part} of the "
            "inertia. Check for outliers, use smaller sets, or lower --min-cluster-size if the "
            "sites allow it."
        )


def diagnose_worsening(rows: list[dict[str, Any]], misfit: RoundLoss) -> Iterator[str]:
    """Say so if an earlier round's model fitted all the rows clearly better than the last."""
    whole = [row for row in rows if row["coverage"] == 1 and row.get(misfit.column) is not None]
    if not whole or whole[-1] is not rows[-1]:
        return
    misfits = [misfit.from_record(row) for row in whole]
    best = int(np.argmin(misfits))
    if misfits[-1] - misfits[best] > _WORSE:
        yield (
            f"The last model fits worse than that of round {whole[best]['round']}, since some "
            "steps lacked sites. Let more of them take part, or stop at that round with --rounds."
        )


def diagnose_inertia_convergence(
    rows: list[dict[str, Any]], span: int, moving: bool, mend: str
) -> Iterator[str]:
    """`span` rounds make one step. `moving` says that a jump has been made and not yet sent.

    `mend` says how to go on.
    """
    whole = [row for row in rows if row["coverage"] == 1 and row["inertia"] is not None]
    inertia, last = list(map(logged_inertia, whole)), rows[-1]["round"]
    before = min(inertia[: -min(span, max(1, len(inertia) - 1))], default=0.0)
    recent = bool(whole) and last - whole[-1]["round"] < span
    if moving or (recent and inertia[-1] < before * (1 - _IMPROVING)):
        yield f"The model was still improving at round {last}, the last. {mend}"


def diagnose_objective_convergence(
    rows: list[dict[str, Any]], objective: str, unit_of: Callable[[float, int], float], mend: str
) -> Iterator[str]:
    """The same by a method's own objective, which may improve either way."""
    waits = sum(bool(row.get("waiting")) for row in rows[:-1])
    stepped = [later for earlier, later in pairwise(rows) if not earlier.get("waiting")]
    whole = [row for row in (rows[0], *stepped) if row["coverage"] == 1]
    if len(whole) < 2:
        return
    before, last = (row[objective] for row in whole[-2:])
    size = unit_of(before, whole[-1]["rows"])
    # A run that waits has few steps, and may have ended on a plateau.
    if abs(last - before) > (_SETTLED if waits else _IMPROVING) * size:
        few = f" Only {len(stepped)} rounds took a step, which needs every site." if waits else ""
        yield f"The model was still improving at round {rows[-1]['round']}, the last.{few} {mend}"
