"""A model: sets of protocentroids, and the aggregator that makes centroids of them."""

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
# Codes are an int32 array of sets × rows: each row's index in each set.
Codes = NDArray[np.int32]
# In a product's update a denominator counts as zero below this share of the largest, or this value.
MIN_DENOMINATOR_SHARE, MIN_DENOMINATOR = 1e-24, 1e-280


@dataclass(frozen=True, eq=False)
class Model:
    """Plain k-means is the model with one set."""

    vectors: Array  # every protocentroid, set after set, in float64
    sizes: Sizes
    aggregator: str = "sum"

    @classmethod
    def from_sets(cls, sets: Sequence[Array], aggregator: str = "sum") -> "Model":
        return cls(np.concatenate(sets, dtype=np.float64), tuple(map(len, sets)), aggregator)

    @property
    def offsets(self) -> Array:
        return set_offsets(self.sizes)

    @cached_property
    def sets(self) -> list[Array]:
        return [self.vectors[self.set_slice(s)] for s in range(len(self.sizes))]

    @property
    def cells(self) -> int:
        return math.prod(self.sizes)

    @property
    def features(self) -> int:
        return int(self.vectors.shape[1])

    @property
    def set_indices(self) -> range:
        """The sets' numbers."""
        return range(len(self.sizes))

    @property
    def n_free_parameters(self) -> int:
        """Each set after the first has one vector's worth of offset or scale that is not free."""
        return (len(self.vectors) - len(self.sizes) + 1) * self.features

    @cached_property
    def max_magnitude(self) -> float:
        return float(np.abs(self.vectors).max())

    @property
    def is_product(self) -> bool:
        """With one set the aggregator makes no difference, and the sum's code serves."""
        return self.aggregator == "product" and len(self.sizes) > 1

    def set_slice(self, which: int) -> slice:
        return _spans(self.sizes)[which]

    def set_containing(self, line: int) -> int:
        """The set to which that line of `vectors` belongs."""
        return int(np.searchsorted(self.offsets, line, side="right")) - 1

    def replace(self, vectors: Array) -> "Model":
        return Model(vectors, self.sizes, self.aggregator)

    def compose(self, codes: Codes, skip: int | None = None) -> Array:
        """The centroids of the given cells, optionally without one set's part."""
        result = np.full((codes.shape[1], self.features), float(self.is_product))
        combine = np.multiply if self.is_product else np.add
        for which, vectors in enumerate(self.sets):
            if which != skip:
                combine(result, vectors[codes[which]], out=result)
        return result

    def centroids(self) -> Array:
        self.check_listable(self.features)
        return self.compose(self.codes(np.arange(self.cells)))

    def design(self) -> Array:
        """Cells × protocentroids, with 1 where a cell has a protocentroid and 0 elsewhere."""
        self.check_listable(len(self.vectors))
        table, cells = np.zeros((self.cells, len(self.vectors))), np.arange(self.cells)
        table[cells, self.codes(cells) + self.offsets[:-1, None]] = 1
        return table

    def check_listable(self, width: int) -> None:
        if self.cells * width > MAX_LISTED_VALUES:
            raise FedkrError(
                f"A table of {self.cells:,} cells by {width:,} passes the limit of "
                f"{MAX_LISTED_VALUES:,} values. Work with the protocentroids, or fewer at once."
            )

    @property
    def has_cell_numbers(self) -> bool:
        """Whether its cells have numbers. Otherwise they are known by their codes alone."""
        return self.cells <= MAX_CELLS

    def check_cell_numbers(self) -> None:
        if not self.has_cell_numbers:
            raise FedkrError(
                "This model has over 2^62 cells, so they have no numbers. Work with each row's "
                "index in each set, and with the protocentroids."
            )

    def used_cells(self, codes: Codes) -> tuple[Codes, Array]:
        """The cells that are in use, in order, and each row's place among them."""
        if self.has_cell_numbers:
            cells, index = np.unique(self.labels(codes), return_inverse=True)
            return self.codes(cells), index
        used, index = np.unique(codes, axis=1, return_inverse=True)
        return np.ascontiguousarray(used), index.ravel()

    def labels(self, codes: Codes) -> Array:
        """Cell numbers, in row-major order."""
        self.check_cell_numbers()
        labels = codes[0].astype(np.int64)
        for size, index in zip(self.sizes[1:], codes[1:], strict=True):
            labels = labels * size + index
        return labels

    def codes(self, labels: Array) -> Codes:
        codes = np.empty((len(self.sizes), len(labels)), np.int32)
        for which in range(len(self.sizes) - 1, 0, -1):
            rest = labels // self.sizes[which]  # several times faster than divmod
            labels, codes[which] = rest, labels - rest * self.sizes[which]
        codes[0] = labels
        return codes

    def centre_and_deviations(self) -> tuple[Array, Array]:
        """For the sum: the mean centroid, and the protocentroids about their sets' means."""
        means = self.set_means(self.vectors)
        vectors = means.repeat(self.sizes, axis=0)
        return means.sum(axis=0), np.subtract(self.vectors, vectors, out=vectors)

    def set_means(self, values: Array) -> Array:
        """Average one row of `values` for each protocentroid over each set."""
        return _averaging(self.sizes) @ values

    def in_standard_form(self) -> "Model":
        """The same centroids in a standard form, which reads and compresses well.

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
    """Where each set starts among the stacked protocentroids, and where the last ends."""
    return np.cumsum((0, *sizes), dtype=np.int32)


@lru_cache(maxsize=256)
def _spans(sizes: Sizes) -> list[slice]:
    return [slice(*ends) for ends in pairwise(set_offsets(sizes).tolist())]


@lru_cache(maxsize=16)
def _averaging(sizes: Sizes) -> Array:
    return np.diag(1 / np.array(sizes)).repeat(sizes, axis=1)
