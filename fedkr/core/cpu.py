"""The CPU back end: BLAS for the products, and compiled kernels for the rest."""

from functools import cached_property

import numpy as np

from fedkr.core.kernels import exact, passes
from fedkr.core.model import Array, Codes, Model
from fedkr.core.plan import plan_search, search_blocks
from fedkr.core.rows import Rows, members
from fedkr.core.threads import for_spans, own_threads

_TILE_VALUES = 2**18  # a tile of rows with its scores stays in the cache


class CpuRows(Rows):
    def search(self, model: Model) -> Codes:
        with own_threads():
            return search_blocks(self, model, self._nearest)

    def distances(self, model: Model, codes: Codes) -> Array:
        out = np.empty(self.count)

        def task(start: int, stop: int) -> None:
            passes.distances(
                self.raw[start:stop],
                self.shift,
                self.gain,
                model.vectors,
                members(model, codes[:, start:stop]),
                model.multiplies,
                out[start:stop],
            )

        step = max(64, _TILE_VALUES // self.features)
        for_spans(task, self.count, step, 4 * self.raw.size)
        return out

    def move(self, sums: Array, weights: Array, which: Array, old: Codes, new: Codes) -> None:
        def task(start: int, stop: int) -> None:
            passes.move_rows(
                self.raw, self._raw_origin, self.gain, weights, which, old, new, sums, start, stop
            )

        # Threads split the features, so that each sum adds its rows in order.
        old, new = np.ascontiguousarray(old), np.ascontiguousarray(new)
        work = 8 * len(which) * self.features
        if work < 4e6:
            return task(0, self.features)
        with own_threads() as threads:
            for_spans(task, self.features, max(128, -(-self.features // threads)), work)

    def product_terms(
        self, model: Model, codes: Codes, which: int, weights: Array
    ) -> tuple[Array, Array]:
        above, below = np.zeros_like(model.vectors), np.zeros_like(model.vectors)
        chosen = members(model, codes)
        passes.product_terms(
            self.raw, self.shift, self.gain, weights, model.vectors, chosen, which, above, below
        )
        return above[model.span(which)], below[model.span(which)]

    @cached_property
    def _raw_origin(self) -> Array:
        return self.shift + self.origin / self.gain

    @cached_property
    def _frame(self) -> tuple[Array | None, float, Array]:
        """The origin and unit of the float32 tiles, and a bound on each row's length there.

        float32 rows of ordinary size and offset are multiplied where they lie, with no origin.
        """
        radius, offset = float(self.radii.max(initial=0)), float(np.linalg.norm(self.origin))
        plain = self.raw.dtype == np.float32 and not self.shift.any() and (self.gain == 1).all()
        if plain and 1e-6 < radius < 1e6 and offset < 16 * self.radii.mean():
            return None, 1.0, (self.radii + offset).astype(np.float32)
        unit = radius or 1.0
        return self.origin, unit, (self.radii / unit).astype(np.float32)

    def _nearest(self, model: Model) -> Array:
        origin, unit, lengths = self._frame
        plan = plan_search(model, np.zeros(self.features) if origin is None else origin, unit)
        factors, table = plan.factors.astype(np.float32), plan.table.astype(np.float32)
        vectors = model.vectors[plan.heads].sum(axis=0), model.vectors[plan.tails].sum(axis=0)
        cells, gain = np.empty(self.count, np.int32), self.gain / unit

        def task(start: int, stop: int) -> None:
            tile = raw = self.raw[start:stop]
            if origin is not None:
                tile = np.empty(raw.shape, np.float32)
                passes.convert(raw, self._raw_origin, gain, tile)
            scores = factors @ tile.T
            parts = _combined(scores, plan.heads), _combined(scores, plan.tails)
            best, second = np.empty((2, stop - start), np.float32)
            found = cells[start:stop]
            exact.scan(*parts, table, found, best, second)
            best += plan.slack[0] * lengths[start:stop] + plan.slack[1]
            exact.settle(raw, self.shift, self.gain, *vectors, *parts, table, best, second, found)

        step = min(4096, max(256, _TILE_VALUES // (self.features + 2 * sum(table.shape))))
        work = self.count * (self.features * len(factors) / 8 + table.size + self.features)
        for_spans(task, self.count, step // 32 * 32, work)
        return cells


def _combined(scores: Array, listed: Array) -> Array:
    if len(listed) == 1:
        return scores[listed[0, 0] : listed[0, -1] + 1]
    out = np.empty((listed.shape[1], scores.shape[1]), np.float32)
    exact.combine(scores, listed, out)
    return out
