"""The tables that an exact search needs, worked out once for each model.

For the sum, ‖x − a − b‖² = ‖x‖² − 2x·a − 2x·b + ‖a + b‖². So rows are multiplied with the
protocentroids alone, and cells cost one addition each. A product has no such short cut: its
centroids are made a block at a time, and each block is searched as a model with one set.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedkr.core.model import Array, Codes, Model, set_offsets
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

_BLOCK = 2048  # centroids
_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Plan:
    """Scores are squared distances, less a constant for each row, times a constant."""

    factors: Array  # factors @ (rows - origin).T / unit gives each protocentroid's score
    heads: Array  # which protocentroids make up each head, as sets × heads
    tails: Array
    table: Array  # the part of a cell's score that no row changes, as heads × tails
    shrink: float  # the constant factor
    reach: float  # the farthest that a centroid lies from the model's centre
    nearest: float  # with one set the nearest, which bounds how far out a row's rivals lie
    offset: float  # of that centre

    def slack(self, radii: Array, lengths: Array) -> Array:
        """How far float32 can put two scores out, for rows of these radii and lengths.

        A dot product's rounding errors add up like a random walk, far under this bound.
        """
        reach = np.minimum(self.reach, 2 * radii + self.nearest)
        growth = math.sqrt(self.factors.shape[1]) + len(self.heads) + len(self.tails) + 2
        error = reach * (growth * lengths + reach + 2 * self.offset)
        return 4 * _EPSILON * self.shrink * error + 1e-30


@lru_cache(maxsize=64)
def halves(sizes: Sizes) -> tuple[Array, Array]:
    """Split the sets into heads and tails, about as many of each."""
    cut = min(range(1, len(sizes) + 1), key=lambda c: math.prod(sizes[:c]) + math.prod(sizes[c:]))
    offsets = set_offsets(sizes)[:-1, None]

    def listed(part: slice) -> Array:
        shape = (len(sizes[part]), math.prod(sizes[part]))
        return np.indices(sizes[part], np.int32).reshape(shape) + offsets[part]

    return listed(slice(cut)), listed(slice(cut, None))


def plan_search(model: Model, origin: Array, unit: float, centred: bool = True) -> Plan:
    """For a sum model, and rows in units of `unit` that lie around `origin`.

    `centred` says whether the rows will come with the origin subtracted.
    """
    single = len(model.sizes) == 1
    centre, vectors = (origin, model.vectors - origin) if single else model.centred()
    centre, vectors = (centre - origin * centred) / unit, vectors / unit
    heads, tails = halves(model.sizes)
    squares = np.einsum("ij,ij->i", vectors, vectors)
    if single:
        table = (squares + 2 * (vectors @ centre))[:, None]
    else:
        left, right = vectors[heads].sum(axis=0), vectors[tails].sum(axis=0)
        table = (2 * left) @ right.T
        table += np.einsum("ij,ij->i", left, left + 2 * centre)[:, None]
        table += np.einsum("ij,ij->i", right, right + 2 * centre)
    reach, offset = len(model.sizes) * math.sqrt(squares.max()), math.sqrt(centre @ centre)
    shrink = 1 / max(reach * (reach + 2 * offset + 1), 1e-300)  # keeps it in float32's range
    nearest = math.sqrt(squares.min()) if single else math.inf
    return Plan(-2 * shrink * vectors, heads, tails, shrink * table, shrink, reach, nearest, offset)


def search_blocks(rows: Rows, model: Model, nearest: Callable[[Model], Array]) -> Codes:
    """Search any model with `nearest`, which gives each row's cell in a small sum model."""
    if not model.multiplies and (len(model.sizes) > 1 or model.cells <= _BLOCK):
        return model.codes(nearest(model))
    labels, lowest = np.zeros(rows.count, np.int64), np.full(rows.count, np.inf)
    for start, block in _blocks(model):
        found = nearest(block)
        if model.cells <= _BLOCK:
            return model.codes(found)
        distances = rows.distances(block, block.codes(found))
        closer = distances < lowest
        labels[closer], lowest[closer] = found[closer] + start, distances[closer]
    return model.codes(labels)


def _blocks(model: Model) -> Iterator[tuple[int, Model]]:
    for start in range(0, model.cells, _BLOCK):
        cells = np.arange(start, min(start + _BLOCK, model.cells))
        yield start, Model(model.compose(model.codes(cells)), (len(cells),))
