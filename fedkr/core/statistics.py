"""What an update needs to know about assigned rows. All of it adds up over clients."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from fedkr.core.model import Array, Codes, Model, set_offsets
from fedkr.core.search.rows import Rows, median_point, protocentroid_indices, sums_by_group
from fedkr.limits import Sizes

_FEW_USES = 2**15  # up to here, one product of small matrices is quicker than a table for each pair


@dataclass
class ClusterSums:
    """The statistic of Lloyd's step. Sums of rows with gaps have counts for each column too.

    For a sum model, `sums` covers every set. For a product it covers the one set that steps next.
    """

    sums: Array  # for each protocentroid, of its rows less their centroids
    counts: Array  # for each protocentroid, the weight of its rows
    pairs: Array  # the weight that each two protocentroids share, or a product's denominators
    known: Array | None = None  # with gaps, the weight of each protocentroid's values in a column

    @classmethod
    def from_rows(
        cls,
        rows: Rows,
        model: Model,
        codes: Codes,
        weights: Array,
        which: int | None = None,
        sums: Array | None = None,
    ) -> "ClusterSums":
        """Sum up assigned rows. `weights` are like their `value_weights`, and 0 where one sits out.

        A product needs `which` set. The `sums` of a sum model may be at hand.
        """
        if model.is_product:
            assert which is not None
            sums, pairs = rows.product_terms(model, codes, which, weights)
        else:
            sums = rows.residual_sums(model, codes, weights)[0] if sums is None else sums
            pairs = co_occurrence_counts(model.sizes, codes, weights)
        if weights.ndim == 1:
            return cls(sums, protocentroid_counts(model.sizes, codes, weights), pairs)
        counts = protocentroid_counts(model.sizes, codes, weights.max(axis=1, initial=0))
        return cls(sums, counts, pairs, protocentroid_counts(model.sizes, codes, weights))

    @classmethod
    def from_total(cls, values: Mapping[str, Any]) -> "ClusterSums":
        """From a total's fields."""
        pairs = values.get("pairs", np.zeros(0))
        return cls(values["sums"], values["counts"], pairs, values.get("known"))

    def values(self) -> dict[str, Array]:
        """As a total's fields."""
        return {name: array for name, array in vars(self).items() if array is not None}

    @property
    def divisors(self) -> Array:
        """The weight of the terms in each of a sum model's `sums`."""
        return self.counts[:, None] if self.known is None else self.known

    def by_column(self) -> "ClusterSums":
        """With counts for each column, even if these rows have no gaps."""
        if self.known is not None:
            return self
        features = self.sums.shape[1]
        pairs = self.pairs if self.pairs.ndim == 2 else self.pairs[:, None].repeat(features, 1)
        return ClusterSums(self.sums, self.counts, pairs, self.counts[:, None].repeat(features, 1))

    def after_shift(self, model: Model, move: Array, which: int) -> "ClusterSums":
        """As they are once the protocentroids `move`, if no row changes its cell."""
        if model.is_product:
            return replace(self, sums=self.sums - self.pairs * move[model.set_slice(which)])
        shared = shared_moves(model.sizes, self.pairs, move)
        return replace(self, sums=self.sums - self.divisors * move - shared)


def protocentroid_counts(sizes: Sizes, codes: Codes, weights: Array | None = None) -> Array:
    """The weight, or number, of the rows that use each protocentroid.

    With a weight for each value, each column has its own count.
    """
    return np.concatenate([_count(codes[which], size, weights) for which, size in enumerate(sizes)])


def _count(groups: Array, size: int, weights: Array | None) -> Array:
    if weights is None or weights.ndim == 1:
        return np.bincount(groups, weights, size)
    return sums_by_group(groups[None], size, weights)


def changed_rows(old: Codes, new: Codes) -> Array:
    differs = old[0] != new[0]
    for which in range(1, len(old)):
        differs |= old[which] != new[which]
    return differs.nonzero()[0]


def co_occurrence_counts(sizes: Sizes, codes: Codes, weights: Array) -> Array:
    """Like `protocentroid_counts`, for each two protocentroids of different sets."""
    tables = [
        _count(codes[s] * b + codes[t], a * b, weights)
        for (s, a), (t, b) in combinations(enumerate(sizes), 2)
    ]
    return np.concatenate(tables) if tables else np.zeros((0, *weights.shape[1:]))


