"""What a run says when its result is doubtful."""

import math
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.pieces import Pieces
from fedkr.core.scaling import Scaling, merge_moments, weighted_moments
from fedkr.data.doubts import (
    column_that_decides,
    constant_at_a_site,
    sites_out_of_line,
    worth_checking,
)
from fedkr.errors import ScreenNote, listing, note
from fedkr.queries.scores import LeftOut, inertia_of
from fedkr.storage.schema import Schema
from fedkr.study.rounding import count_in_words, least_for_spreads
from fedkr.study.suppression import too_small

_IMPROVING, _SETTLED = 0.002, 1e-4  # of the inertia or an objective; of a log-likelihood, a row
_WORSE = 0.02  # of the inertia, or of log-likelihood a row


class Misfit(NamedTuple):
    """How badly a round's model fits, on a scale where a difference of 0.01 is slight."""

    column: str  # of rounds.csv, which it needs
    of_round: Callable[[dict[str, Any]], float]


LOG_INERTIA = Misfit("inertia", lambda row: math.log(max(inertia_of(row), 1e-300)))


class ColumnWatch:
    """Compares the sites' columns, from what they send anyway. Nothing is asked for it.

    `floor` is the smallest count that the run's files may show.
    """

    def __init__(
        self, schema: Schema, scaling: Scaling, floor: int = 1, has_small_site: bool = False
    ) -> None:
        self._has_small_site = has_small_site  # whose count a note on another site may give away
        self.schema, self.scaling, self.floor = schema, scaling, floor
        self.active = worth_checking(schema)
        self._moments: dict[str, Array] = {}  # by site, in the data's own units
        self._told: set[str] = set()
        self._rounded = False  # some moments are from means, in which a small column may be lost

    def add_moments(self, site: str, moments: Array) -> None:
        if self.active:
            self._moments.setdefault(site, moments)

    def add_means(self, site: str, means: Array, counts: Array) -> None:
        if self.active and len(means) > 1:
            self._rounded |= site not in self._moments
            self.add_moments(site, weighted_moments(self.scaling.undo(means), counts))

    def add_pieces(self, site: str, pieces: Pieces, model: Model) -> None:
        counts = pieces.counts[: len(pieces.offsets)]
        if self.active and counts.sum() >= 0.8 * pieces.counts.sum():
            self.add_means(site, pieces.means(model)[: len(counts)], counts)

    def remark(self) -> None:
        if not self._moments:
            return
        names, numeric = self.schema.feature_names, ~self.schema.indicators
        by_site = {site: moments * numeric for site, moments in self._moments.items()}
        doubts = list(sites_out_of_line(by_site, names))[:5]
        doubts += [] if self._rounded else islice(constant_at_a_site(by_site, names), 5)
        counts = np.array([moments[0] for moments in self._moments.values()])
        too_few = self._has_small_site or too_small(counts, least_for_spreads(self.floor)).any()
        if not self.scaling.shift.any():  # or they are standardised
            total = merge_moments(self._moments.values(), len(names))
            total[2] /= self.scaling.scale**2
            doubts += column_that_decides(total, names, self._rounded and numeric.sum() > 1)
        for doubt in doubts:
            if doubt.subject not in self._told:
                self._told.add(doubt.subject)
                if too_few:
                    note(str(doubt), ScreenNote)
                elif self.floor > 1:  # a mean or a spread can be a count in a column of 0 and 1
                    note(ScreenNote(str(doubt), stand_in=doubt.without_figures))
                else:
                    note(str(doubt))


def rows_left_out(
    by_site: dict[str, LeftOut], inertia: float, rows: int, floor: int
) -> Iterator[str]:
    """Where they hold much of the inertia, or far more than their number's worth.

    No count under `floor` is told.
    """
    count = sum(own.rows for own in by_site.values())
    share = math.fsum(own.inertia for own in by_site.values()) / (inertia or 1)
    if share >= 0.25 or (share >= 0.05 and share >= 3 * count / rows):
        worst = sorted(by_site, key=lambda name: -by_site[name].inertia)
        each = [f"{name} ({count_in_words(by_site[name].rows, floor)})" for name in worst]
        sites = f"the sites {listing(each, 5)}" if len(worst) > 1 else f"site {worst[0]}"
        where = f", at {sites}," if worst[0] else ""  # masks hide the sites
        one = count == floor == 1
        part = "much" if count < floor else f"{min(share, 1):.0%}"
        yield (
            f"{count_in_words(count, floor).capitalize()} {'row was' if one else 'rows were'} left "
            f"out under --min-cluster-size{where} and {'holds' if one else 'hold'} {part} of the "
            "inertia. Check for outliers, use smaller sets, or lower --min-cluster-size if the "
            "sites allow it."
        )


def worse_than_before(rows: list[dict[str, Any]], misfit: Misfit) -> Iterator[str]:
    """Say so if an earlier round's model fitted all the rows clearly better than the last."""
    whole = [row for row in rows if row["coverage"] == 1 and row.get(misfit.column) is not None]
    if not whole or whole[-1] is not rows[-1]:
        return
    misfits = [misfit.of_round(row) for row in whole]
    best = int(np.argmin(misfits))
    if misfits[-1] - misfits[best] > _WORSE:
        yield (
            f"The last model fits worse than that of round {whole[best]['round']}, since some "
            "steps lacked sites. Let more of them take part, or stop at that round with --rounds."
        )


def convergence(rows: list[dict[str, Any]], span: int, moving: bool, mend: str) -> Iterator[str]:
    """`span` rounds make one step. `moving` says that a jump has been made and not yet sent.

    `mend` says how to go on.
    """
    whole = [row for row in rows if row["coverage"] == 1 and row["inertia"] is not None]
    inertia, last = list(map(inertia_of, whole)), rows[-1]["round"]
    before = min(inertia[: -min(span, max(1, len(inertia) - 1))], default=0.0)
    recent = bool(whole) and last - whole[-1]["round"] < span
    if moving or (recent and inertia[-1] < before * (1 - _IMPROVING)):
        yield f"The model was still improving at round {last}, the last. {mend}"


def unsettled(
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
