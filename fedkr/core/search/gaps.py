"""Rows that lack some values. A row's distance is over the values that it has."""

from copy import copy
from typing import Self

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import median_point, protocentroid_indices, sums_by_group

_CHUNK_VALUES = 2**20


class RowsWithGaps(NumpyRows):
    """They are held scaled, with 0 in each gap. Weights may be given for each value."""

    def __init__(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> None:
        known = np.isfinite(raw)
        super().__init__(np.where(known, (raw - shift) / scale, 0.0), weights)
        self._known = known

    @classmethod
    def from_group_means(cls, means: Array, counts: Array) -> Self:
        """Rows that stand for groups of others. Each mean is of so many values, perhaps none."""
        rows = cls(means, counts.max(axis=1))
        rows._known = counts / rows.weights[:, None]
        return rows

    def take(self, which: Array | slice) -> Array:
        return self.raw[which]

    def known_mask(self, which: Array | slice) -> Array:
        return self._known[which]

    def to_array(self) -> Array:
        return np.where(self._known, self.raw, np.nan)

    @property
    def value_weights(self) -> Array:
        return self.weights[:, None] * self._known

    def subset(self, which: Array | slice, weights: Array) -> "RowsWithGaps":
        rows = RowsWithGaps(self.raw[which], weights)
        rows._known = self._known[which]
        return rows

    def minus_offset(self, offset: Array) -> Self:
        """The rows with the `offset` taken off each."""
        moved = copy(self)
        moved.raw = self.raw - offset * self._known
        return moved

    def assign(self, model: Model, previous: Codes | None = None) -> Codes:
        """Always exactly, by listing the cells."""
        return self.search_exactly(model)

    def search_exactly(self, model: Model) -> Codes:
        centroids = model.centroids()
        origin = median_point(centroids)
        centroids = centroids - origin
        squares = (centroids**2).T
        labels = np.zeros(self.count, np.int64)
        step = _CHUNK_VALUES // len(centroids) + 1
        for span in (slice(start, start + step) for start in range(0, self.count, step)):
            known = self._known[span]
            products = ((self.raw[span] - origin) * known) @ centroids.T
            labels[span] = (known @ squares - 2 * products).argmin(axis=1)
        return model.codes(labels)

    def distances(self, model: Model, codes: Codes) -> Array:
        residuals = self.raw - model.compose(codes)
        return np.einsum("ij,ij->i", residuals * self._known, residuals)

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        residuals = (self.raw - model.compose(codes)) * weights
        sums = sums_by_group(protocentroid_indices(model, codes), len(model.vectors), residuals)
        return sums, self.distances(model, codes)

    def product_terms(
        self, model: Model, codes: Codes, which: int, weights: Array
    ) -> tuple[Array, Array]:
        partners = model.compose(codes, skip=which)
        residuals = self.raw - model.compose(codes)
        groups, size = codes[[which]], model.sizes[which]
        numerators = sums_by_group(groups, size, weights * partners * residuals)
        return numerators, sums_by_group(groups, size, weights * partners**2)
