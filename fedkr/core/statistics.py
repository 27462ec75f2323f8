"""What an update needs to know about assigned rows. All of it adds up over clients."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np

from fedkr.core.model import Array, Codes, Model, set_offsets
from fedkr.core.search.rows import Rows, members, middle
from fedkr.limits import Sizes

_FEW_USES = 2**15  # up to here, one product of small matrices is quicker than a table for each pair


@dataclass
class SumStatistics:
    residuals: Array  # for each protocentroid, the sum of its rows less their centroids
    counts: Array  # for each protocentroid, the weight of its rows
    pairs: Array  # for each two protocentroids of different sets, the weight that they share


def count_rows(sizes: Sizes, codes: Codes, weights: Array | None = None) -> Array:
    """The weight, or number, of the rows that use each protocentroid."""
    parts = [np.bincount(codes[which], weights, size) for which, size in enumerate(sizes)]
    return np.concatenate(parts)


def changed_rows(old: Codes, new: Codes) -> Array:
    differs = old[0] != new[0]
    for which in range(1, len(old)):
        differs |= old[which] != new[which]
    return differs.nonzero()[0]


def pair_tables(sizes: Sizes, codes: Codes, weights: Array | None = None) -> list[Array]:
    """The co-occurrence table of each two sets."""
    return [
        np.bincount(codes[s] * b + codes[t], weights, a * b).reshape(a, b)
        for (s, a), (t, b) in combinations(enumerate(sizes), 2)
    ]


def count_pairs(sizes: Sizes, codes: Codes, weights: Array) -> Array:
    """`pair_tables`, flattened and joined."""
    tables = [table.ravel() for table in pair_tables(sizes, codes, weights)]
    return np.concatenate(tables) if tables else np.zeros(0)


def interactions(table: Array) -> Array:
    """A table less what its margins explain."""
    return table - table.mean(axis=0) - table.mean(axis=1)[:, None] + table.mean()


def pair_interactions(sizes: Sizes, codes: Codes) -> Array:
    """Those of the co-occurrence table of each two sets, end to end."""
    if len(sizes) < 2 or codes.shape[1] * sum(sizes) > _FEW_USES:
        tables = [interactions(table).ravel() for table in pair_tables(sizes, codes)]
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


def pair_count(sizes: Sizes) -> int:
    return sum(a * b for a, b in combinations(sizes, 2))


def pair_matrix(sizes: Sizes, pairs: Array) -> Array:
    """`count_pairs` as a symmetric matrix over the stacked protocentroids."""
    edges = set_offsets(sizes).tolist()
    matrix, at = np.zeros((edges[-1], edges[-1])), 0
    for s, t in combinations(range(len(sizes)), 2):
        own, other = slice(edges[s], edges[s + 1]), slice(edges[t], edges[t + 1])
        matrix[own, other] = table = pairs[at : at + sizes[s] * sizes[t]].reshape(sizes[s], -1)
        matrix[other, own], at = table.T, at + table.size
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
                return rows.move(self.sums, self.weights, moved, held[:, moved], lines[:, moved])
            self.sums[:] = 0
        rows.move(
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
        huge = sizes > 1e6 * middle(sizes[:: max(1, len(sizes) // 15)])
        return huge if huge.any() else None

    def statistics(self, model: Model, codes: Codes, counts: Array | None = None) -> SumStatistics:
        self.update(members(model, codes))
        if counts is None:
            counts = count_rows(model.sizes, codes, self.weights)
        pairs = count_pairs(model.sizes, codes, self.weights)
        if len(model.sizes) == 1:
            explained = counts[:, None] * (model.vectors - self.rows.origin)
        else:
            centre, vectors = model.centred()
            vectors[model.span(0)] += centre - self.rows.origin
            shared = pair_matrix(model.sizes, pairs)
            shared.flat[:: len(shared) + 1] = counts
            explained = shared @ vectors
        residuals = np.subtract(self.sums, explained, out=explained)
        if not counts.all():
            residuals[counts == 0] = 0
        return SumStatistics(residuals, counts, pairs)
