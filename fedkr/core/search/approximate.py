"""Assignment when the cells are too many to list, as additive quantisers do it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.kernels import approximate
from fedkr.core.search.threads import for_spans, own_threads

BEAM_WIDTH = 32
_STEP = 128  # rows


class Searched(Protocol):
    """What these searches use of `Rows`."""

    count: int

    def take(self, which: slice) -> Array: ...

    def multiplier(
        self, centre: Array, vectors: Array, factor: float
    ) -> Callable[[slice], Array]: ...


@own_threads()
def search_approximately(rows: Searched, model: Model) -> Codes:
    if not model.multiplies:
        return search_sum(rows, model, BEAM_WIDTH)
    _descend(rows, model, found := np.zeros((rows.count, len(model.sizes)), np.int32))
    return np.ascontiguousarray(found.T)


@own_threads()
def search_sum(rows: Searched, model: Model, width: int) -> Codes:
    """By a beam of so many paths."""
    centre, vectors = model.centred()
    unit = float(np.abs(vectors).max()) or 1.0
    vectors = (vectors / unit).astype(np.float32)
    pairs, squares = vectors @ vectors.T, np.einsum("ij,ij->i", vectors, vectors)
    pairs *= 2
    for which in range(len(model.sizes)):
        pairs[model.span(which), model.span(which)] = 0
    # The sets that explain most go first, so that the beam drops few good paths.
    order = np.argsort(-model.set_means(squares), kind="stable")
    found = np.zeros((rows.count, len(order)), np.int32)
    products = rows.multiplier(centre, vectors, -2 / unit)

    def task(first: int, stop: int) -> None:
        alone = products(slice(first, stop))
        alone += squares
        approximate.beam(alone, pairs, model.offsets, order, width, found[first:stop])

    for_spans(task, rows.count, _STEP, rows.count * width * pairs.size)
    return np.ascontiguousarray(found.T)


def _descend(rows: Searched, model: Model, found: Codes) -> None:
    means = model.set_means(model.vectors)

    def task(start: int, stop: int) -> None:
        tile = rows.take(slice(start, stop))
        approximate.coordinates(tile, model.vectors, means, model.offsets, found[start:stop])

    for_spans(task, len(found), _STEP, len(found) * 16 * model.vectors.size)
