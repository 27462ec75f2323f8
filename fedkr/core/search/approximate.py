"""Assignment when the cells are too many to list, as additive quantisers do it."""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.kernels import approximate
from fedkr.core.search.threads import for_spans, own_threads

BEAM_WIDTH = 32
_STEP = 128  # rows
Take = Callable[[slice], Array]  # gives a span of the scaled rows


@own_threads()
def search_approximately(take: Take, count: int, model: Model) -> Codes:
    found = np.zeros((count, len(model.sizes)), np.int32)
    (_descend if model.multiplies else _beam)(take, model, found)
    return np.ascontiguousarray(found.T)


def _beam(take: Take, model: Model, found: Codes) -> None:
    centre, vectors = model.centred()
    unit = float(np.abs(vectors).max()) or 1.0
    vectors = vectors / unit
    pairs = (2 * vectors @ vectors.T).astype(np.float32)
    squares = (vectors**2).sum(axis=1)
    for which in range(len(model.sizes)):
        pairs[model.span(which), model.span(which)] = 0
    # The sets that explain most go first, so that the beam drops few good paths.
    order = np.argsort(-model.set_means(squares), kind="stable")

    def task(start: int, stop: int) -> None:
        tile = (take(slice(start, stop)) - centre) / unit
        alone = (squares - 2 * tile @ vectors.T).astype(np.float32)
        approximate.beam(alone, pairs, model.offsets, order, BEAM_WIDTH, found[start:stop])

    for_spans(task, len(found), _STEP, len(found) * BEAM_WIDTH * pairs.size)


def _descend(take: Take, model: Model, found: Codes) -> None:
    means = model.set_means(model.vectors)

    def task(start: int, stop: int) -> None:
        tile = take(slice(start, stop))
        approximate.coordinates(tile, model.vectors, means, model.offsets, found[start:stop])

    for_spans(task, len(found), _STEP, len(found) * 16 * model.vectors.size)
