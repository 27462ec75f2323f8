"""A model is sets of protocentroids, and the aggregator that makes centroids of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedkr.errors import FedkrError
from fedkr.limits import MAX_CELLS, MAX_LISTED_VALUES, Sizes

Array = NDArray[Any]
# Codes hold each row's index in each set, and have shape (n_sets, n_rows).
Codes = NDArray[np.int32]

# In a product's update, a denominator counts as zero below this share of its column's largest,
MIN_DENOMINATOR_SHARE = 1e-24
# or below this value, which is near the smallest that float64 holds.
MIN_DENOMINATOR = 1e-280


@dataclass(frozen=True, eq=False)
class Model:
    """A model makes each centroid from one protocentroid of each set, by their sum or product.

    One such choice is a cell. Plain k-means is the model with one set.

    `vectors` holds every protocentroid, set after set, in float64, and has shape
    (n_protocentroids, n_features). `sizes` gives the number in each set. `aggregator` is "sum" or
    "product".
    """

    vectors: Array
    sizes: Sizes
    aggregator: str = "sum"

    @classmethod
    def from_sets(cls, sets: Sequence[Array], aggregator: str = "sum") -> "Model":
        """Make a model from one array for each set, of shape (set_size, n_features)."""
        vectors = np.concatenate(sets, dtype=np.float64)
        return cls(vectors, tuple(map(len, sets)), aggregator)

    def replace(self, vectors: Array) -> "Model":
        """Return a model of the same sizes and aggregator, with other protocentroids."""
        return Model(vectors, self.sizes, self.aggregator)

    @property
    def cells(self) -> int:
        """Return the number of cells, which is the number of centroids."""
        return math.prod(self.sizes)

    @property
    def features(self) -> int:
        """Return the number of features."""
        return int(self.vectors.shape[1])

    @property
    def n_free_parameters(self) -> int:
        """Count the values that are free, as the BIC needs.

        Each set after the first has one vector's worth of offset or scale that is not free.
        """
        return (len(self.vectors) - len(self.sizes) + 1) * self.features

    @cached_property
    def max_magnitude(self) -> float:
        """Return the largest absolute value in any protocentroid."""
        return float(np.abs(self.vectors).max())

    @property
    def is_product(self) -> bool:
        """Say whether the centroids are products of several sets.

        With one set the aggregator makes no difference, and the sum's code serves.
        """
        return self.aggregator == "product" and len(self.sizes) > 1

    @cached_property
    def sets(self) -> list[Array]:
        """Return each set's protocentroids, as a view of `vectors`."""
        return [self.vectors[self.set_slice(index)] for index in self.set_indices]

    @property
    def set_indices(self) -> range:
        """Return the sets' numbers, from 0."""
        return range(len(self.sizes))

    @property
    def offsets(self) -> Array:
        """Return where each set starts in `vectors`, and then where the last one ends."""
        return set_offsets(self.sizes)

    def set_slice(self, set_index: int) -> slice:
        """Return the slice of `vectors` that holds one set."""
        return _set_slices(self.sizes)[set_index]

    def set_containing(self, protocentroid: int) -> int:
        """Return the number of the set to which `vectors[protocentroid]` belongs."""
        return int(np.searchsorted(self.offsets, protocentroid, side="right")) - 1

    def set_means(self, values: Array) -> Array:
        """Average `values` over each set: from one row for each protocentroid, to one a set."""
        return _set_averaging_matrix(self.sizes) @ values

    def compose(self, codes: Codes, skip: int | None = None) -> Array:
        """Make the centroids of the given cells, optionally without the part of set `skip`.

        `codes` has shape (n_sets, n), and the result (n, n_features).
        """
        combine = np.multiply if self.is_product else np.add
        neutral = 1.0 if self.is_product else 0.0
        centroids = np.full((codes.shape[1], self.features), neutral)
        for set_index, vectors in enumerate(self.sets):
            if set_index != skip:
                combine(centroids, vectors[codes[set_index]], out=centroids)
        return centroids

    def centroids(self) -> Array:
        """Make every centroid, in the order of the cells' numbers: shape (n_cells, n_features)."""
        self.check_listable(self.features)
        return self.compose(self.codes(np.arange(self.cells)))

    def design(self) -> Array:
        """Make the design matrix, with 1 where a cell has a protocentroid and 0 elsewhere.

        It has shape (n_cells, n_protocentroids).
        """
        self.check_listable(len(self.vectors))
        matrix = np.zeros((self.cells, len(self.vectors)))
        cells = np.arange(self.cells)
        protocentroids = self.codes(cells) + self.offsets[:-1, None]
        matrix[cells, protocentroids] = 1
        return matrix

    def check_listable(self, n_columns: int) -> None:
        """Raise FedkrError if a table with `n_columns` for each cell would be too large."""
        if self.cells * n_columns > MAX_LISTED_VALUES:
            raise FedkrError(
                f"A table of {self.cells:,} cells by {n_columns:,} passes the limit of "
                f"{MAX_LISTED_VALUES:,} values. Work with the protocentroids, or fewer at once."
            )

    @property
    def has_cell_numbers(self) -> bool:
        """Say whether the cells are few enough to be numbered. If not, only codes name them."""
        return self.cells <= MAX_CELLS

    def check_cell_numbers(self) -> None:
        """Raise FedkrError if the cells are too many to be numbered."""
        if not self.has_cell_numbers:
            raise FedkrError(
                "This model has over 2^62 cells, so they have no numbers. Work with each row's "
                "index in each set, and with the protocentroids."
            )

    def labels(self, codes: Codes) -> Array:
        """Turn codes into cell numbers, of shape (n_rows,). Cells go in row-major order."""
        self.check_cell_numbers()
        labels = codes[0].astype(np.int64)
        for size, index_in_set in zip(self.sizes[1:], codes[1:], strict=True):
            labels = labels * size + index_in_set
        return labels

    def codes(self, labels: Array) -> Codes:
        """Turn cell numbers into codes, of shape (n_sets, n_rows)."""
        codes = np.empty((len(self.sizes), len(labels)), np.int32)
        for set_index in range(len(self.sizes) - 1, 0, -1):
            size = self.sizes[set_index]
            # This is several times faster than divmod.
            quotients = labels // size
            codes[set_index] = labels - quotients * size
            labels = quotients
        codes[0] = labels
        return codes

    def used_cells(self, codes: Codes) -> tuple[Codes, Array]:
        """Return the codes of the cells in use, in order, and each row's position among those.

        The two have shapes (n_sets, n_used) and (n_rows,).
        """
        if self.has_cell_numbers:
            cells, positions = np.unique(self.labels(codes), return_inverse=True)
            return self.codes(cells), positions
        used_codes, positions = np.unique(codes, axis=1, return_inverse=True)
        return np.ascontiguousarray(used_codes), positions.ravel()

    def centre_and_deviations(self) -> tuple[Array, Array]:
        """Split a sum model into its mean centroid, and the protocentroids less their sets' means.

        The centre has shape (n_features,), and the deviations that of `vectors`.
        """
        means = self.set_means(self.vectors)
        repeated_means = means.repeat(self.sizes, axis=0)
        deviations = np.subtract(self.vectors, repeated_means, out=repeated_means)
        return means.sum(axis=0), deviations

    def in_standard_form(self) -> "Model":
        """Return a model with the same centroids, in a form that reads and compresses well.

        The first set takes the sum's offset, or the product's scale.
        """
        sets = [vectors.copy() for vectors in self.sets]
        for vectors in sets[1:]:
            if self.is_product:
                scale = np.sqrt((vectors**2).mean(axis=0))
                scale[scale == 0] = 1
                scale[vectors.sum(axis=0) < 0] *= -1
                vectors /= scale
                sets[0] *= scale
            else:
                mean = vectors.mean(axis=0)
                vectors -= mean
                sets[0] += mean
        return Model.from_sets(sets, self.aggregator)


@lru_cache(maxsize=256)
def set_offsets(sizes: Sizes) -> Array:
    """Return where each set starts among the stacked protocentroids, and where the last ends."""
    return np.cumsum((0, *sizes), dtype=np.int32)


@lru_cache(maxsize=256)
def _set_slices(sizes: Sizes) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(set_offsets(sizes).tolist())]


@lru_cache(maxsize=16)
def _set_averaging_matrix(sizes: Sizes) -> Array:
    """Return the matrix, of shape (n_sets, n_protocentroids), that averages over each set."""
    return np.diag(1 / np.array(sizes)).repeat(sizes, axis=1)
