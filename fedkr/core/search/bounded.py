"""One search after another for a model that moves, with bounds that spare most of the work."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.blocks import as_one_sum, halves
from fedkr.core.search.compiled import NO_BOUNDS, CompiledRows
from fedkr.core.search.kernels import exact
from fedkr.core.search.kernels.bounds import sift_by_cell, sift_by_lead
from fedkr.core.search.kernels.lanes import WIDTH
from fedkr.core.search.kernels.layout import EPSILON
from fedkr.core.search.kernels.records import Bounds, Extent
from fedkr.core.search.rows import searched_exactly
from fedkr.core.search.small_data import is_small

_LEAST_WORK = 5e5  # of a search; under it, the drift takes longer than the bounds save
_MOST_TABLE_VALUES, _LONG_ROWS = 2**26, 96
_FARTHEST = 1e12  # units; the squares of bounds must fit float32


def is_worth_bounds(rows: CompiledRows, model: Model) -> bool:
    work = rows.count * rows.search_work(model)
    large = work > _LEAST_WORK and rows.count > 8 * len(model.vectors) and not is_small(rows, model)
    return large and searched_exactly(model.sizes, model.aggregator) and bool(as_one_sum(model))


class BoundedSearch:
    def __init__(self, rows: CompiledRows, model: Model) -> None:
        self.rows, self.cells = rows, np.empty(rows.count, np.int32)
        self.radius = float(rows.source.radii.mean())
        width = model.cells + -model.cells % WIDTH
        # A bound for each cell pays where it stands for a whole long product.
        self.by_cell = (
            (model.multiplies or len(model.sizes) == 1)
            and rows.features >= max(_LONG_ROWS, model.cells / 4)
            and rows.count * width <= _MOST_TABLE_VALUES
        )
        if self.by_cell:
            lower = np.full((rows.count, width), np.inf, np.float32)
            self.bounds = NO_BOUNDS._replace(upper=np.empty(rows.count, np.float32), lower=lower)
        else:
            leads = np.empty(rows.count, np.float32)
            self.bounds = NO_BOUNDS._replace(leads=leads, spent=np.zeros(model.cells))
        self.last: Model | None = None  # the model for which the bounds hold

    def assign(self, given: Model, previous: Codes | None = None) -> Codes:
        rows, cells, model = self.rows, self.cells, as_one_sum(given)
        assert model is not None
        plan, last = rows.plan(model, about_origin=True), self.last
        if (bounds := self._bounds_for(plan.extent, model)) is None:
            self.last = None
            return rows.assign(given)
        source, tables, self.last = rows.source, rows.tables(plan, model), model
        drift = None if last is None else self._drift(last, model)
        if drift is not None and not self.by_cell:
            bounds.spent[:] += drift[: model.cells] + np.float64(drift.max())

        def task(start: int, stop: int) -> None:
            which = np.arange(start, stop) if drift is None else np.empty(stop - start, np.intp)
            if drift is not None and self.by_cell:
                which = which[: sift_by_cell(source, tables, bounds, drift, cells, start, which)]
            elif drift is not None:
                which = which[: sift_by_lead(bounds, cells, start, which)]
            exact.search(source, tables, bounds, which, cells)

        rows.in_spans(task, rows.count, rows.search_work(model))
        return given.codes(cells)

    def _bounds_for(self, extent: Extent, model: Model) -> Bounds | None:
        """With this model's rounding errors; None where float32 can't bound anything.

        The slack covers cells up to `near` from the origin. Beyond that a cell's error grows at
        most as its squared distance from the origin, which is under four times that from the row.
        """
        if not 1 / _FARTHEST < extent.reach < _FARTHEST:
            return None
        radii, wider = self.rows.band_radii, extent._replace(nearest=extent.nearest + self.radius)
        error, near = self.rows.slack(wider, model) / extent.shrink, 2 * radii + wider.nearest
        if not (margin := 4 * float((error / near**2).max())) < 0.1:
            return None
        error += 8 * EPSILON * radii**2 + 1e-30
        return self.bounds._replace(error=error, stretch=1 / extent.shrink, margin=margin)

    def _drift(self, old: Model, new: Model) -> Array:
        """A little more than each centroid has moved, in units."""
        change = new.vectors - old.vectors
        if len(new.sizes) == 1:
            squares = np.einsum("ij,ij->i", change, change)
        else:
            heads, tails = (change[half].sum(axis=0) for half in halves(new.sizes))
            lengths = (heads**2).sum(axis=1)[:, None] + (tails**2).sum(axis=1)
            squares = ((1 + 1e-9) * lengths + 2 * heads @ tails.T).ravel()
        drift = np.zeros(new.cells + -new.cells % WIDTH, np.float32)
        drift[: new.cells] = np.sqrt(squares) * ((1 + 4 * EPSILON) / self.rows.frame.unit)
        return drift
