"""Assignment when the cells are too many to list, as additive quantisers do it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.kernels import approximate
from fedkr.core.search.threads import run_spans_in_threads, take_over_blas_threads

BEAM_WIDTH = 32
_STEP = 128  # rows


class SearchableRows(Protocol):
    """What these searches use of `Rows`."""

    count: int

    def take(self, which: slice) -> Array: ...

    def product_function(
        self, centre: Array, vectors: Array, factor: float
    ) -> Callable[[slice], Array]: ...


@take_over_blas_threads()
def search_approximately(rows: SearchableRows, model: Model) -> Codes:
    if not model.is_product:
        return beam_search(rows, model, BEAM_WIDTH)
    _descend(rows, model, found := np.zeros((rows.count, len(model.sizes)), np.int32))
    return np.ascontiguousarray(found.T)


@take_over_blas_threads()
def beam_search(rows: SearchableRows, model: Model, width: int) -> Codes:
    """By a beam of so many paths."""
    centre, vectors = model.centre_and_deviations()
    unit = float(np.abs(vectors).max()) or 1.0
    vectors = (vectors / unit).astype(np.float32)
    pairs, squares = vectors @ vectors.T, np.einsum("ij,ij->i", vectors, vectors)
    pairs *= 2
    for which in range(len(model.sizes)):
        pairs[model.set_slice(which), model.set_slice(which)] = 0
    # The sets that explain most go first, so that the beam drops few good paths.
    order = np.argsort(-model.set_means(squares), kind="stable")
    found = np.zeros((rows.count, len(order)), np.int32)
    products = rows.product_function(centre, vectors, -2 / unit)

    def task(first: int, stop: int) -> None:
        alone = products(slice(first, stop))
        alone += squares
        approximate.beam_search_sum(alone, pairs, model.offsets, order, width, found[first:stop])

    run_spans_in_threads(task, rows.count, _STEP, rows.count * width * pairs.size)
    return np.ascontiguousarray(found.T)


def _descend(rows: SearchableRows, model: Model, found: Codes) -> None:
    means = model.set_means(model.vectors)

    def task(start: int, stop: int) -> None:
        tile = rows.take(slice(start, stop))
        approximate.coordinate_descent_product(
            tile, model.vectors, means, model.offsets, found[start:stop]
        )

    run_spans_in_threads(task, len(found), _STEP, len(found) * 16 * model.vectors.size)
