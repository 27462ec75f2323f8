"""Rows held to stated bounds, for differential privacy."""

from collections.abc import Iterator
from copy import copy
from typing import Self, cast

import numpy as np

from fedkr.core.expanded_rows import ExpandedRows
from fedkr.core.model import Array, Codes, Model
from fedkr.core.projection import Projection
from fedkr.core.scaling import Scaling
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import Rows

_BLOCK_VALUES = 2**22  # enough for a search to outweigh making its tables


class ClippedRows(NumpyRows):
    """Rows that are filled in and clipped as they are used. `bounds` has the lows and the highs.

    Every row gets the same work, a block at a time, whether it lies outside or not. So the memory
    that this takes tells of no row, and a mapped file is never copied.
    """

    def __init__(self, raw: Array | ExpandedRows, scaling: Scaling, bounds: Array) -> None:
        super().__init__(
            raw[:0] if isinstance(raw, ExpandedRows) else raw, None, scaling.shift, scaling.scale
        )
        if isinstance(raw, ExpandedRows):  # only ever indexed
            self.raw, self.count, self.weights = cast(Array, raw), len(raw.x), np.ones(len(raw.x))
        self.bounds, self._fill = bounds, scaling.fill
        self._unit = float(np.abs((bounds - self.shift) * self.inverse_scale).max())

    def select(self, which: Array) -> Self:
        """Some of the rows."""
        some = copy(self)
        some.raw = getattr(self.raw, "select", self.raw.__getitem__)(which)
        some.weights, some.count = self.weights[which], len(which)
        return some

    def projected(self, projection: Projection) -> "ClippedRows":
        """A gap counts as what fills it."""
        parts = [projection.project_exactly(self.take(span), self._unit) for span in self.spans()]
        x = np.vstack([np.zeros((0, len(projection.steps))), *parts])
        return ClippedRows(x, Scaling(), projection.projected_bounds(self._unit))

    def take(self, which: Array | slice) -> Array:
        return (self._clipped(which) - self.shift) * self.inverse_scale

    def search_exactly(self, model: Model) -> Codes:
        return np.hstack([block.search_exactly(model) for _, block in self._blocks(model)])

    def distances(self, model: Model, codes: Codes) -> Array:
        parts = [block.distances(model, codes[:, span]) for span, block in self._blocks(model)]
        return np.concatenate([np.zeros(0), *parts])

    def _blocks(self, model: Model) -> Iterator[tuple[slice, Rows]]:
        from fedkr.core.search.cpu import IndependentRows  # loads numba

        origin, step = model.centre_and_deviations()[0], max(1, _BLOCK_VALUES // self.features)
        for span in (slice(start, start + step) for start in range(0, self.count, step)):
            yield span, IndependentRows(self._clipped(span), self, origin, self._unit)

    def _clipped(self, which: Array | slice) -> Array:
        (low, high), x = self.bounds, self.raw[which]
        if x.dtype == np.uint8:
            return x if low.max() <= 0 and high.min() >= 255 else np.clip(x, low, high)
        if self._fill is None:
            return np.clip(np.where(np.isnan(x), (low + high) / 2, x), low, high)
        return np.clip(np.where(np.isfinite(x), x, self._fill), low, high)


class ClippedRowsWithGaps(ClippedRows):
    """Distances go by a row's known values. No matrix product mixes one row's with another's."""

    def known_mask(self, which: Array | slice) -> Array:
        return np.isfinite(self.raw[which])

    def search_exactly(self, model: Model) -> Codes:
        centroids, labels = model.centroids(), np.zeros(self.count, np.int64)
        for span in self.spans(centroids.size):
            squares = (self.take(span)[:, None] - centroids) ** 2 * self.known_mask(span)[:, None]
            labels[span] = squares.sum(axis=2).argmin(axis=1)
        return model.codes(labels)

    def distances(self, model: Model, codes: Codes) -> Array:
        parts = [
            ((self.take(span) - model.compose(codes[:, span])) ** 2 * self.known_mask(span)).sum(
                axis=1
            )
            for span in self.spans()
        ]
        return np.concatenate([np.zeros(0), *parts])
