"""Laying out any model's cells as sums, which is what the back ends search.

For the sum, ‖x − a − b‖² = ‖x‖² − 2x·a − 2x·b + ‖a + b‖². So rows are multiplied with the
protocentroids alone, and cells cost one addition each. A product has no such short cut: its
centroids are made a block at a time, and each block is searched as a model with one set.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from fedkr.core.model import Array, Codes, Model, set_offsets
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

_BLOCK = 2048  # centroids


@lru_cache(maxsize=64)
def heads_and_tails(sizes: Sizes) -> tuple[Array, Array]:
    """Split the sets into heads and tails, about as many of each."""
    cut = min(range(1, len(sizes) + 1), key=lambda c: math.prod(sizes[:c]) + math.prod(sizes[c:]))
    offsets = set_offsets(sizes)[:-1, None]

    def listed(part: slice) -> Array:
        shape = (len(sizes[part]), math.prod(sizes[part]))
        return np.indices(sizes[part], np.int32).reshape(shape) + offsets[part]

    return listed(slice(cut)), listed(slice(cut, None))


def as_one_sum(model: Model) -> Model | None:
    """A sum model with the same cells that can be searched at once, if there is one."""
    if not model.is_product and (len(model.sizes) > 1 or model.cells <= _BLOCK):
        return model
    return next(_blocks(model))[1] if model.cells <= _BLOCK else None


def search_blocks(rows: Rows, model: Model, nearest: Callable[[Model], Array]) -> Codes:
    """Search any model with `nearest`, which gives each row's cell in a small sum model."""
    if whole := as_one_sum(model):
        return model.codes(nearest(whole))
    labels, lowest = np.zeros(rows.count, np.int64), np.full(rows.count, np.inf)
    for start, block in _blocks(model):
        found = nearest(block)
        distances = rows.distances(block, block.codes(found))
        closer = distances < lowest
        labels[closer], lowest[closer] = found[closer] + start, distances[closer]
    return model.codes(labels)


def _blocks(model: Model) -> Iterator[tuple[int, Model]]:
    for start in range(0, model.cells, _BLOCK):
        cells = np.arange(start, min(start + _BLOCK, model.cells))
        yield start, Model(model.compose(model.codes(cells)), (len(cells),))
