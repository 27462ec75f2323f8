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
from fedkr.core.rows import Rows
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
    slack: tuple[float, float]  # float32 can err by slack[0] * ‖row‖ + slack[1]


@lru_cache(maxsize=64)
def halves(sizes: Sizes) -> tuple[Array, Array]:
    """Split the sets into heads and tails, about as many of each."""
    cut = min(
        range(1, len(sizes) + 1), key=lambda c: math.prod(sizes[:c]) + math.prod(sizes[c:])
    )
    offsets = set_offsets(sizes)[:-1, None]

    def listed(part: slice) -> Array:
        shape = (len(sizes[part]), math.prod(sizes[part]))
        return np.indices(sizes[part], np.int32).reshape(shape) + offsets[part]

    return listed(slice(cut)), listed(slice(cut, None))


def plan_search(model: Model, origin: Array, unit: float) -> Plan:
    """For a sum model, and rows that are given about `origin` in units of `unit`."""
    centre, vectors = model.centred()
    centre, vectors = (centre - origin) / unit, vectors / unit
    heads, tails = halves(model.sizes)
    left, right = vectors[heads].sum(axis=0), vectors[tails].sum(axis=0)
    left_squares, right_squares = (left * left).sum(axis=1), (right * right).sum(axis=1)
    table = 2 * (left @ right.T)
    table += (left_squares + 2 * (left @ centre))[:, None] + right_squares + 2 * (right @ centre)
    reach = len(model.sizes) * math.sqrt((vectors * vectors).sum(axis=1).max())
    largest = float(np.abs(table).max())
    shrink = 1 / max(largest, reach, 1e-300)  # keeps any model within float32's range
    # Rounding errors of a dot product add up like a random walk, far under this bound.
    per_length = 4 * _EPSILON * (math.sqrt(model.features) + 4) * reach * shrink
    slack = (per_length, 4 * _EPSILON * largest * shrink + 1e-30)
    return Plan(-2 * shrink * vectors, heads, tails, shrink * table, slack)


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
