"""Rows that the compiled kernels work on: the base of the CPU's and the GPU's back ends."""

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

# TODO37 joined: The tables that the float32 search of a sum model needs.

_FEW_VECTORS = 32


@dataclass(frozen=True)
class ScanPlan:
    """Scores are squared distances in units, less a constant for each row, times the shrink."""

    factors: Array  # float32 and padded; times a row in its frame, each protocentroid's score
    heads: Array  # which protocentroids make up each head, as sets × heads
    tails: Array
    table: Array  # float32: the part of a cell's score that no row changes, as heads × tails
    extent: CentroidExtent


def plan_scan(
    model: Model, origin: Array, unit: float, centred: bool, about_origin: bool
) -> ScanPlan:
    """For rows in units of `unit` that lie around `origin`.

    `centred` says whether the rows will come with the origin subtracted. With one set, or
    `about_origin`, the constant that a row's scores lack is its squared distance from the origin.
    """
    single, (heads, tails) = len(model.sizes) == 1, heads_and_tails(model.sizes)
    given = np.ascontiguousarray(model.vectors), model.offsets, origin, unit
    vectors, own, extent = score_layout.centre_protocentroids(
        *given, centred, about_origin or single
    )
    paired = vectors[:0] if single else vectors
    products = (
        score_layout.gram_matrix(paired) if len(paired) <= _FEW_VECTORS else paired @ paired.T
    )
    factors, table = score_layout.factors_and_table(
        vectors, own, products, heads, tails, extent.score_scale
    )
    return ScanPlan(factors, heads, tails, table, extent)


_SPAN_WORK = 2**22  # few enough spans that threads seldom wait for Python
_PARTS = 16  # of the rows, where each needs sums of its own
_NONE, _NO_SUMS = np.empty(0, np.float32), np.empty((0, 0))
NO_BOUNDS = DistanceBounds(
    _NONE, np.empty(0), _NONE, np.empty((0, 1), np.uint16), np.empty(0), np.empty(0), 0.0, 0.0, 0.0
)


class Float32Frame(NamedTuple):
    """How rows become float32."""

    centred: bool  # whether the origin is subtracted; if not, rows are used as they are
    unit: float


