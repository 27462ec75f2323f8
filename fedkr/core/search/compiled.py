"""Run the compiled kernels on rows, as the base of the CPU's and the GPU's back ends.

A search scans every cell in float32, and measures in float64 wherever rounding could have picked
the winner. This module prepares the rows and the model for that, and splits the work over threads.
kernels/records.py explains frames, units, bands, scores and the slack.

*Work* is a rough count of multiplications, by which to decide how to split a job.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.blocks import heads_and_tails, search_blocks
from fedkr.core.search.kernels import exact, matmul, passes, score_layout
from fedkr.core.search.kernels.lanes import N_LANES
from fedkr.core.search.kernels.records import (
    CentroidExtent,
    DistanceBounds,
    KernelRows,
    ScoreTables,
)
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.search.threads import run_spans_in_threads, take_over_blas_threads

# Up to so many vectors, our kernel makes their Gram matrix sooner than BLAS does.
_MAX_KERNEL_GRAM_VECTORS = 32

# The work that one value of a row counts as: to measure it, and to add it to sums as well.
_DISTANCE_WORK = 4
_SUM_WORK = 8
# The work in a span of rows. It makes for few enough spans that threads seldom wait for Python.
_SPAN_WORK = 2**22
# Rows are split into about so many spans at most. More share out better among threads, but in
# `residual_sums` each needs sums of its own.
_MAX_SPANS = 16
# Large jobs get at least about so many spans, for threads to share, with this many rows more each.
_MIN_SPANS = 4
_EXTRA_SPAN_ROWS = 256
_MAX_SPAN_ROWS = 2**16  # this limit goes before `_MAX_SPANS`
# A transfer between sums is split by features, from this much work on, and into spans of at least
# so many. Smaller values use threads sooner, each with less to do.
_MIN_THREADED_TRANSFER_WORK = 4e6
_MIN_SPAN_FEATURES = 128

# float32 rows are multiplied where they lie if their largest radius is in this range, in scaled
# units, and their origin lies within so many mean radii of zero. Wider limits spare more rows the
# conversion, and leave float32 less range and fewer digits.
_MIN_UNCONVERTED_RADIUS = 1e-6
_MAX_UNCONVERTED_RADIUS = 1e6
_MAX_UNCONVERTED_OFFSET = 16
# Radii are held to this range, in units, so that 0 and infinity also fall into a band.
_MIN_BAND_RADIUS = 2.0**-100
_MAX_BAND_RADIUS = 2.0**1000

# Kernels take an empty array for what is left out, since None would be compiled as another type.
_NO_SUMS = np.empty((0, 0))
NO_BOUNDS = DistanceBounds(
    leads=np.empty(0, np.float32),
    total_drift=np.empty(0),
    upper=np.empty(0, np.float32),
    lower=np.empty((0, 1), np.uint16),
    error=np.empty(0),
    dots_error=np.empty(0),
    inverse_score_scale=0.0,
    margin=0.0,
    steps_per_unit=0.0,
)


class Float32Frame(NamedTuple):
    """A frame says how scaled rows become float32 for the scan."""

    centred: bool  # whether the origin is subtracted; if not, rows are used as they are
    unit: float  # the length, in scaled units, that rows are divided by


@dataclass(frozen=True)
class ScanPlan:
    """A scan plan holds the tables that the float32 search of a sum model needs.

    A score is a squared distance in units, less a constant for each row, times the extent's
    `score_scale`.
    """

    factors: Array  # float32 and padded; times a row in its frame, each protocentroid's score
    heads: Array  # (n_head_sets, n_heads): the protocentroids that make up each head
    tails: Array  # (n_tail_sets, n_tails)
    table: Array  # (n_heads, n_tails), float32: the part of a cell's score that no row changes
    extent: CentroidExtent


def plan_scan(
    model: Model, origin: Array, unit: float, centred: bool, about_origin: bool
) -> ScanPlan:
    """Lay out a sum model for the scan of rows that lie around `origin`, in units of `unit`.

    `centred` says whether the rows will come with the origin subtracted. With one set, or
    `about_origin`, the constant that a row's scores lack is its squared distance from the origin.
    """
    has_one_set = len(model.sizes) == 1
    heads, tails = heads_and_tails(model.sizes)
    vectors = np.ascontiguousarray(model.vectors)
    deviations, single_terms, extent = score_layout.centre_protocentroids(
        vectors, model.offsets, origin, unit, centred, about_origin or has_one_set
    )

    paired = deviations[:0] if has_one_set else deviations
    if len(paired) <= _MAX_KERNEL_GRAM_VECTORS:
        gram = score_layout.gram_matrix(paired)
    else:
        gram = paired @ paired.T

    factors, table = score_layout.factors_and_table(
        deviations, single_terms, gram, heads, tails, extent.score_scale
    )
    return ScanPlan(factors, heads, tails, table, extent)


class CompiledRows(Rows):
    """These rows are read by the kernels where they lie, in spans that threads share."""

    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of each row's nearest cell, by a scan of every cell."""
        with take_over_blas_threads():
            return search_blocks(self, model, self.nearest_cells)

    def nearest_cells(self, model: Model) -> Array:
        """Return the number of each row's nearest cell in a sum model, with shape (n_rows,)."""
        cells = np.empty(self.count, np.int32)
        self.search_into(cells, model, np.arange(self.count))
        return cells

    def search_into(self, cells: Array, model: Model, row_indices: Array) -> None:
        """Search a sum model for some rows, and write their entries of `cells`, shape (n_rows,)."""
        kernel_rows = self.kernel_rows
        tables = self.score_tables(self.scan_plan(model), model)

        def search_span(start: int, stop: int) -> None:
            exact.search(kernel_rows, tables, NO_BOUNDS, row_indices[start:stop], cells)

        self.run_in_spans(search_span, len(row_indices), self.search_work(model))

    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each row's squared distance to the centroid of its cell."""
        distances = np.empty(self.count)

        def measure_span(start: int, stop: int) -> None:
            self._measure(model, codes, self.weights, slice(start, stop), _NO_SUMS, distances)

        self.run_in_spans(measure_span, self.count, _DISTANCE_WORK * self.features)
        return distances

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        """Return each protocentroid's weighted sum of residuals, and the rows' `distances`.

        Each span has sums of its own, and they are added in order, whichever thread made them.
        """
        sums_by_start = {}
        distances = np.empty(self.count)

        def sum_span(start: int, stop: int) -> None:
            sums = np.zeros(model.vectors.shape)
            sums_by_start[start] = sums
            self._measure(model, codes, weights, slice(start, stop), sums, distances)

        work = _SUM_WORK * self.count * self.features
        if work < _SPAN_WORK or self.count < _MAX_SPANS * len(model.vectors):
            sum_span(0, self.count)
        else:
            span_rows = -(-self.count // _MAX_SPANS)  # rounded up
            run_spans_in_threads(sum_span, self.count, span_rows, work)
        return reduce(iadd, (sums_by_start[start] for start in sorted(sums_by_start))), distances

    def transfer_between_sums(
        self, sums: Array, weights: Array, row_indices: Array, old_groups: Array, new_groups: Array
    ) -> None:
        """Take some rows out of their old groups' sums and into their new groups', in place.

        Threads split the features, so that each sum adds its rows in order.
        """
        old_groups = np.ascontiguousarray(old_groups)
        new_groups = np.ascontiguousarray(new_groups)

        def transfer_features(start: int, stop: int) -> None:
            passes.move_rows(
                self.raw,
                self._raw_origin,
                self.inverse_scale,
                weights,
                row_indices,
                old_groups,
                new_groups,
                sums,
                start,
                np.empty(stop - start),
            )

        work = _SUM_WORK * len(row_indices) * self.features
        if work < _MIN_THREADED_TRANSFER_WORK:
            transfer_features(0, self.features)
            return
        with take_over_blas_threads() as n_threads:
            features_per_thread = -(-self.features // n_threads)  # rounded up
            span_features = max(_MIN_SPAN_FEATURES, features_per_thread)
            run_spans_in_threads(transfer_features, self.features, span_features, work)

    def product_terms(
        self, model: Model, codes: Codes, set_index: int, weights: Array
    ) -> tuple[Array, Array]:
        """Return the numerators and the denominators that update one set of a product."""
        numerators = np.zeros(model.vectors.shape)
        denominators = np.zeros(model.vectors.shape)
        passes.product_terms(
            self.raw,
            self.shift,
            self.inverse_scale,
            weights,
            model.vectors,
            protocentroid_indices(model, codes),
            set_index,
            numerators,
            denominators,
            np.empty(self.features),
        )
        in_set = model.set_slice(set_index)
        return numerators[in_set], denominators[in_set]

    @cached_property
    def radii(self) -> Array:
        """Return each row's distance from the `origin`, in scaled units."""
        radii, _ = self._radii_and_total
        return radii

    @cached_property
    def mean(self) -> Array:
        """Return the weighted mean of the rows, in scaled units."""
        _, total = self._radii_and_total
        return self.origin + total / self.weights.sum()

    @cached_property
    def in_float64(self) -> "CompiledRows":
        """Return a scaled copy in float64, so that small data's loop is compiled for one type."""
        return CompiledRows(self.take(slice(None)), self.weights)

    def search_work(self, model: Model) -> float:
        """Estimate the work of searching a model for one row.

        The row is read once and multiplied with each protocentroid, and then each cell is scanned.
        The last two are done in vector registers, and so count for less.
        """
        return self.features * (len(model.vectors) / 8 + 1) + model.cells / 4

    @staticmethod
    def run_in_spans(task: Callable[[int, int], None], n_rows: int, work_per_row: float) -> None:
        """Call `task(start, stop)` on spans that cover the rows, in threads where that pays.

        The spans don't depend on the number of threads, so no result does.
        """
        work = n_rows * work_per_row
        if work < _SPAN_WORK / 2:
            task(0, n_rows)
            return
        span_rows = max(_SPAN_WORK / work_per_row, n_rows / _MAX_SPANS)
        span_rows = min(span_rows, n_rows / _MIN_SPANS + _EXTRA_SPAN_ROWS, _MAX_SPAN_ROWS)
        n_strips = int(span_rows // N_LANES + 1)
        run_spans_in_threads(task, n_rows, n_strips * N_LANES, work)

    def scan_plan(self, model: Model, about_origin: bool = False) -> ScanPlan:
        """Lay out a sum model for a scan in these rows' frame; see `plan_scan`."""
        return plan_scan(model, self.origin, self.frame.unit, self.frame.centred, about_origin)

    def score_tables(self, plan: ScanPlan, model: Model) -> ScoreTables:
        """Return a model's plan as the kernels take it, with the slack for these rows."""
        return ScoreTables(
            vectors=np.ascontiguousarray(model.vectors),
            factors=plan.factors,
            heads=plan.heads,
            tails=plan.tails,
            table=plan.table,
            slack=self.rounding_slack(plan.extent, model),
            along_rows=matmul.suits_along(*model.vectors.shape),
        )

    def rounding_slack(
        self, extent: CentroidExtent, model: Model, along_rows: bool = False
    ) -> Array:
        """Return how far float32 can put two scores out, with shape (n_bands,).

        That depends on the form of the matrix product. It is taken to be the form that suits the
        model, unless `along_rows` insists on that one.
        """
        along_rows = along_rows or matmul.suits_along(*model.vectors.shape)
        addition_depth = matmul.addition_depth(self.features, along_rows)
        return score_layout.rounding_slack(
            extent, self.band_radii, self._row_offset, addition_depth, len(model.sizes)
        )

    @cached_property
    def frame(self) -> Float32Frame:
        """Choose how the rows become float32.

        Unscaled float32 rows of ordinary size and offset are multiplied where they lie. All others
        are centred, and divided by their largest radius.
        """
        max_radius = float(self.radii.max(initial=0))
        is_unscaled_float32 = (
            self.raw.dtype == np.float32
            and not self.shift.any()
            and (self.inverse_scale == 1).all()
        )
        if (
            is_unscaled_float32
            and _MIN_UNCONVERTED_RADIUS < max_radius < _MAX_UNCONVERTED_RADIUS
            and np.linalg.norm(self.origin) < _MAX_UNCONVERTED_OFFSET * self.radii.mean()
        ):
            return Float32Frame(centred=False, unit=1.0)
        return Float32Frame(centred=True, unit=max_radius or 1.0)

    @cached_property
    def kernel_rows(self) -> KernelRows:
        """Return the rows and their frame as the kernels take them."""
        centred, unit = self.frame
        unconverted = np.empty((0, self.features), np.float32) if centred else self.raw
        unconverted.flags.writeable = False  # so that numba sees one type in both cases
        bands, _ = self._bands
        return KernelRows(
            raw=self.raw,
            shift=self.shift,
            inverse_scale=self.inverse_scale,
            unconverted=unconverted,
            frame_shift=self._raw_origin,
            frame_factor=self.inverse_scale / unit,
            radii=self.radii / unit,
            bands=bands,
        )

    @property
    def band_radii(self) -> Array:
        """Return the largest radius that each band can hold, in units, with shape (n_bands,)."""
        _, band_radii = self._bands
        return band_radii

    def _measure(
        self, model: Model, codes: Codes, weights: Array, span: slice, sums: Array, distances: Array
    ) -> None:
        """Fill a span of `distances`, and add its residuals to `sums` unless that is empty."""
        passes.residuals(
            self.raw[span],
            self.shift,
            self.inverse_scale,
            weights[span],
            np.ascontiguousarray(model.vectors),
            protocentroid_indices(model, codes[:, span]),
            model.is_product,
            sums,
            np.empty(self.features),
            distances[span],
        )

    @cached_property
    def _radii_and_total(self) -> tuple[Array, Array]:
        """Compute the radii, and the weighted sum of the rows less the origin, in one pass."""
        radii = np.empty(self.count)
        totals_by_start = {}
        raw_origin = self._raw_origin

        def measure_span(start: int, stop: int) -> None:
            total, scratch = np.zeros((2, self.features))
            totals_by_start[start] = total
            passes.lengths_and_total(
                self.raw[start:stop],
                raw_origin,
                self.inverse_scale,
                self.weights[start:stop],
                scratch,
                radii[start:stop],
                total,
            )

        self.run_in_spans(measure_span, self.count, _DISTANCE_WORK * self.features)
        totals = (totals_by_start[start] for start in sorted(totals_by_start))
        return radii, sum(totals, np.zeros(self.features))

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """Return each row's band, and each band's largest radius. Errors are worked out by band."""
        radii = np.minimum(self.radii / self.frame.unit + _MIN_BAND_RADIUS, _MAX_BAND_RADIUS)
        _, exponents = np.frexp(radii)
        lowest = int(exponents.min()) if self.count else 0
        highest = int(exponents.max()) if self.count else 0
        bands = (exponents - lowest).astype(np.uint16)
        return bands, np.ldexp(1.0, np.arange(lowest, highest + 1))

    @cached_property
    def _row_offset(self) -> float:
        """Return by how much a row, as it is multiplied, can be longer than its radius."""
        return 0.0 if self.frame.centred else float(np.linalg.norm(self.origin))

    @cached_property
    def _raw_origin(self) -> Array:
        """Return the origin in the raw rows' units."""
        return self.shift + self.origin / self.inverse_scale
