"""Assign rows when the cells are too many to list, as additive quantisers do it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.kernels import approximate
from fedkr.core.search.threads import run_spans_in_threads, take_over_blas_threads

BEAM_WIDTH = 32  # paths that a sum's search keeps for each row; wider is more exact, and slower
_SPAN_ROWS = 128  # rows that a thread takes at a time; fewer share out better, with more calls
_DESCENT_WORK = (
    16  # a guess at a row's multiplications for each value of a product, to plan threads
)


class SearchableRows(Protocol):
    """The approximate searches use only this much of `Rows`."""

    count: int

    def take(self, selection: slice) -> Array:
        """Return a span of the rows, scaled, in float64."""

    def product_function(
        self, centre: Array, vectors: Array, factor: float
    ) -> Callable[[slice], Array]:
        """Return a function that computes factor * (rows - centre) @ vectors.T for a span."""


@take_over_blas_threads()
def search_approximately(rows: SearchableRows, model: Model) -> Codes:
    """Return the codes of a near cell for each row, with shape (n_sets, n_rows).

    A sum is searched by a beam, and a product by coordinate descent.
    """
    if model.is_product:
        return _coordinate_descent(rows, model)
    return beam_search(rows, model, BEAM_WIDTH)


@take_over_blas_threads()
def beam_search(rows: SearchableRows, model: Model, width: int) -> Codes:
    """Search a sum by a beam of `width` paths, and return codes of shape (n_sets, n_rows)."""
    centre, deviations = model.centre_and_deviations()
    unit = float(np.abs(deviations).max()) or 1.0
    deviations = (deviations / unit).astype(np.float32)
    squared_norms = np.einsum("ij,ij->i", deviations, deviations)
    pair_terms = deviations @ deviations.T
    pair_terms *= 2
    for set_index in range(len(model.sizes)):
        in_set = model.set_slice(set_index)
        pair_terms[in_set, in_set] = 0

    # The sets that explain most go first, so that the beam drops few good paths.
    set_order = np.argsort(-model.set_means(squared_norms), kind="stable")
    codes_by_row = np.zeros((rows.count, len(set_order)), np.int32)
    dot_products = rows.product_function(centre, deviations, -2 / unit)

    def search_span(start: int, stop: int) -> None:
        single_terms = dot_products(slice(start, stop))
        single_terms += squared_norms
        approximate.beam_search_sum(
            single_terms, pair_terms, model.offsets, set_order, width, codes_by_row[start:stop]
        )

    work = rows.count * width * pair_terms.size
    run_spans_in_threads(search_span, rows.count, _SPAN_ROWS, work)
    return np.ascontiguousarray(codes_by_row.T)


def _coordinate_descent(rows: SearchableRows, model: Model) -> Codes:
    """Search a product one set at a time, and return codes of shape (n_sets, n_rows)."""
    codes_by_row = np.zeros((rows.count, len(model.sizes)), np.int32)
    set_means = model.set_means(model.vectors)

    def search_span(start: int, stop: int) -> None:
        x = rows.take(slice(start, stop))
        approximate.coordinate_descent_product(
            x, model.vectors, set_means, model.offsets, codes_by_row[start:stop]
        )

    work = len(codes_by_row) * _DESCENT_WORK * model.vectors.size
    run_spans_in_threads(search_span, len(codes_by_row), _SPAN_ROWS, work)
    return np.ascontiguousarray(codes_by_row.T)
