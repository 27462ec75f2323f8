"""Scaling from statistics that add up over sites, so that it equals the pooled scaling."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse

_CHUNK_VALUES = 2**20
_ROUNDING = 2.0**-47  # of a value; it covers a file that was written with 15 digits


@dataclass(frozen=True, eq=False)
class Scaling:
    """A scaled row is (row - shift) / scale. Each holds one value, or one for each feature."""

    shift: Array = field(default_factory=lambda: np.zeros(1))
    scale: Array = field(default_factory=lambda: np.ones(1))
    fill: Array | None = None  # stands in for missing values

    def fill_gaps(self, x: Array) -> Array:
        return x if self.fill is None or has_no_gaps(x) else np.where(np.isfinite(x), x, self.fill)

    def transform(self, x: Array) -> Array:
        """The scaled rows, with NaN for each gap."""
        return np.where(np.isfinite(x), (x - self.shift) / self.scale, np.nan)

    def inverse_transform(self, scaled: Array) -> Array:
        return scaled * self.scale + self.shift

    def mean_and_variance(self, total: Array) -> tuple[Array, float]:
        """Of the scaled rows, from the raw rows' moments. The variance is summed over features."""
        count, mean, squares = total
        variance = squares / np.maximum(count, 1) / self.scale**2
        return (mean - self.shift) / self.scale, float(variance.sum())

    def arrays(self) -> dict[str, Array]:
        """Only what differs from no scaling."""
        arrays = {"shift": self.shift} if self.shift.any() else {}
        arrays |= {"scale": self.scale} if (self.scale != 1).any() else {}
        return arrays | ({} if self.fill is None else {"fill": self.fill})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Scaling":
        return cls(**{name: arrays[name] for name in ("shift", "scale", "fill") if name in arrays})

    def is_valid_for(self, features: int) -> bool:
        shapes = {own.shape for own in (self.shift, self.scale, self.fill) if own is not None}
        return shapes <= {(1,), (features,)} and bool((self.scale > 0).all())


def has_no_gaps(x: Array) -> bool:
    """Whether every value is finite. It needs no room, so `x` may be a mapped file."""
    return x.dtype.kind != "f" or bool(np.isfinite([x.min(initial=0), x.max(initial=0)]).all())


def max_magnitude(x: Array) -> float:
    """The largest magnitude, missing values aside."""
    low, high = float(x.min(initial=0)), float(x.max(initial=0))
    if not np.isfinite([low, high]).all():
        present = np.isfinite(x)
        low, high = float(x.min(initial=0, where=present)), float(x.max(initial=0, where=present))
    return max(-low, high)


def column_moments(x: Array) -> Array:
    """For each column: how many values are present, their mean, and their squared deviations."""

    def of_chunk(chunk: Array) -> Array:
        present = np.isfinite(chunk)
        count = present.sum(axis=0)
        # About a value of the column, so that a constant one has no spread at all.
        pivot = np.where(count > 0, chunk[present.argmax(axis=0), np.arange(chunk.shape[1])], 0)
        gaps = np.where(present, chunk - pivot.astype(np.float64), 0)
        mean = gaps.sum(axis=0) / np.maximum(count, 1)
        return np.stack([count, mean + pivot, (np.where(present, gaps - mean, 0) ** 2).sum(axis=0)])

    if is_sparse(x):
        values, columns, (rows, width) = x.csr.data, x.csr.indices, x.shape
        mean = np.bincount(columns, values, width) / max(rows, 1)
        squares = (rows - np.bincount(columns, None, width)) * mean**2
        squares += np.bincount(columns, (values - mean[columns]) ** 2, width)
        return np.stack([np.full(width, rows), mean, squares])
    step = max(1, _CHUNK_VALUES // max(1, x.shape[1]))
    return merge_moments((of_chunk(x[at : at + step]) for at in range(0, len(x), step)), x.shape[1])


def weighted_moments(means: Array, counts: Array) -> Array:
    """`moments` of rows that are known by their groups' means. The spread within is left out."""
    centre = counts @ (means - means[0]) / counts.sum() + means[0]
    return np.stack([np.full(len(centre), counts.sum()), centre, counts @ (means - centre) ** 2])


def merge_moments(parts: Iterable[Array], features: int) -> Array:
    """Chan's formula, which keeps its precision far from zero."""
    count, mean, squares = total = np.zeros((3, features))
    for more, other, deviations in parts:
        share, gap = more / np.maximum(count + more, 1), other - mean
        squares += deviations + gap**2 * count * share
        mean += gap * share
        count += more
    return total


def varying_columns(total: Array) -> Array:
    """Which columns differ by more than the rounding of their values, as 0.3 and 0.1 + 0.2 do."""
    count, mean, squares = total
    return np.sqrt(squares / np.maximum(count, 1)) > _ROUNDING * np.abs(mean)


def choose_scaling(method: str, missing: str, rows: int, largest: float, total: Array) -> Scaling:
    """From the pooled row count, peak and moments. Filled-in values count as the mean."""
    count, mean, squares = total
    fill = mean if missing in ("mean", "keep") else None  # a start needs it even to keep gaps
    if method == "standard":
        spread = np.sqrt(
            squares / (np.maximum(count, 1) if missing == "keep" else rows)
        ) * varying_columns(total)
        return Scaling(mean, np.where(spread > 0, spread, 1.0), fill)
    return Scaling(scale=np.array([largest if method == "max" and largest else 1.0]), fill=fill)
