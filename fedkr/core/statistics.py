"""Sum up what an update needs to know about assigned rows. All of it adds up over sites.

A pair is two protocentroids of different sets. An array over the pairs is flat: for each two sets
in turn, it holds their table of shape (first_size, second_size), row after row.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from fedkr.core.model import Array, Codes, Model, set_offsets
from fedkr.core.search.rows import Rows, median_point, protocentroid_indices, sums_by_group
from fedkr.limits import Sizes

# Up to so many rows times protocentroids, one product of small matrices is quicker than a table
# for each two sets.
_MAX_INDICATOR_VALUES = 2**15
# A row is huge if its weighted radius is so many times the median. Lower sums afresh more often,
# and leaves smaller rounding errors.
_HUGE_ROW_FACTOR = 1e6
# That median is of about so many evenly spaced rows.
_MEDIAN_SAMPLE_ROWS = 15


@dataclass
class ClusterSums:
    """Cluster sums are the statistic of Lloyd's step: the update needs nothing else of the rows.

    `sums` has shape (n_protocentroids, n_features). For each protocentroid it holds the weighted
    sum of its rows less their centroids. For a product it covers only the set that steps next.

    `counts` has shape (n_protocentroids,), and holds the weight of each one's rows.

    `pairs` has shape (n_pairs,), and holds the weight that each two protocentroids share. For a
    product it holds the denominators instead, and is shaped like `sums`.

    Rows with gaps have counts for each column too. `known`, of shape
    (n_protocentroids, n_features), is then the weight of each protocentroid's values in a column,
    and a sum model's `pairs` has shape (n_pairs, n_features).
    """

    sums: Array
    counts: Array
    pairs: Array
    known: Array | None = None

    @classmethod
    def from_rows(
        cls,
        rows: Rows,
        model: Model,
        codes: Codes,
        weights: Array,
        set_index: int | None = None,
        sums: Array | None = None,
    ) -> "ClusterSums":
        """Sum up assigned rows.

        `weights` are shaped like the rows' `value_weights`, and are 0 where a row sits out. A
        product needs the `set_index` of the set that steps. For a sum model, pass the `sums` if
        they are at hand.
        """
        if model.is_product:
            assert set_index is not None
            sums, pairs = rows.product_terms(model, codes, set_index, weights)
        else:
            if sums is None:
                sums, _ = rows.residual_sums(model, codes, weights)
            pairs = co_occurrence_counts(model.sizes, codes, weights)

        if weights.ndim == 1:
            return cls(sums, protocentroid_counts(model.sizes, codes, weights), pairs)
        row_weights = weights.max(axis=1, initial=0)
        counts = protocentroid_counts(model.sizes, codes, row_weights)
        known = protocentroid_counts(model.sizes, codes, weights)
        return cls(sums, counts, pairs, known)

    @classmethod
    def from_total(cls, values: Mapping[str, Any]) -> "ClusterSums":
        """Take the sums from a total's fields, which may lack "pairs" and "known"."""
        pairs = values.get("pairs", np.zeros(0))
        return cls(values["sums"], values["counts"], pairs, values.get("known"))

    def values(self) -> dict[str, Array]:
        """Return the arrays by name, as a total's fields."""
        return {name: array for name, array in vars(self).items() if array is not None}

    @property
    def divisors(self) -> Array:
        """Return the weight of the terms in each of a sum model's `sums`, shaped to divide them."""
        return self.counts[:, None] if self.known is None else self.known

    def by_column(self) -> "ClusterSums":
        """Return the sums with counts for each column, even if these rows have no gaps."""
        if self.known is not None:
            return self
        n_features = self.sums.shape[1]
        pairs = self.pairs
        if pairs.ndim != 2:
            pairs = pairs[:, None].repeat(n_features, axis=1)
        known = self.counts[:, None].repeat(n_features, axis=1)
        return ClusterSums(self.sums, self.counts, pairs, known)

    def after_shift(self, model: Model, shift: Array, set_index: int) -> "ClusterSums":
        """Return the sums as they are once the protocentroids move, if no row changes its cell.

        `shift` is shaped like `model.vectors`. `set_index` is the set that a product's sums cover.
        """
        if model.is_product:
            return replace(self, sums=self.sums - self.pairs * shift[model.set_slice(set_index)])
        from_other_sets = shifts_from_other_sets(model.sizes, self.pairs, shift)
        return replace(self, sums=self.sums - self.divisors * shift - from_other_sets)


