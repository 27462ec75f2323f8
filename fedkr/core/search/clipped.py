"""Hold rows to their declared bounds, for differential privacy."""

from collections.abc import Iterator
from copy import copy
from typing import Any, Self, cast

import numpy as np

from fedkr.core.expanded_rows import ExpandedRows
from fedkr.core.model import Array, Codes, Model
from fedkr.core.projection import Projection
from fedkr.core.scaling import Scaling
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import Rows

# So many values are clipped and searched at a time, which is enough for a search to outweigh making
# its tables.
_BLOCK_VALUES = 2**22


class ClippedRows(NumpyRows):
    """These rows have their gaps filled in and their values clipped as they are used.

    `bounds` has shape (2, n_features), with the lows and the highs, in the raw rows' units.

    Every row gets the same work, a block at a time, whether it lies outside or not. So the memory
    that this takes tells of no row, and a mapped file is never copied.
    """

    def __init__(self, raw: Array | ExpandedRows, scaling: Scaling, bounds: Array) -> None:
        if isinstance(raw, ExpandedRows):
            # Such rows are only ever indexed, so they can take the place of an array.
            super().__init__(raw[:0], None, scaling.shift, scaling.scale)
            self.raw = cast(Array, raw)
            self.count = len(raw.x)
            self.weights = np.ones(len(raw.x))
        else:
            super().__init__(raw, None, scaling.shift, scaling.scale)
        self.bounds = bounds
        self._fill_values = scaling.fill
        # No scaled value is larger than this, and it depends on no row.
        self._max_magnitude = float(np.abs((bounds - self.shift) * self.inverse_scale).max())

    def select(self, row_indices: Array) -> Self:
        """Return some of the rows, with their weights and the same bounds."""
        selected = copy(self)
        raw: Any = self.raw
        if isinstance(raw, ExpandedRows):
            selected.raw = cast(Array, raw.select(row_indices))
        else:
            selected.raw = raw[row_indices]
        selected.weights = self.weights[row_indices]
        selected.count = len(row_indices)
        return selected

    def projected(self, projection: Projection) -> "ClippedRows":
        """Return the rows' coordinates under a projection. A gap counts as what fills it."""
        peak = self._max_magnitude
        parts = [projection.project_exactly(self.take(span), peak) for span in self.spans()]
        no_rows = np.zeros((0, len(projection.steps)))
        x = np.vstack([no_rows, *parts])
        return ClippedRows(x, Scaling(), projection.projected_bounds(peak))

    def take(self, selection: Array | slice) -> Array:
        """Return some of the rows, filled in, clipped and scaled, in float64."""
        return (self._clipped(selection) - self.shift) * self.inverse_scale

    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of each row's nearest cell, on which no other row has any effect."""
        return np.hstack([block.search_exactly(model) for _, block in self._blocks(model)])

    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each clipped row's squared distance to the centroid of its cell."""
        parts = [block.distances(model, codes[:, span]) for span, block in self._blocks(model)]
        return np.concatenate([np.zeros(0), *parts])

    def _blocks(self, model: Model) -> Iterator[tuple[slice, Rows]]:
        """Yield each block's span and its clipped rows, in a frame that depends on no row."""
        from fedkr.core.search.cpu import IndependentRows  # loads numba

        centre, _ = model.centre_and_deviations()
        block_rows = max(1, _BLOCK_VALUES // self.features)
        for start in range(0, self.count, block_rows):
            span = slice(start, start + block_rows)
            yield span, IndependentRows(self._clipped(span), self, centre, self._max_magnitude)

    def _clipped(self, selection: Array | slice) -> Array:
        """Return some of the rows, filled in and clipped, but not scaled."""
        low, high = self.bounds
        x = self.raw[selection]
        if x.dtype == np.uint8:  # bytes have no gaps
            holds_every_byte = low.max() <= 0 and high.min() >= 255
            return x if holds_every_byte else np.clip(x, low, high)
        if self._fill_values is None:
            filled = np.where(np.isnan(x), (low + high) / 2, x)
        else:
            filled = np.where(np.isfinite(x), x, self._fill_values)
        return np.clip(filled, low, high)


class ClippedRowsWithGaps(ClippedRows):
    """These clipped rows are measured by their known values alone.

    No matrix product is used, so none mixes one row's values with another's.
    """

    def known_mask(self, selection: Array | slice) -> Array:
        """Return which values of some rows are known, with shape (n_selected, n_features)."""
        return np.isfinite(self.raw[selection])

    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of each row's nearest cell, by measuring every centroid."""
        centroids = model.centroids()
        labels = np.zeros(self.count, np.int64)
        for span in self.spans(centroids.size):
            squares = (self.take(span)[:, None] - centroids) ** 2 * self.known_mask(span)[:, None]
            labels[span] = squares.sum(axis=2).argmin(axis=1)
        return model.codes(labels)

    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each row's squared distance to the centroid of its cell, over its known values."""
        parts = [np.zeros(0)]
        for span in self.spans():
            residuals = self.take(span) - model.compose(codes[:, span])
            parts.append((residuals**2 * self.known_mask(span)).sum(axis=1))
        return np.concatenate(parts)
