"""Scale rows by statistics that add up over sites, so that the scaling equals the pooled one.

Those statistics are the columns' moments: an array of shape (3, n_features). It holds, for each
column, how many values are present, their mean, and the sum of their squared deviations from it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import SparseMatrix, is_sparse

# Moments are taken of so many values at a time. Larger takes more memory, and fewer calls.
_CHUNK_VALUES = 2**20
# A value's rounding error, as a share of it. This covers a file that was written with 15 digits.
_RELATIVE_ROUNDING = 2.0**-47


@dataclass(frozen=True, eq=False)
class Scaling:
    """A scaling turns a raw row into (row - shift) / scale.

    `fill`, if there is one, stands in for gaps. All three are in the data's own units, and each
    holds one value, or one for each feature.
    """

    shift: Array = field(default_factory=lambda: np.zeros(1))
    scale: Array = field(default_factory=lambda: np.ones(1))
    fill: Array | None = None

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Scaling":
        """Rebuild a scaling from its `arrays()`. Any other names are ignored."""
        present = {name: arrays[name] for name in ("shift", "scale", "fill") if name in arrays}
        return cls(**present)

    def arrays(self) -> dict[str, Array]:
        """Return the arrays to send or store, by name: only those that differ from no scaling."""
        arrays = {}
        if self.shift.any():
            arrays["shift"] = self.shift
        if (self.scale != 1).any():
            arrays["scale"] = self.scale
        if self.fill is not None:
            arrays["fill"] = self.fill
        return arrays

    def is_valid_for(self, n_features: int) -> bool:
        """Say whether the arrays suit rows of `n_features`, and every scale is positive."""
        shapes = {array.shape for array in (self.shift, self.scale, self.fill) if array is not None}
        return shapes <= {(1,), (n_features,)} and bool((self.scale > 0).all())

    def fill_gaps(self, x: Array) -> Array:
        """Return the raw rows with `fill` in their gaps, or `x` itself if nothing is filled."""
        if self.fill is None or has_no_gaps(x):
            return x
        return np.where(np.isfinite(x), x, self.fill)

    def transform(self, x: Array) -> Array:
        """Return the scaled rows, with NaN for each gap."""
        return np.where(np.isfinite(x), (x - self.shift) / self.scale, np.nan)

    def inverse_transform(self, scaled: Array) -> Array:
        """Bring scaled rows or centroids back to the data's own units."""
        return scaled * self.scale + self.shift

    def mean_and_variance(self, moments: Array) -> tuple[Array, float]:
        """Compute the scaled rows' mean and variance, from the raw rows' `moments`.

        The mean has shape (n_features,). The variance is summed over the features.
        """
        count, mean, squares = moments
        variances = squares / np.maximum(count, 1) / self.scale**2
        return (mean - self.shift) / self.scale, float(variances.sum())


def choose_scaling(
    method: str, missing: str, n_rows: int, largest: float, moments: Array
) -> Scaling:
    """Make the scaling from the pooled number of rows, `largest` magnitude and `moments`.

    `method` and `missing` are the values of `--scale` and `--missing`. Values that are filled in
    count as the mean.
    """
    count, mean, squares = moments
    # A start needs the fill even where the fit keeps the gaps.
    fill = mean if missing in ("mean", "keep") else None

    if method == "standard":
        n_values = np.maximum(count, 1) if missing == "keep" else n_rows
        sd = np.sqrt(squares / n_values)
        is_scaled = varying_columns(moments) & (sd > 0)
        return Scaling(mean, np.where(is_scaled, sd, 1.0), fill)

    scale = largest if method == "max" and largest else 1.0
    return Scaling(scale=np.array([scale]), fill=fill)


def has_no_gaps(x: Array) -> bool:
    """Say whether every value is finite. This needs no memory, so `x` may be a mapped file."""
    if x.dtype.kind != "f":
        return True
    extremes = [x.min(initial=0), x.max(initial=0)]
    return bool(np.isfinite(extremes).all())


def max_magnitude(x: Array) -> float:
    """Return the largest absolute value, gaps aside."""
    low = float(x.min(initial=0))
    high = float(x.max(initial=0))
    if not np.isfinite([low, high]).all():
        is_present = np.isfinite(x)
        low = float(x.min(initial=0, where=is_present))
        high = float(x.max(initial=0, where=is_present))
    return max(-low, high)


def column_moments(x: Array) -> Array:
    """Compute the moments of rows of shape (n_rows, n_features), which may be sparse."""
    if is_sparse(x):
        return _sparse_moments(x)
    n_features = x.shape[1]
    chunk_rows = max(1, _CHUNK_VALUES // max(1, n_features))
    chunks = (x[start : start + chunk_rows] for start in range(0, len(x), chunk_rows))
    return merge_moments(map(_dense_moments, chunks), n_features)


def weighted_moments(means: Array, counts: Array) -> Array:
    """Compute the moments of rows that are known only by their groups' means and counts.

    `means` has shape (n_groups, n_features). The variance within the groups is left out.
    """
    n_rows = counts.sum()
    mean = counts @ (means - means[0]) / n_rows + means[0]
    squares = counts @ (means - mean) ** 2
    return np.stack([np.full(len(mean), n_rows), mean, squares])


def merge_moments(parts: Iterable[Array], n_features: int) -> Array:
    """Merge the moments of several groups of rows into those of all.

    This is Chan's formula, which keeps its precision far from zero.
    """
    moments = np.zeros((3, n_features))
    count, mean, squares = moments  # views, through which the loop fills it in
    for part_count, part_mean, part_squares in parts:
        share = part_count / np.maximum(count + part_count, 1)
        difference = part_mean - mean
        squares += part_squares + difference**2 * count * share
        mean += difference * share
        count += part_count
    return moments


def varying_columns(moments: Array) -> Array:
    """Return a mask of the columns that vary by more than the rounding of their values.

    A column of 0.3 and 0.1 + 0.2 does not.
    """
    count, mean, squares = moments
    sd = np.sqrt(squares / np.maximum(count, 1))
    return sd > _RELATIVE_ROUNDING * np.abs(mean)


def _dense_moments(x: Array) -> Array:
    is_present = np.isfinite(x)
    count = is_present.sum(axis=0)

    # Work about a value of the column, so that a constant one has no variance at all.
    first_present = x[is_present.argmax(axis=0), np.arange(x.shape[1])]
    pivot = np.where(count > 0, first_present, 0)
    shifted = np.where(is_present, x - pivot.astype(np.float64), 0)

    shifted_mean = shifted.sum(axis=0) / np.maximum(count, 1)
    squares = (np.where(is_present, shifted - shifted_mean, 0) ** 2).sum(axis=0)
    return np.stack([count, shifted_mean + pivot, squares])


def _sparse_moments(x: SparseMatrix) -> Array:
    values = x.csr.data
    columns = x.csr.indices
    n_rows, n_features = x.shape

    mean = np.bincount(columns, values, n_features) / max(n_rows, 1)
    n_zeros = n_rows - np.bincount(columns, None, n_features)
    squares = n_zeros * mean**2
    squares += np.bincount(columns, (values - mean[columns]) ** 2, n_features)
    return np.stack([np.full(n_features, n_rows), mean, squares])
