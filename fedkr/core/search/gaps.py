"""Implement `Rows` for data with gaps, where a row's distance is over the values that it has."""

from copy import copy
from typing import Self

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import median_point, protocentroid_indices, sums_by_group

# A search holds about so many scores at a time. Larger takes more memory, and less time in Python.
_CHUNK_SCORES = 2**20


class RowsWithGaps(NumpyRows):
    """These rows are held scaled, with 0 in each gap. Any value that is not finite is a gap.

    `residual_sums` and `product_terms` take a weight for each value, as `value_weights` has them.
    """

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
        """Return rows that each stand for a group of others.

        Both arrays have shape (n_groups, n_features). `counts` says how many values each mean is
        of, perhaps none. A row's weight is its largest count, and each of its values is known by
        the share that its count is of that.
        """
        rows = cls(means, counts.max(axis=1))
        rows._known = counts / rows.weights[:, None]
        return rows

    def take(self, selection: Array | slice) -> Array:
        """Return some of the rows, scaled, with 0 in each gap."""
        return self.raw[selection]

    def known_mask(self, selection: Array | slice) -> Array:
        """Return which values of some rows are known, or for group means, to what share."""
        return self._known[selection]

    def to_array(self) -> Array:
        """Return all the rows, scaled, with NaN for a gap."""
        return np.where(self._known, self.raw, np.nan)

    @property
    def value_weights(self) -> Array:
        """Return a weight for each value, with shape (n_rows, n_features) and 0 for a gap."""
        return self.weights[:, None] * self._known

    def subset(self, selection: Array | slice, weights: Array) -> "RowsWithGaps":
        """Return some of the rows with their gaps, and with new `weights`."""
        rows = RowsWithGaps(self.raw[selection], weights)
        rows._known = self._known[selection]
        return rows

    def minus_offset(self, offset: Array) -> Self:
        """Return the rows less an `offset` of shape (n_features,), in scaled units."""
        shifted = copy(self)
        shifted.raw = self.raw - offset * self._known
        return shifted

    def assign(self, model: Model, previous: Codes | None = None) -> Codes:
        """Return the codes of each row's nearest cell, always exactly, by listing the cells."""
        return self.search_exactly(model)

    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of the cell that is nearest each row in its known values."""
        centroids = model.centroids()
        centre = median_point(centroids)
        centroids = centroids - centre
        centroid_squares = (centroids**2).T  # (n_features, n_cells)

        labels = np.zeros(self.count, np.int64)
        span_rows = _CHUNK_SCORES // len(centroids) + 1
        for start in range(0, self.count, span_rows):
            span = slice(start, start + span_rows)
            known = self._known[span]
            products = ((self.raw[span] - centre) * known) @ centroids.T
            scores = known @ centroid_squares - 2 * products
            labels[span] = scores.argmin(axis=1)
        return model.codes(labels)

    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each row's squared distance to the centroid of its cell, over its known values."""
        residuals = self.raw - model.compose(codes)
        return np.einsum("ij,ij->i", residuals * self._known, residuals)

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        """Return each protocentroid's weighted sum of residuals, and the rows' `distances`."""
        weighted_residuals = (self.raw - model.compose(codes)) * weights
        stacked_codes = protocentroid_indices(model, codes)
        sums = sums_by_group(stacked_codes, len(model.vectors), weighted_residuals)
        return sums, self.distances(model, codes)

    def product_terms(
        self, model: Model, codes: Codes, set_index: int, weights: Array
    ) -> tuple[Array, Array]:
        """Return the numerators and the denominators that update one set of a product."""
        partners = model.compose(codes, skip=set_index)
        residuals = self.raw - model.compose(codes)
        groups = codes[[set_index]]
        set_size = model.sizes[set_index]
        numerators = sums_by_group(groups, set_size, weights * partners * residuals)
        denominators = sums_by_group(groups, set_size, weights * partners**2)
        return numerators, denominators
