"""Define the interface between the algorithms and the data, which each back end implements.

Throughout, `codes` has shape (n_sets, n_rows). Models, distances and sums are in scaled units. A
`selection` is a slice of the rows, or an array that indexes them.
"""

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
# Rows of these types are held as they are. Any other type is converted to float64.
NATIVE_DTYPES = (np.uint8, np.float32, np.float64)
# Up to so many groups times rows, making a sparse matrix takes longer than a dense product.
_MAX_DENSE_MEMBERSHIPS = 2**13
# The origin is the median of about so many rows. More withstand more outliers, and take longer.
_ORIGIN_SAMPLE_ROWS = 7

# Such a function takes a model and the rows' previous codes, if any, and returns their new codes.
AssignFunction = Callable[[Model, Codes | None], Codes]


class CompiledSteps(NamedTuple):
    """A back end returns this after it has run some of Lloyd's iterations by itself."""

    model: Model
    codes: Codes
    n_iter: int
    converged: bool


class Rows(ABC):
    """Rows are weighted data, held as given and scaled on the fly as (raw - shift) / scale.

    `raw` has shape (n_rows, n_features), and those two numbers are `count` and `features`.
    `weights` has shape (n_rows,), and is 1 by default. `shift` and `scale` are each one number, or
    one for each feature.
    """

    # Whole-array operations work on so many values at a time. Larger takes more memory, and less
    # time in Python.
    chunk_values = 2**18

    def __init__(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> None:
        dtype = raw.dtype if raw.dtype in NATIVE_DTYPES else np.float64
        self.raw = np.ascontiguousarray(raw, dtype).view()
        # This also spares a second copy of each kernel, compiled for writable rows.
        self.raw.flags.writeable = False
        self.count, self.features = raw.shape
        self.weights = np.ones(self.count) if weights is None else np.array(weights, np.float64)
        self.shift = np.full(self.features, shift, np.float64)
        self.inverse_scale = 1 / np.full(self.features, scale, np.float64)

    @abstractmethod
    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of each row's nearest cell, however many cells there are."""

    @abstractmethod
    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each row's squared distance to the centroid of its cell, with shape (n_rows,)."""

    @abstractmethod
    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        """Return each protocentroid's weighted sum of its rows less their centroids.

        The sums have shape (n_protocentroids, n_features), and come with the rows' `distances`.
        `weights` has the shape of `value_weights`.
        """

    @abstractmethod
    def transfer_between_sums(
        self, sums: Array, weights: Array, row_indices: Array, old_groups: Array, new_groups: Array
    ) -> None:
        """Take some rows out of their old groups' sums and into their new groups', in place.

        `sums` has shape (n_groups, n_features), and is of weighted rows less the `origin`.
        `weights` has shape (n_rows,), and `row_indices` (n_moved,). `old_groups` and `new_groups`
        have shape (n_sets, n_moved). An old group of -1 means that the row was in no sum.
        """

    @abstractmethod
    def product_terms(
        self, model: Model, codes: Codes, set_index: int, weights: Array
    ) -> tuple[Array, Array]:
        """Return the numerators and the denominators that update one set of a product.

        Both have shape (set_size, n_features). The numerators are of residuals, so the quotient is
        the change in each protocentroid.
        """

    def assign(self, model: Model, previous: Codes | None = None) -> Codes:
        """Return the codes of each row's cell, by an exact search if the model allows one.

        An approximate search never gives a row a worse cell than its `previous` one.
        """
        if is_searched_exactly(model.sizes, model.aggregator):
            return self.search_exactly(model)
        from fedkr.core.search.approximate import search_approximately  # loads numba

        codes = search_approximately(self, model)
        if previous is None:
            return codes
        is_better = self.distances(model, codes) < self.distances(model, previous)
        return np.where(is_better, codes, previous)

    def assigner(self, model: Model) -> AssignFunction:
        """Return an `assign` for this model and then its updates.

        A back end can do less work in it, by remembering something of each search.
        """
        return self.assign

    def run_compiled_steps(
        self, model: Model, codes: Codes | None, max_iter: int, threshold: float, n_sweeps: int
    ) -> CompiledSteps | None:
        """Run up to `max_iter` iterations of `lloyd` at once, or return None if that is no quicker.

        A back end may stop at any iteration that it can't do. Without `codes` it first assigns the
        rows. The model has converged once its `centroid_shift` is at most `threshold`. Each update
        of a product goes over the sets `n_sweeps` times.
        """
        return None

    def subset(self, selection: Array | slice, weights: Array) -> "Rows":
        """Return some of the rows, scaled as these are, with new `weights`."""
        scale = 1 / self.inverse_scale
        return self.on_same_back_end(self.raw[selection], weights, self.shift, scale)

    def on_same_back_end(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> "Rows":
        """Wrap other data in the back end that these rows use."""
        return type(self)(raw, weights, shift, scale)

    def inertia(self, model: Model, codes: Codes) -> float:
        """Return the weighted sum of the rows' squared distances to their centroids."""
        return float((self.weights * self.distances(model, codes)).sum())

    def take(self, selection: Array | slice) -> Array:
        """Return some of the rows, scaled, in float64."""
        return (self.raw[selection] - self.shift) * self.inverse_scale

    def take_normalised(self, selection: Array | slice) -> Any:
        """Return some of the rows less the `mean` and over `max_radius`, in float32.

        The result is only for products with matrices, since it need not be an array.
        """
        return ((self.take(selection) - self.mean) / self.max_radius).astype(np.float32)

    def product_function(
        self, centre: Array, vectors: Array, factor: float
    ) -> Callable[[slice], Array]:
        """Return a function that computes factor * (rows - centre) @ vectors.T for a span of rows.

        `vectors` has shape (n_vectors, n_features). It is float32, and so is the function's result.
        """

        def dot_products(span: slice) -> Array:
            x = ((self.take(span) - centre) * factor).astype(np.float32)
            return x @ vectors.T

        return dot_products

    @property
    def is_sparse(self) -> bool:
        """Return whether the rows are held as a sparse matrix."""
        return is_sparse(self.raw)

    @property
    def stored_values_per_row(self) -> int:
        """Return how many values a row takes in memory, which for sparse rows is an average."""
        return int(self.features)

    def known_mask(self, selection: Array | slice) -> Array | bool:
        """Return which values of some rows are known, and don't just stand in for gaps.

        Rows without gaps return True, which broadcasts to any shape.
        """
        return True

    def to_array(self) -> Array:
        """Return all the rows, scaled, in float64, with NaN for a gap."""
        return self.take(slice(None))

    @property
    def value_weights(self) -> Array:
        """Return the weights for `residual_sums`: one a row, or with gaps one a value."""
        return self.weights

    @property
    def rows_at_once(self) -> int:
        """Return how many rows to ask `take_normalised` for at a time."""
        return max(1, self.chunk_values // self.features)

    def spans(self, width: int | None = None, n_items: int | None = None) -> Iterator[slice]:
        """Split the rows, or `n_items` other things, into slices that each fit `chunk_values`.

        `width` is how many values the work needs for each one, and by default the features.
        """
        step = max(1, self.chunk_values // (width or self.features))
        if n_items is None:
            n_items = self.count
        return (slice(start, min(start + step, n_items)) for start in range(0, n_items, step))

    @cached_property
    def origin(self) -> Array:
        """Return a point amid the rows to centre the arithmetic on, with shape (n_features,)."""
        step = max(1, self.count // _ORIGIN_SAMPLE_ROWS)
        sample = self.take(slice(None, None, step))
        return median_point(sample) if self.count else np.zeros(self.features)

    @cached_property
    def radii(self) -> Array:
        """Return each row's distance from the `origin`, with shape (n_rows,)."""
        return np.sqrt(self._squared_distances_to(self.origin))

    @cached_property
    def max_norm(self) -> float:
        """Return the largest length of a row. Unlike a radius, a length depends on no other row."""
        squared_norms = self._squared_distances_to(np.zeros(self.features))
        return float(np.sqrt(squared_norms.max(initial=0)))

    @cached_property
    def max_radius(self) -> float:
        """Return the largest of the `radii`, or 1 if that is 0."""
        return float(self.radii.max(initial=0)) or 1.0

    @cached_property
    def mean(self) -> Array:
        """Return the weighted mean of the rows, with shape (n_features,)."""
        total = sum(
            (self.take(span) * self.weights[span, None]).sum(axis=0) for span in self.spans()
        )
        return total / self.weights.sum()

    @cached_property
    def has_whole_weights(self) -> bool:
        """Return whether the weights are whole numbers whose sums are exact, in any order."""
        fits_float64 = self.weights.sum() < 2**53
        return bool(fits_float64 and (self.weights == np.rint(self.weights)).all())

    @cached_property
    def variance(self) -> float:
        """Return the weighted variance of the rows, summed over the features."""
        about_origin = np.einsum("i,i,i", self.radii, self.radii, self.weights) / self.weights.sum()
        squared_offset = ((self.mean - self.origin) ** 2).sum()
        return max(float(about_origin - squared_offset), 0.0)

    def _squared_distances_to(self, point: Array) -> Array:
        one_centroid = Model.from_sets([point[None]])
        return self.distances(one_centroid, np.zeros((1, self.count), np.int32))


def is_searched_exactly(sizes: Sizes, aggregator: str) -> bool:
    """Return whether `Rows.assign` finds every row's nearest cell, for a model of these sizes."""
    return len(sizes) <= 2 or math.prod(sizes) <= MAX_EXACT_CELLS[aggregator]


def median_point(points: Array) -> Array:
    """Return the median of a few points in each feature, which outliers can't pull."""
    return np.sort(points, axis=0)[len(points) // 2].copy()


def protocentroid_indices(model: Model, codes: Codes) -> Codes:
    """Return the codes as indices into `model.vectors`, where the sets are stacked.

    The search calls the result `stacked_codes`. It is contiguous and int32, as kernels need.
    """
    if len(codes) == 1:
        return np.ascontiguousarray(codes, np.int32)
    return np.add(codes, model.offsets[:-1, None], order="C", dtype=np.int32)


def sums_by_group(groups: Array, n_groups: int, values: Array) -> Array:
    """Return each group's sum of its rows' `values`, whose first axis goes by row.

    `groups` has shape (n_sets, n_rows), and a row adds to one group for each set.
    """
    n_rows = len(values)
    # In a dense product, 0 times a value that is not finite would spoil every group's sum.
    if n_groups * n_rows <= _MAX_DENSE_MEMBERSHIPS and np.isfinite(values).all():
        is_member = groups[:, None] == np.arange(n_groups)[:, None]
        return is_member.sum(axis=0, dtype=float) @ values
    from scipy.sparse import csc_array  # slow to load

    starts = np.arange(n_rows + 1) * len(groups)
    memberships = csc_array((np.ones(groups.size), groups.T.ravel(), starts), (n_groups, n_rows))
    return np.asarray(memberships @ values)
