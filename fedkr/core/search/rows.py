"""The interface between the algorithms and the data, which each back end implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.sparse_matrix import is_sparse
from fedkr.limits import Sizes

# The most cells of three or more sets that are searched exactly. A cell costs the sum one
# addition a row, and the product one multiplication a feature.
MAX_EXACT_CELLS = {"sum": 2**18, "product": 2**14}
NATIVE_DTYPES = (np.uint8, np.float32, np.float64)
_DENSE_USES = 2**13  # up to here, making a sparse matrix takes longer than a dense product
AssignFunction = Callable[[Model, Codes | None], Codes]


class CompiledSteps(NamedTuple):
    model: Model
    codes: Codes
    n_iter: int
    converged: bool


def is_searched_exactly(sizes: Sizes, aggregator: str) -> bool:
    return len(sizes) <= 2 or math.prod(sizes) <= MAX_EXACT_CELLS[aggregator]


class Rows(ABC):
    """Weighted rows, held as given and scaled on the fly as (raw - shift) / scale."""

    chunk_values = 2**18  # worked on at a time by whole-array operations

    def __init__(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> None:
        dtype = raw.dtype if raw.dtype in NATIVE_DTYPES else np.float64
        self.raw = np.ascontiguousarray(raw, dtype).view()
        self.raw.flags.writeable = False  # also spares a second copy of each kernel
        self.count, self.features = raw.shape
        self.weights = np.ones(self.count) if weights is None else np.array(weights, np.float64)
        self.shift = np.full(self.features, shift, np.float64)
        self.inverse_scale = 1 / np.full(self.features, scale, np.float64)

    @abstractmethod
    def search_exactly(self, model: Model) -> Codes:
        """Each row's nearest cell, exactly."""

    @abstractmethod
    def distances(self, model: Model, codes: Codes) -> Array:
        """Each row's squared distance to the centroid of its cell."""

    @abstractmethod
    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        """Each protocentroid's weighted sum of its rows less their centroids, and `distances`."""

    @abstractmethod
    def transfer_between_sums(
        self, sums: Array, weights: Array, which: Array, old: Codes, new: Codes
    ) -> None:
        """Move rows `which`, less the origin, between the lines of `sums`. -1 is no line."""

    @abstractmethod
    def product_terms(
        self, model: Model, codes: Codes, which: int, weights: Array
    ) -> tuple[Array, Array]:
        """The numerators (of residuals) and denominators that update one set of a product."""

    def assign(self, model: Model, previous: Codes | None = None) -> Codes:
        """Each row's cell. An approximate search never returns a worse one than `previous`."""
        if is_searched_exactly(model.sizes, model.aggregator):
            return self.search_exactly(model)
        from fedkr.core.search.approximate import search_approximately  # loads numba

        codes = search_approximately(self, model)
        if previous is None:
            return codes
        better = self.distances(model, codes) < self.distances(model, previous)
        return np.where(better, codes, previous)

    def assigner(self, model: Model) -> AssignFunction:
        """`assign` for this model and then its updates, which a back end can do with less work."""
        return self.assign

    def run_compiled_steps(
        self, model: Model, codes: Codes | None, most: int, threshold: float, sweeps: int
    ) -> CompiledSteps | None:
        """Up to `most` iterations of `lloyd` at once, if the back end has a quicker way to them.

        It may stop at any one that it can't do. Without `codes` it first assigns the rows.
        """
        return None

    def subset(self, which: Array | slice, weights: Array) -> "Rows":
        """Some of the rows, with those weights."""
        return self.on_same_back_end(self.raw[which], weights, self.shift, 1 / self.inverse_scale)

    def on_same_back_end(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> "Rows":
        """Other rows on the same back end."""
        return type(self)(raw, weights, shift, scale)

    def inertia(self, model: Model, codes: Codes) -> float:
        return float((self.weights * self.distances(model, codes)).sum())

    def take(self, which: Array | slice) -> Array:
        """Some of the rows, scaled, in float64."""
        return (self.raw[which] - self.shift) * self.inverse_scale

    def take_normalised(self, which: Array | slice) -> Any:
        """Those rows less the mean and over the `reach`, in float32, for products with matrices."""
        return ((self.take(which) - self.mean) / self.max_radius).astype(np.float32)

    def product_function(
        self, centre: Array, vectors: Array, factor: float
    ) -> Callable[[slice], Array]:
        """For a span of rows less the `centre`: `factor` times their products with the `vectors`.

        Those are float32, as is the result.
        """
        return lambda span: ((self.take(span) - centre) * factor).astype(np.float32) @ vectors.T

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.raw)

    @property
    def stored_values_per_row(self) -> int:
        """That are stored."""
        return int(self.features)

    def known_mask(self, which: Array | slice) -> Array | bool:
        """Which values of those rows count, where some only stand in for gaps."""
        return True

    def to_array(self) -> Array:
        """All the rows, scaled, in float64, with NaN for a gap."""
        return self.take(slice(None))

    @property
    def value_weights(self) -> Array:
        """The weights for `residuals`: one for each row, or with gaps one for each value."""
        return self.weights

    @property
    def rows_at_once(self) -> int:
        """For `centred`."""
        return max(1, self.chunk_values // self.features)

    def spans(self, width: int | None = None, count: int | None = None) -> Iterator[slice]:
        """Chunks of the rows, or of `count` items, for work that needs `width` values for each."""
        step = max(1, self.chunk_values // (width or self.features))
        count = self.count if count is None else count
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    @cached_property
    def origin(self) -> Array:
        """A point amid the rows, to centre the arithmetic on."""
        probe = self.take(slice(None, None, max(1, self.count // 7)))
        return median_point(probe) if self.count else np.zeros(self.features)

    @cached_property
    def radii(self) -> Array:
        """Each row's distance from the origin."""
        at_origin = Model.from_sets([self.origin[None]])
        return np.sqrt(self.distances(at_origin, np.zeros((1, self.count), np.int32)))

    @cached_property
    def max_norm(self) -> float:
        """The largest length of a row. Unlike a radius, a row's length depends on no other row."""
        at_zero = Model.from_sets([np.zeros((1, self.features))])
        squares = self.distances(at_zero, np.zeros((1, self.count), np.int32))
        return float(np.sqrt(squares.max(initial=0)))

    @cached_property
    def max_radius(self) -> float:
        """The largest radius, or 1."""
        return float(self.radii.max(initial=0)) or 1.0

    @cached_property
    def mean(self) -> Array:
        total = sum((self.take(s) * self.weights[s, None]).sum(axis=0) for s in self.spans())
        return total / self.weights.sum()

    @cached_property
    def has_whole_weights(self) -> bool:
        """Then their sums are exact, in any order."""
        return bool(self.weights.sum() < 2**53 and (self.weights == np.rint(self.weights)).all())

    @cached_property
    def variance(self) -> float:
        """The weighted variance, summed over features."""
        about_origin = np.einsum("i,i,i", self.radii, self.radii, self.weights) / self.weights.sum()
        return max(float(about_origin - ((self.mean - self.origin) ** 2).sum()), 0.0)


def median_point(points: Array) -> Array:
    """A median of a few points, so that outliers can't pull."""
    return np.sort(points, axis=0)[len(points) // 2].copy()


def protocentroid_indices(model: Model, codes: Codes) -> Codes:
    """Codes as indices into the stacked protocentroids."""
    if len(codes) == 1:
        return np.ascontiguousarray(codes, np.int32)
    return np.add(codes, model.offsets[:-1, None], order="C", dtype=np.int32)


def sums_by_group(groups: Array, count: int, values: Array) -> Array:
    """The sums of the rows' `values`. `groups` is sets × rows, and a row adds to one in each."""
    if count * len(values) <= _DENSE_USES and np.isfinite(values).all():
        return (groups[:, None] == np.arange(count)[:, None]).sum(axis=0, dtype=float) @ values
    from scipy.sparse import csc_array  # slow to load

    starts = np.arange(len(values) + 1) * len(groups)
    uses = csc_array((np.ones(groups.size), groups.T.ravel(), starts), (count, len(values)))
    return np.asarray(uses @ values)
