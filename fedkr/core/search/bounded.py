"""Search a model again and again as it moves, with bounds that spare most of the work.

`SearchByLead` keeps one bound for each row, and `SearchByCell` one for each row and cell. Both give
the cells of a full search. A centroid's *drift* is how far it has moved since the last search.
Lengths are in the unit of the rows' frame; see kernels/records.py.
"""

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
from fedkr.core.search.kernels.score_layout import FLOAT32_EPS, MIN_ERROR
from fedkr.core.search.kernels.uint16_lanes import MAX_BOUND
from fedkr.core.search.rows import is_searched_exactly
from fedkr.core.search.sketch import NO_SKETCH, Sketcher
from fedkr.core.search.small_data import is_small

# A search needs more work than this, and more rows for each protocentroid. With less, the drift
# takes longer to work out than the bounds save.
_MIN_SEARCH_WORK = 5e5
_MIN_ROWS_PER_PROTOCENTROID = 8
# A bound for each cell pays where it stands for a whole long dot product: on rows of at least so
# many features, and with at most so many cells for each feature.
_MIN_FEATURES_BY_CELL = 96
_MAX_CELLS_PER_FEATURE = 4
# The most bounds by row and cell that are kept. At 16 bits each they take 256 MiB.
_MAX_TABLE_VALUES = 2**27
# Those bounds reach up to so many of the rows' mean radii. Larger makes the steps coarser.
_TABLE_RANGE = 4
# Centroids may spread over at most so many units, and at least its inverse, since the squares of
# bounds must fit float32.
_MAX_CENTROID_RADIUS = 1e12
# Bounds are dropped once they must allow this share of each distance as error.
_MAX_MARGIN = 0.1

SpanFunction = Callable[[int, int], None]


def make_bounded_search(
    rows: CompiledRows, model: Model, sketcher: Sketcher | None
) -> "BoundedSearch | None":
    """Return the bounded search that suits these rows and this model, or None if none would pay."""
    has_one_set = len(model.sizes) == 1
    is_large = (
        rows.count * rows.search_work(model) > _MIN_SEARCH_WORK
        and rows.count > _MIN_ROWS_PER_PROTOCENTROID * len(model.vectors)
        and not is_small(rows, model)
    )
    # Bounds need all cells in one search. With a sketch, one set of any size can have that.
    is_one_search = (has_one_set and sketcher is not None) or as_one_sum(model) is not None
    if not (is_large and is_searched_exactly(model.sizes, model.aggregator) and is_one_search):
        return None

    lists_centroids = model.is_product or has_one_set
    min_features = max(_MIN_FEATURES_BY_CELL, model.cells / _MAX_CELLS_PER_FEATURE)
    if sketcher or (lists_centroids and rows.features >= min_features and _table_fits(rows, model)):
        return SearchByCell(rows, model, sketcher)
    return SearchByLead(rows, model)


class BoundedSearch(ABC):
    """A bounded search remembers each row's cell and bounds from one model to the next.

    `cells` has shape (n_rows,), and holds -1 before the first search.
    """

    def __init__(self, rows: CompiledRows) -> None:
        self.rows = rows
        self.cells = np.full(rows.count, -1, np.int32)
        self.mean_radius = float(rows.kernel_rows.radii.mean())
        self.bounds = NO_BOUNDS
        self.last_searched: Model | None = None  # the sum for which the bounds hold

    @abstractmethod
    def span_function(
        self, model: Model, tables: ScoreTables, bounds: DistanceBounds, drift: Array | None
    ) -> SpanFunction:
        """Return the function that searches a span of the rows, and renews its cells and bounds.

        `drift` has shape (n_cells,). If it is None, no bound holds yet.
        """

    def assign(self, model: Model, previous: Codes | None = None) -> Codes:
        """Return the codes of each row's nearest cell. `previous` is not needed for that."""
        rows = self.rows
        searched = model if len(model.sizes) == 1 else as_one_sum(model)
        assert searched is not None
        plan = rows.scan_plan(searched, about_origin=True)
        bounds = self._bounds_with_errors(plan.extent, searched)
        if bounds is None:
            self.last_searched = None
            return rows.assign(model)

        drift = None if self.last_searched is None else self._drift(self.last_searched, searched)
        self.last_searched = searched
        search_span = self.span_function(searched, rows.score_tables(plan, searched), bounds, drift)
        rows.run_in_spans(search_span, rows.count, rows.search_work(searched))
        return model.codes(self.cells)

    def _bounds_with_errors(self, extent: CentroidExtent, model: Model) -> DistanceBounds | None:
        """Return the bounds with this model's rounding errors, or None if float32 can't bound it.

        The slack covers cells up to `covered_radii` from the origin. Beyond that a cell's error
        grows at most as its squared distance from the origin, which is under four times that from
        the row. The margin covers those cells.
        """
        if not 1 / _MAX_CENTROID_RADIUS < extent.max_radius < _MAX_CENTROID_RADIUS:
            return None
        band_radii = self.rows.band_radii
        wider_extent = extent._replace(min_radius=extent.min_radius + self.mean_radius)
        error = self.rows.rounding_slack(wider_extent, model) / extent.score_scale
        covered_radii = 2 * band_radii + wider_extent.min_radius
        margin = 4 * float((error / covered_radii**2).max())
        if not margin < _MAX_MARGIN:  # which is also true of NaN
            return None

        dots_slack = self.rows.rounding_slack(wider_extent, model, along_rows=True)
        # Unlike a score, a squared distance also has the row's squared radius in it.
        radius_error = 8 * FLOAT32_EPS * band_radii**2 + MIN_ERROR
        return self.bounds._replace(
            error=error + radius_error,
            dots_error=dots_slack / extent.score_scale + radius_error,
            inverse_score_scale=1 / extent.score_scale,
            margin=margin,
        )

    def _drift(self, old: Model, new: Model) -> Array:
        """Return a little more than each centroid of a sum has moved, with shape (n_cells,)."""
        change = new.vectors - old.vectors
        if len(new.sizes) == 1:
            squares = np.einsum("ij,ij->i", change, change)
        else:
            heads, tails = heads_and_tails(new.sizes)
            head_changes = change[heads].sum(axis=0)
            tail_changes = change[tails].sum(axis=0)
            squared_norms = (head_changes**2).sum(axis=1)[:, None] + (tail_changes**2).sum(axis=1)
            # A head's change can cancel a tail's, so the sum gets a little extra against rounding.
            squares = ((1 + 1e-9) * squared_norms + 2 * head_changes @ tail_changes.T).ravel()
        return np.sqrt(squares) * ((1 + 4 * FLOAT32_EPS) / self.rows.frame.unit)