class RowSums:
    """Row sums keep each group's sum of rows up to date, and touch only rows that changed group.

    A group is usually a protocentroid, but may be a cell or a piece. `sums` has shape
    (n_groups, n_features), and is of the weighted rows less `rows.origin`.
    """

    def __init__(self, rows: Rows, n_groups: int, weights: Array | None = None) -> None:
        self.rows = rows
        self.weights = rows.weights if weights is None else weights
        self.sums = np.zeros((n_groups, rows.features))
        self._groups: Codes | None = None

    def update(self, groups: Codes) -> None:
        """Bring `sums` up to date for new `groups`, of shape (n_groups_per_row, n_rows)."""
        rows = self.rows
        previous = self._groups
        self._groups = groups

        if previous is not None:
            moved = changed_rows(previous, groups)
            if len(moved) < rows.count / 2 and not self._includes_huge_row(moved):
                rows.transfer_between_sums(
                    self.sums, self.weights, moved, previous[:, moved], groups[:, moved]
                )
                return
            self.sums[:] = 0

        all_rows = np.arange(rows.count)
        no_groups = np.full(groups.shape, -1, np.int32)
        rows.transfer_between_sums(self.sums, self.weights, all_rows, no_groups, groups)

    def means(self, group_of_row: Array) -> tuple[Array, Array]:
        """Return each group's mean and its weight, where each row is in one group.

        An empty group's mean is the origin.
        """
        self.update(group_of_row.astype(np.int32)[None])
        weights = np.bincount(group_of_row, self.weights, len(self.sums))
        means = self.sums / np.where(weights > 0, weights, 1)[:, None]
        means += self.rows.origin
        return means, weights

    def cluster_sums(self, model: Model, codes: Codes, counts: Array | None = None) -> ClusterSums:
        """Compute a sum model's `ClusterSums`, where the groups are its protocentroids.

        `counts` are the `protocentroid_counts` of the codes, if the caller has them at hand.
        """
        self.update(protocentroid_indices(model, codes))
        if counts is None:
            counts = protocentroid_counts(model.sizes, codes, self.weights)
        pairs = co_occurrence_counts(model.sizes, codes, self.weights)

        centroid_sums = self._centroid_sums(model, counts, pairs)
        residuals = np.subtract(self.sums, centroid_sums, out=centroid_sums)
        if not counts.all():
            residuals[counts == 0] = 0
        return ClusterSums(residuals, counts, pairs)

    def _centroid_sums(self, model: Model, counts: Array, pairs: Array) -> Array:
        """Compute what `sums` would be if every row lay at its centroid."""
        if len(model.sizes) == 1:
            return counts[:, None] * (model.vectors - self.rows.origin)
        centre, vectors = model.centre_and_deviations()
        vectors[model.set_slice(0)] += centre - self.rows.origin
        shared_weights = pair_matrix(model.sizes, pairs)
        shared_weights.flat[:: len(shared_weights) + 1] = counts  # the diagonal
        return shared_weights @ vectors

    def _includes_huge_row(self, moved: Array) -> bool:
        """Say whether a huge row has moved. Taking it out would leave its rounding error behind."""
        return self._huge_row_mask is not None and bool(self._huge_row_mask[moved].any())

    @cached_property
    def _huge_row_mask(self) -> Array | None:
        """Return a mask of the huge rows, or None if there are none."""
        magnitudes = self.rows.radii * self.weights
        spacing = max(1, len(magnitudes) // _MEDIAN_SAMPLE_ROWS)
        is_huge = magnitudes > _HUGE_ROW_FACTOR * median_point(magnitudes[::spacing])
        return is_huge if is_huge.any() else None


def changed_rows(old_codes: Codes, new_codes: Codes) -> Array:
    """Return the numbers of the rows whose codes differ in any set."""
    differs = old_codes[0] != new_codes[0]
    for set_index in range(1, len(old_codes)):
        differs |= old_codes[set_index] != new_codes[set_index]
    return differs.nonzero()[0]


def protocentroid_counts(sizes: Sizes, codes: Codes, weights: Array | None = None) -> Array:
    """Return the weight, or the number, of the rows that use each protocentroid.

    The result has shape (n_protocentroids,). With a weight for each value, each column has its own
    count, and the shape is (n_protocentroids, n_features).
    """
    by_set = [_group_weights(codes[index], size, weights) for index, size in enumerate(sizes)]
    return np.concatenate(by_set)


def n_protocentroid_pairs(sizes: Sizes) -> int:
    """Count the pairs of protocentroids of different sets."""
    return sum(first_size * second_size for first_size, second_size in combinations(sizes, 2))


def co_occurrence_counts(sizes: Sizes, codes: Codes, weights: Array) -> Array:
    """Return the weight of the rows that each two protocentroids of different sets share.

    The result has shape (n_pairs,), or with a weight for each value (n_pairs, n_features).
    """
    tables = []
    for (first, first_size), (second, second_size) in combinations(enumerate(sizes), 2):
        pair_of_row = codes[first] * second_size + codes[second]
        tables.append(_group_weights(pair_of_row, first_size * second_size, weights))
    if not tables:
        return np.zeros((0, *weights.shape[1:]))
    return np.concatenate(tables)


def pair_tables(sizes: Sizes, pairs: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Yield each two sets' slices of the protocentroids, and their part of `pairs` as a table."""
    offsets = set_offsets(sizes).tolist()
    start = 0
    for (first, first_size), (second, second_size) in combinations(enumerate(sizes), 2):
        stop = start + first_size * second_size
        table = pairs[start:stop].reshape(first_size, second_size, *pairs.shape[1:])
        first_slice = slice(offsets[first], offsets[first + 1])
        second_slice = slice(offsets[second], offsets[second + 1])
        yield first_slice, second_slice, table
        start = stop


def pair_matrix(sizes: Sizes, pairs: Array) -> Array:
    """Lay `pairs` out as a symmetric matrix over the protocentroids, with 0 within a set."""
    n_protocentroids = sum(sizes)
    matrix = np.zeros((n_protocentroids, n_protocentroids))
    for first, second, table in pair_tables(sizes, pairs):
        matrix[first, second] = table
        matrix[second, first] = table.T
    return matrix


def shifts_from_other_sets(sizes: Sizes, pairs: Array, shift: Array) -> Array:
    """Sum, over each protocentroid's rows, the `shift` of those rows' other protocentroids.

    `shift` and the result have shape (n_protocentroids, n_features).
    """
    sums = np.zeros(shift.shape)
    for first, second, table in pair_tables(sizes, pairs):
        by_feature = np.atleast_3d(table)
        sums[first] += np.einsum("ijf,jf->if", by_feature, shift[second])
        sums[second] += np.einsum("ijf,if->jf", by_feature, shift[first])
    return sums


def interactions(table: Array) -> Array:
    """Return a two-way table less what its margins explain."""
    return table - table.mean(axis=0) - table.mean(axis=1)[:, None] + table.mean()


def pair_interactions(sizes: Sizes, codes: Codes) -> Array:
    """Compute the `interactions` of each two sets' co-occurrence table, of shape (n_pairs,)."""
    n_rows = codes.shape[1]
    if len(sizes) < 2 or n_rows * sum(sizes) > _MAX_INDICATOR_VALUES:
        pairs = co_occurrence_counts(sizes, codes, np.ones(n_rows))
        tables = [interactions(table).ravel() for _, _, table in pair_tables(sizes, pairs)]
        return np.concatenate([np.zeros(0), *tables])

    # Indicators that are centred within their sets give all the tables in one product.
    set_indices, indices_in_set, pair_positions = _protocentroid_layout(sizes)
    indicators = codes[set_indices] == indices_in_set[:, None]
    centred = indicators - 1 / np.array(sizes)[set_indices, None]
    return (centred @ centred.T).ravel()[pair_positions]


@lru_cache(maxsize=4)
def _protocentroid_layout(sizes: Sizes) -> tuple[Array, Array, Array]:
    """Return each protocentroid's set, its index in that set, and each pair's position.

    That position is in the flattened matrix of all protocentroids by all.
    """
    set_indices = np.repeat(np.arange(len(sizes)), sizes)
    indices_in_set = np.concatenate([np.arange(size) for size in sizes])

    n_protocentroids = sum(sizes)
    positions = np.arange(n_protocentroids**2).reshape(n_protocentroids, n_protocentroids)
    blocks = []
    for first, second in combinations(range(len(sizes)), 2):
        block = positions[set_indices == first][:, set_indices == second]
        blocks.append(block.ravel())
    return set_indices, indices_in_set, np.concatenate(blocks)


def _group_weights(group_of_row: Array, n_groups: int, weights: Array | None) -> Array:
    """Add up the weights in each group, column by column if each value has its own."""
    if weights is None or weights.ndim == 1:
        return np.bincount(group_of_row, weights, n_groups)
    return sums_by_group(group_of_row[None], n_groups, weights)
