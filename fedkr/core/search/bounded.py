"""One search after another for a model that moves, with bounds that spare most of the work."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.blocks import as_one_sum, heads_and_tails
from fedkr.core.search.compiled import NO_BOUNDS, CompiledRows
from fedkr.core.search.kernels import exact, rivals
from fedkr.core.search.kernels.bounds import sift_by_lead
from fedkr.core.search.kernels.lanes import N_LANES
from fedkr.core.search.kernels.records import CentroidExtent, DistanceBounds, ScoreTables
from fedkr.core.search.kernels.score_layout import FLOAT32_EPS
from fedkr.core.search.kernels.uint16_lanes import MAX_BOUND
from fedkr.core.search.rows import is_searched_exactly
from fedkr.core.search.sketch import NO_SKETCH, Sketcher
from fedkr.core.search.small_data import is_small

_LEAST_WORK = 5e5  # of a search; under it, the drift takes longer than the bounds save
_MOST_TABLE_VALUES, _LONG_ROWS = 2**27, 96
_FARTHEST = 1e12  # units; the squares of bounds must fit float32
_SPAN = 4  # of the table's bounds, in mean radii
SpanFunction = Callable[[int, int], None]


def make_bounded_search(
    rows: CompiledRows, model: Model, sketcher: Sketcher | None
) -> "BoundedSearch | None":
    """None where bounds would not pay."""
    work, single = rows.count * rows.search_work(model), len(model.sizes) == 1
    large = work > _LEAST_WORK and rows.count > 8 * len(model.vectors) and not is_small(rows, model)
    at_once = (single and sketcher) or as_one_sum(model)
    if not (large and is_searched_exactly(model.sizes, model.aggregator) and at_once):
        return None
    # A bound for each cell pays where it stands for a whole long product.
    long = (model.is_product or single) and rows.features >= max(_LONG_ROWS, model.cells / 4)
    if sketcher or (long and _table_fits(rows, model)):
        return SearchByCell(rows, model, sketcher)
    return SearchByLead(rows, model)


def _table_fits(rows: CompiledRows, model: Model) -> bool:
    return rows.count * _padded(model) <= _MOST_TABLE_VALUES


def _padded(model: Model) -> int:
    return model.cells + -model.cells % N_LANES


class BoundedSearch(ABC):
    def __init__(self, rows: CompiledRows) -> None:
        self.rows, self.cells = rows, np.full(rows.count, -1, np.int32)
        self.radius, self.bounds = float(rows.kernel_rows.radii.mean()), NO_BOUNDS
        self.last: Model | None = None  # the model for which the bounds hold

    @abstractmethod
    def span_function(
        self, model: Model, tables: ScoreTables, bounds: DistanceBounds, drift: Array | None
    ) -> SpanFunction:
        """What searches a span of the rows. Without a `drift` no bound holds yet."""

    def assign(self, given: Model, previous: Codes | None = None) -> Codes:
        rows, model = self.rows, given if len(given.sizes) == 1 else as_one_sum(given)
        assert model is not None
        plan, last = rows.scan_plan(model, about_origin=True), self.last
        if (bounds := self._bounds_for(plan.extent, model)) is None:
            self.last = None
            return rows.assign(given)
        drift, self.last = None if last is None else self._drift(last, model), model
        task = self.span_function(model, rows.score_tables(plan, model), bounds, drift)
        rows.run_in_spans(task, rows.count, rows.search_work(model))
        return given.codes(self.cells)

    def _bounds_for(self, extent: CentroidExtent, model: Model) -> DistanceBounds | None:
        """With this model's rounding errors; None where float32 can't bound anything.

        The slack covers cells up to `near` from the origin. Beyond that a cell's error grows at
        most as its squared distance from the origin, which is under four times that from the row.
        """
        if not 1 / _FARTHEST < extent.max_radius < _FARTHEST:
            return None
        radii, wider = (
            self.rows.band_radii,
            extent._replace(min_radius=extent.min_radius + self.radius),
        )
        error, near = (
            self.rows.rounding_slack(wider, model) / extent.score_scale,
            2 * radii + wider.min_radius,
        )
        if not (margin := 4 * float((error / near**2).max())) < 0.1:
            return None
        of_dots, more = (
            self.rows.rounding_slack(wider, model, True),
            8 * FLOAT32_EPS * radii**2 + 1e-30,
        )
        return self.bounds._replace(
            error=error + more,
            dots_error=of_dots / extent.score_scale + more,
            inverse_score_scale=1 / extent.score_scale,
            margin=margin,
        )

    def _drift(self, old: Model, new: Model) -> Array:
        """A little more than each centroid has moved, in units."""
        change = new.vectors - old.vectors
        if len(new.sizes) == 1:
            squares = np.einsum("ij,ij->i", change, change)
        else:
            heads, tails = (change[half].sum(axis=0) for half in heads_and_tails(new.sizes))
            lengths = (heads**2).sum(axis=1)[:, None] + (tails**2).sum(axis=1)
            squares = ((1 + 1e-9) * lengths + 2 * heads @ tails.T).ravel()
        return np.sqrt(squares) * ((1 + 4 * FLOAT32_EPS) / self.rows.frame.unit)


class SearchByLead(BoundedSearch):
    """With one bound for each row."""

    def __init__(self, rows: CompiledRows, model: Model) -> None:
        super().__init__(rows)
        leads = np.empty(rows.count, np.float32)
        self.bounds = NO_BOUNDS._replace(leads=leads, total_drift=np.zeros(model.cells))

    def span_function(
        self, model: Model, tables: ScoreTables, bounds: DistanceBounds, drift: Array | None
    ) -> SpanFunction:
        source, cells = self.rows.kernel_rows, self.cells
        if drift is not None:
            bounds.total_drift[:] += drift + drift.max()

        def search(start: int, stop: int) -> None:
            which = np.arange(start, stop) if drift is None else np.empty(stop - start, np.intp)
            if drift is not None:
                which = which[: sift_by_lead(bounds, cells, start, which)]
            exact.search(source, tables, bounds, which, cells)

        return search


class SearchByCell(BoundedSearch):
    """With a bound for each row and cell. If those don't fit, the sketches give them each time."""

    def __init__(self, rows: CompiledRows, model: Model, sketcher: Sketcher | None) -> None:
        super().__init__(rows)
        self.sketcher, self.keeps = sketcher, _table_fits(rows, model)
        lower = np.empty((rows.count if self.keeps else 0, _padded(model)), np.uint16)
        if not sketcher:  # a full search leaves the padding alone
            lower[:, model.cells :] = MAX_BOUND
        steps, upper = MAX_BOUND / (_SPAN * self.radius or 1), np.empty(rows.count, np.float32)
        self.bounds = NO_BOUNDS._replace(upper=upper, lower=lower, steps_per_unit=steps)

    def span_function(
        self, model: Model, tables: ScoreTables, bounds: DistanceBounds, drift: Array | None
    ) -> SpanFunction:
        source, cells, width = self.rows.kernel_rows, self.cells, _padded(model)
        moves = np.zeros(width if drift is not None and self.keeps else 0, np.uint16)
        if drift is not None and self.keeps:
            moves[: model.cells] = np.minimum(np.ceil(drift * bounds.steps_per_unit), MAX_BOUND)
        sketch, order = NO_SKETCH, np.arange(len(cells))
        if self.sketcher:  # rows of one cell have much the same rivals, which stay in the cache
            sketch = self.sketcher.sketch(model, bounds.steps_per_unit)
            order = np.argsort(cells.astype(np.uint16), kind="stable")  # a radix sort

        def search(start: int, stop: int) -> None:
            which, own = order[start:stop], bounds
            if not self.keeps:
                own = bounds._replace(lower=np.empty((rivals.BATCH_ROWS, width), np.uint16))
            if self.sketcher or drift is not None:
                given, which = (source, tables, own, sketch, moves, cells, which), which.copy()
                which = which[: rivals.sift_by_cell(*given, which)]
            exact.search(source, tables, bounds if self.keeps else NO_BOUNDS, which, cells)

        return search