class SearchByLead(BoundedSearch):
    """This search keeps each row's lead over its runner-up, and skips the row while that lasts."""

    def __init__(self, rows: CompiledRows, model: Model) -> None:
        super().__init__(rows)
        leads = np.empty(rows.count, np.float32)
        self.bounds = NO_BOUNDS._replace(leads=leads, total_drift=np.zeros(model.cells))

    def span_function(
        self, model: Model, tables: ScoreTables, bounds: DistanceBounds, drift: Array | None
    ) -> SpanFunction:
        """Add up the drift, and return a function that searches the rows whose lead is used up."""
        kernel_rows = self.rows.kernel_rows
        cells = self.cells
        if drift is not None:
            # A row's own centroid can have moved away, and any other one towards it.
            bounds.total_drift[:] += drift + drift.max()

        def search_span(start: int, stop: int) -> None:
            if drift is None:
                unsure = np.arange(start, stop)
            else:
                unsure = np.empty(stop - start, np.intp)
                n_unsure = sift_by_lead(bounds, cells, start, unsure)
                unsure = unsure[:n_unsure]
            exact.search(kernel_rows, tables, bounds, unsure, cells)

        return search_span


class SearchByCell(BoundedSearch):
    """This search has a lower bound for each row and cell, and scores only a row's rivals.

    If the table of those bounds is too large to keep, the sketches give them anew each time.
    """

    def __init__(self, rows: CompiledRows, model: Model, sketcher: Sketcher | None) -> None:
        super().__init__(rows)
        self.sketcher = sketcher
        self.keeps_table = _table_fits(rows, model)
        n_table_rows = rows.count if self.keeps_table else 0
        lower = np.empty((n_table_rows, _n_padded_cells(model)), np.uint16)
        if not sketcher:  # a full search leaves the padding alone
            lower[:, model.cells :] = MAX_BOUND
        steps_per_unit = MAX_BOUND / (_TABLE_RANGE * self.mean_radius or 1)
        upper = np.empty(rows.count, np.float32)
        self.bounds = NO_BOUNDS._replace(upper=upper, lower=lower, steps_per_unit=steps_per_unit)

    def span_function(
        self, model: Model, tables: ScoreTables, bounds: DistanceBounds, drift: Array | None
    ) -> SpanFunction:
        """Return a function that scores each row's rivals, or all cells if those are many."""
        kernel_rows = self.rows.kernel_rows
        cells = self.cells
        n_padded_cells = _n_padded_cells(model)
        kept_bounds = bounds if self.keeps_table else NO_BOUNDS

        if drift is not None and self.keeps_table:
            drift_steps = np.zeros(n_padded_cells, np.uint16)
            rounded_up = np.ceil(drift * bounds.steps_per_unit)
            drift_steps[: model.cells] = np.minimum(rounded_up, MAX_BOUND)
        else:
            drift_steps = np.zeros(0, np.uint16)

        if self.sketcher:
            sketch = self.sketcher.sketch(model, bounds.steps_per_unit)
            # Rows of one cell have much the same rivals, which then stay in the cache. On 16 bits,
            # NumPy's stable sort is a radix sort.
            row_order = np.argsort(cells.astype(np.uint16), kind="stable")
        else:
            sketch = NO_SKETCH
            row_order = np.arange(len(cells))

        def search_span(start: int, stop: int) -> None:
            row_indices = row_order[start:stop]
            span_bounds = bounds
            if not self.keeps_table:
                scratch = np.empty((rivals.BATCH_ROWS, n_padded_cells), np.uint16)
                span_bounds = bounds._replace(lower=scratch)
            if self.sketcher or drift is not None:
                unsure = row_indices.copy()
                n_unsure = rivals.sift_by_cell(
                    kernel_rows,
                    tables,
                    span_bounds,
                    sketch,
                    drift_steps,
                    cells,
                    row_indices,
                    unsure,
                )
                row_indices = unsure[:n_unsure]
            exact.search(kernel_rows, tables, kept_bounds, row_indices, cells)

        return search_span


def _table_fits(rows: CompiledRows, model: Model) -> bool:
    """Return whether there is room to keep a bound for each row and cell."""
    return rows.count * _n_padded_cells(model) <= _MAX_TABLE_VALUES


def _n_padded_cells(model: Model) -> int:
    """Return the number of cells, rounded up to whole groups of lanes."""
    return model.cells + -model.cells % N_LANES