class CompiledRows(Rows):
    def search_exactly(self, model: Model) -> Codes:
        with take_over_blas_threads():
            return search_blocks(self, model, self.nearest_cells)

    def nearest_cells(self, model: Model) -> Array:
        """Each row's cell in a sum model."""
        self.search_into(cells := np.empty(self.count, np.int32), model, np.arange(self.count))
        return cells

    def search_into(self, cells: Array, model: Model, which: Array) -> None:
        source, tables = self.kernel_rows, self.score_tables(self.scan_plan(model), model)

        def task(start: int, stop: int) -> None:
            exact.search(source, tables, NO_BOUNDS, which[start:stop], cells)

        self.run_in_spans(task, len(which), self.search_work(model))

    def distances(self, model: Model, codes: Codes) -> Array:
        out = np.empty(self.count)

        def task(start: int, stop: int) -> None:
            self._measure(model, codes, self.weights, slice(start, stop), _NO_SUMS, out)

        self.run_in_spans(task, self.count, 4 * self.features)
        return out

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        sums, out, work = {}, np.empty(self.count), 8 * self.count * self.features

        def task(start: int, stop: int) -> None:
            sums[start] = np.zeros(model.vectors.shape)
            self._measure(model, codes, weights, slice(start, stop), sums[start], out)

        if work < _SPAN_WORK or self.count < _PARTS * len(model.vectors):
            task(0, self.count)
        else:
            run_spans_in_threads(task, self.count, -(-self.count // _PARTS), work)
        return reduce(iadd, (sums[start] for start in sorted(sums))), out

    def _measure(
        self, model: Model, codes: Codes, weights: Array, span: slice, sums: Array, out: Array
    ) -> None:
        rows = self.raw[span], self.shift, self.inverse_scale, weights[span]
        cells = np.ascontiguousarray(model.vectors), protocentroid_indices(model, codes[:, span])
        passes.residuals(*rows, *cells, model.is_product, sums, np.empty(self.features), out[span])

    @cached_property
    def in_float64(self) -> "CompiledRows":
        """So that the loop for small data is compiled for one type of row."""
        return CompiledRows(self.take(slice(None)), self.weights)

    def transfer_between_sums(
        self, sums: Array, weights: Array, which: Array, old: Codes, new: Codes
    ) -> None:
        def task(start: int, stop: int) -> None:
            given = self.raw, self._raw_origin, self.inverse_scale, weights
            passes.move_rows(*given, which, old, new, sums, start, np.empty(stop - start))

        # Threads split the features, so that each sum adds its rows in order.
        old, new = np.ascontiguousarray(old), np.ascontiguousarray(new)
        work = 8 * len(which) * self.features
        if work < 4e6:
            return task(0, self.features)
        with take_over_blas_threads() as threads:
            run_spans_in_threads(task, self.features, max(128, -(-self.features // threads)), work)

    def product_terms(
        self, model: Model, codes: Codes, which: int, weights: Array
    ) -> tuple[Array, Array]:
        above, below = np.zeros(model.vectors.shape), np.zeros(model.vectors.shape)
        given = (
            self.raw,
            self.shift,
            self.inverse_scale,
            weights,
            model.vectors,
            protocentroid_indices(model, codes),
        )
        passes.product_terms(*given, which, above, below, np.empty(self.features))
        return above[model.set_slice(which)], below[model.set_slice(which)]

    @cached_property
    def radii(self) -> Array:
        return self._about_origin[0]

    @cached_property
    def mean(self) -> Array:
        return self.origin + self._about_origin[1] / self.weights.sum()

    @cached_property
    def _about_origin(self) -> tuple[Array, Array]:
        """Each row's distance, and the weighted sum of the rows, in one pass."""
        radii, totals, zero = np.empty(self.count), {}, self._raw_origin

        def task(start: int, stop: int) -> None:
            totals[start], gap = np.zeros((2, self.features))
            given = self.raw[start:stop], zero, self.inverse_scale, self.weights[start:stop]
            passes.lengths_and_total(*given, gap, radii[start:stop], totals[start])

        self.run_in_spans(task, self.count, 4 * self.features)
        return radii, sum((totals[start] for start in sorted(totals)), np.zeros(self.features))

    def search_work(self, model: Model) -> float:
        """For one row."""
        return self.features * (len(model.vectors) / 8 + 1) + model.cells / 4

    @staticmethod
    def run_in_spans(task: Callable[[int, int], None], rows: int, work_a_row: float) -> None:
        if rows * work_a_row < _SPAN_WORK / 2:
            return task(0, rows)
        step = min(max(_SPAN_WORK / work_a_row, rows / 16), rows / 4 + 256, 2**16)
        run_spans_in_threads(task, rows, int(step // N_LANES + 1) * N_LANES, rows * work_a_row)

    def scan_plan(self, model: Model, about_origin: bool = False) -> ScanPlan:
        return plan_scan(model, self.origin, self.frame.unit, self.frame.centred, about_origin)

    def score_tables(self, plan: ScanPlan, model: Model) -> ScoreTables:
        parts = (
            plan.factors,
            plan.heads,
            plan.tails,
            plan.table,
            self.rounding_slack(plan.extent, model),
        )
        along = matmul.suits_along(*model.vectors.shape)
        return ScoreTables(np.ascontiguousarray(model.vectors), *parts, along)

    def rounding_slack(self, extent: CentroidExtent, model: Model, along: bool = False) -> Array:
        """For each band of rows. The product is made `along` them, or else as suits the model."""
        chain = matmul.addition_depth(
            self.features, along or matmul.suits_along(*model.vectors.shape)
        )
        return score_layout.rounding_slack(
            extent, self.band_radii, self._offset, chain, len(model.sizes)
        )

    @cached_property
    def frame(self) -> Float32Frame:
        """float32 rows of ordinary size and offset are multiplied where they lie."""
        radius = float(self.radii.max(initial=0))
        plain = (
            self.raw.dtype == np.float32
            and not self.shift.any()
            and (self.inverse_scale == 1).all()
        )
        if plain and 1e-6 < radius < 1e6 and np.linalg.norm(self.origin) < 16 * self.radii.mean():
            return Float32Frame(False, 1.0)
        return Float32Frame(True, radius or 1.0)

    @cached_property
    def kernel_rows(self) -> KernelRows:
        centred, unit = self.frame
        direct = np.empty((0, self.features), np.float32) if centred else self.raw
        direct.flags.writeable = False
        scaling = (
            self.shift,
            self.inverse_scale,
            direct,
            self._raw_origin,
            self.inverse_scale / unit,
        )
        return KernelRows(self.raw, *scaling, self.radii / unit, self._bands[0])

    @property
    def band_radii(self) -> Array:
        return self._bands[1]

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """Each row's band, and each band's largest radius: errors are worked out by band."""
        exponents = np.frexp(np.minimum(self.radii / self.frame.unit + 2.0**-100, 2.0**1000))[1]
        low, high = (int(exponents.min()), int(exponents.max())) if self.count else (0, 0)
        return (exponents - low).astype(np.uint16), np.ldexp(1.0, np.arange(low, high + 1))

    @cached_property
    def _offset(self) -> float:
        """By how much a row, as it is multiplied, can be longer than its radius."""
        return 0.0 if self.frame.centred else float(np.linalg.norm(self.origin))

    @cached_property
    def _raw_origin(self) -> Array:
        return self.shift + self.origin / self.inverse_scale
