"""Lay out any model's cells as sums, which is what the back ends search.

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

_BLOCK_CENTROIDS = 2048  # larger takes more memory, and fewer passes over the rows


def search_blocks(rows: Rows, model: Model, nearest_cells: Callable[[Model], Array]) -> Codes:
    """Return the codes of each row's nearest cell in any model, with shape (n_sets, n_rows).

    `nearest_cells` gives the number of each row's cell in a sum that can be searched at once.
    """
    if sum_model := as_one_sum(model):
        return model.codes(nearest_cells(sum_model))

    labels = np.zeros(rows.count, np.int64)
    min_distances = np.full(rows.count, np.inf)
    for first_cell, block in _blocks(model):
        block_labels = nearest_cells(block)
        distances = rows.distances(block, block.codes(block_labels))
        is_nearer = distances < min_distances
        labels[is_nearer] = block_labels[is_nearer] + first_cell
        min_distances[is_nearer] = distances[is_nearer]
    return model.codes(labels)


def as_one_sum(model: Model) -> Model | None:
    """Return a sum model with the same cells that can be searched at once, if there is one."""
    fits_one_block = model.cells <= _BLOCK_CENTROIDS
    if not model.is_product and (len(model.sizes) > 1 or fits_one_block):
        return model
    if not fits_one_block:
        return None
    _, block = next(_blocks(model))
    return block


@lru_cache(maxsize=64)
def heads_and_tails(sizes: Sizes) -> tuple[Array, Array]:
    """Split a sum's cells into heads and tails, with about as many of each.

    A *head* is one protocentroid from each of the first sets, and a *tail* one from each of the
    rest, so that cell number head * n_tails + tail is their sum. The results have shapes
    (n_head_sets, n_heads) and (n_tail_sets, n_tails), and index the stacked protocentroids. One set
    has a single tail, which is empty.
    """

    def n_heads_and_tails(n_head_sets: int) -> int:
        return math.prod(sizes[:n_head_sets]) + math.prod(sizes[n_head_sets:])

    n_head_sets = min(range(1, len(sizes) + 1), key=n_heads_and_tails)
    offsets = set_offsets(sizes)[:-1, None]

    def combinations(sets: slice) -> Array:
        shape = (len(sizes[sets]), math.prod(sizes[sets]))
        return np.indices(sizes[sets], np.int32).reshape(shape) + offsets[sets]

    return combinations(slice(n_head_sets)), combinations(slice(n_head_sets, None))


def _blocks(model: Model) -> Iterator[tuple[int, Model]]:
    """Yield each block of centroids as a model with one set, after its first cell's number."""
    for first_cell in range(0, model.cells, _BLOCK_CENTROIDS):
        cells = np.arange(first_cell, min(first_cell + _BLOCK_CENTROIDS, model.cells))
        centroids = model.compose(model.codes(cells))
        yield first_cell, Model(centroids, (len(cells),))