def pair_tables(sizes: Sizes, pairs: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Each two sets' spans among the protocentroids, and their part of `co_occurrence_counts` as a table."""
    edges = set_offsets(sizes).tolist()
    start = 0
    for (s, a), (t, b) in combinations(enumerate(sizes), 2):
        table = pairs[start : start + a * b].reshape(a, b, *pairs.shape[1:])
        yield slice(edges[s], edges[s + 1]), slice(edges[t], edges[t + 1]), table
        start += a * b


def shared_moves(sizes: Sizes, pairs: Array, move: Array) -> Array:
    """For each protocentroid: the sum, over its rows, of how their other protocentroids `move`."""
    shared = np.zeros(move.shape)
    for first, second, table in pair_tables(sizes, pairs):
        table = np.atleast_3d(table)
        shared[first] += np.einsum("ijf,jf->if", table, move[second])
        shared[second] += np.einsum("ijf,if->jf", table, move[first])
    return shared


def interactions(table: Array) -> Array:
    """A table less what its margins explain."""
    return table - table.mean(axis=0) - table.mean(axis=1)[:, None] + table.mean()


def pair_interactions(sizes: Sizes, codes: Codes) -> Array:
    """Those of the co-occurrence table of each two sets, end to end."""
    if len(sizes) < 2 or codes.shape[1] * sum(sizes) > _FEW_USES:
        pairs = co_occurrence_counts(sizes, codes, np.ones(codes.shape[1]))
        tables = [interactions(table).ravel() for _, _, table in pair_tables(sizes, pairs)]
        return np.concatenate([np.zeros(0), *tables])
    sets, index, places = _lines(sizes)
    centred = (codes[sets] == index[:, None]) - 1 / np.array(sizes)[sets, None]
    return (centred @ centred.T).ravel()[places]


@lru_cache(maxsize=4)
def _lines(sizes: Sizes) -> tuple[Array, Array, Array]:
    """Each protocentroid's set and index, and where the pairs lie in the table of all of them."""
    sets, lines = np.repeat(np.arange(len(sizes)), sizes), sum(sizes)
    table = np.arange(lines**2).reshape(lines, lines)
    blocks = [table[sets == s][:, sets == t].ravel() for s, t in combinations(range(len(sizes)), 2)]
    return sets, np.concatenate(list(map(np.arange, sizes))), np.concatenate(blocks)


def n_protocentroid_pairs(sizes: Sizes) -> int:
    return sum(a * b for a, b in combinations(sizes, 2))


def pair_matrix(sizes: Sizes, pairs: Array) -> Array:
    """`co_occurrence_counts` as a symmetric matrix over the stacked protocentroids."""
    matrix = np.zeros((sum(sizes), sum(sizes)))
    for first, second, table in pair_tables(sizes, pairs):
        matrix[first, second] = table
        matrix[second, first] = table.T
    return matrix


class RowSums:
    """Each protocentroid's sum of rows, kept up by touching only the rows that changed cell."""

    def __init__(self, rows: Rows, lines: int, weights: Array | None = None) -> None:
        self.rows = rows
        self.weights = rows.weights if weights is None else weights
        self.sums = np.zeros((lines, rows.features))
        self._held: Codes | None = None

    def update(self, lines: Codes) -> None:
        rows, held, self._held = self.rows, self._held, lines
        if held is not None:
            moved = changed_rows(held, lines)
            if len(moved) < rows.count / 2 and not self._swamps(moved):
                return rows.transfer_between_sums(
                    self.sums, self.weights, moved, held[:, moved], lines[:, moved]
                )
            self.sums[:] = 0
        rows.transfer_between_sums(
            self.sums,
            self.weights,
            np.arange(rows.count),
            np.full(lines.shape, -1, np.int32),
            lines,
        )

    def means(self, lines: Array) -> tuple[Array, Array]:
        """With one line for each row: each line's mean and weight. An empty one is the origin."""
        self.update(lines.astype(np.int32)[None])
        weights = np.bincount(lines, self.weights, len(self.sums))
        means = self.sums / np.where(weights > 0, weights, 1)[:, None]
        means += self.rows.origin
        return means, weights

    def _swamps(self, moved: Array) -> bool:
        """Taking a huge row out of a sum would leave its rounding error behind."""
        return self._huge is not None and bool(self._huge[moved].any())

    @cached_property
    def _huge(self) -> Array | None:
        sizes = self.rows.radii * self.weights
        huge = sizes > 1e6 * median_point(sizes[:: max(1, len(sizes) // 15)])
        return huge if huge.any() else None

    def cluster_sums(self, model: Model, codes: Codes, counts: Array | None = None) -> ClusterSums:
        self.update(protocentroid_indices(model, codes))
        if counts is None:
            counts = protocentroid_counts(model.sizes, codes, self.weights)
        pairs = co_occurrence_counts(model.sizes, codes, self.weights)
        if len(model.sizes) == 1:
            explained = counts[:, None] * (model.vectors - self.rows.origin)
        else:
            centre, vectors = model.centre_and_deviations()
            vectors[model.set_slice(0)] += centre - self.rows.origin
            shared = pair_matrix(model.sizes, pairs)
            shared.flat[:: len(shared) + 1] = counts
            explained = shared @ vectors
        residuals = np.subtract(self.sums, explained, out=explained)
        if not counts.all():
            residuals[counts == 0] = 0
        return ClusterSums(residuals, counts, pairs)
