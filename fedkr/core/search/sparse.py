"""Implement `Rows` for a sparse matrix, in time and memory that follow its stored values.

A scaling's shift would fill in the zeros. So a scaled row is taken as a sparse one plus the
`origin`, and the origin is subtracted from the model instead.
"""

import itertools
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.blocks import heads_and_tails, search_blocks
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.kernels import sparse
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.search.threads import run_spans_in_threads
from fedkr.core.sparse_matrix import is_sparse

_SPAN_ROWS = 2048  # rows that a thread takes at a time; fewer share out better, with more calls


class SparseRows(NumpyRows):
    """These rows stay sparse for a search, and for a sum's distances and updates.

    What only a product needs is inherited, and makes a few rows dense at a time.
    """

    rows_at_once = 2**15  # whatever the features, since `take_normalised` makes no row dense

    def __init__(
        self,
        raw: Any,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> None:
        super().__init__(np.zeros((0, raw.shape[1])), None, shift, scale)
        self.raw = raw
        self.count = len(raw)
        self.weights = np.ones(self.count) if weights is None else np.array(weights, np.float64)
        self.origin = -self.shift * self.inverse_scale

        raw_csr = raw.csr
        if (self.inverse_scale == 1).all():
            values = raw_csr.data
        else:
            values = raw_csr.data * self.inverse_scale[raw_csr.indices]
        # The scaled rows less the origin: for scipy, and taken apart for the kernels.
        self._csr = csr_array((values, raw_csr.indices, raw_csr.indptr), raw_csr.shape)
        self._csr_parts = (values, self._csr.indices, self._csr.indptr)

    @property
    def stored_values_per_row(self) -> int:
        """Return the next whole number above the mean count of a row's stored values."""
        return int(self._csr.nnz // max(self.count, 1)) + 1

    def on_same_back_end(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> Rows:
        """Wrap other data in this back end if it is sparse, and otherwise in the CPU's."""
        rows_class = SparseRows if is_sparse(raw) else CpuRows
        return rows_class(raw, weights, shift, scale)

    def take(self, selection: Array | slice) -> Array:
        """Return some of the rows, scaled, as a dense array."""
        return cast(Array, self._csr[selection].toarray() + self.origin)

    def take_normalised(self, selection: Array | slice) -> Any:
        """Return some rows less the `mean` and over `max_radius`, as a linear operator."""
        selected = self._csr[selection] * (1 / self.max_radius)
        mean = ((self.mean - self.origin) / self.max_radius).astype(np.float32)
        ones = aslinearoperator(np.ones((selected.shape[0], 1), np.float32))
        mean_in_each_row = ones @ aslinearoperator(mean[None])
        return aslinearoperator(selected.astype(np.float32)) - mean_in_each_row

    def product_function(self, centre: Array, vectors: Array, factor: float) -> Any:
        """Return a function that computes factor * (rows - centre) @ vectors.T for a span."""
        transposed = np.ascontiguousarray(vectors.T, np.float64)
        origin_products = (self.origin - centre) @ transposed

        def dot_products(span: slice) -> Array:
            return ((self._csr[span] @ transposed + origin_products) * factor).astype(np.float32)

        return dot_products

    @cached_property
    def mean(self) -> Array:
        """Return the weighted mean of the rows, with shape (n_features,)."""
        return cast(Array, self.origin + self.weights @ self._csr / self.weights.sum())

    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of each row's nearest cell, by scoring every cell in float64."""
        return search_blocks(self, model, self._nearest_cells)

    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each row's squared distance to the centroid of its cell."""
        if model.is_product:
            return super().distances(model, codes)
        vectors = self._vectors_less_origin(model)
        stacked_codes = protocentroid_indices(model, codes)
        # The kernel starts from the squared length of each row's centroid.
        if len(model.sizes) == 1:
            distances = np.einsum("ij,ij->i", vectors, vectors)[stacked_codes[0]]
        else:
            distances = _squared_norms_of_sums(vectors @ vectors.T, stacked_codes)
        sparse.distances(self._csr_parts, vectors, stacked_codes, distances)
        return distances

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        """Return each protocentroid's weighted sum of residuals, and the rows' `distances`.

        Residuals are dense. So for a sum, the rows and their centroids are added up apart.
        """
        if model.is_product:
            return super().residual_sums(model, codes, weights)
        stacked_codes = protocentroid_indices(model, codes)
        sums = np.zeros(model.vectors.shape)
        no_groups = np.full_like(stacked_codes, -1)
        self.transfer_between_sums(sums, weights, np.arange(self.count), no_groups, stacked_codes)

        row_starts = np.arange(self.count + 1) * len(stacked_codes)
        ones = np.ones(stacked_codes.size)
        design = csr_array((ones, stacked_codes.T.ravel(), row_starts), (self.count, len(sums)))
        pair_weights = design.T @ (design * weights[:, None])  # of each two protocentroids' rows
        sums -= pair_weights @ self._vectors_less_origin(model)
        return sums, self.distances(model, codes)

    def transfer_between_sums(
        self, sums: Array, weights: Array, row_indices: Array, old_groups: Array, new_groups: Array
    ) -> None:
        """Take some rows out of their old groups' sums and into their new groups', in place."""
        old_groups = np.ascontiguousarray(old_groups)
        new_groups = np.ascontiguousarray(new_groups)
        sparse.move_rows(self._csr_parts, weights, row_indices, old_groups, new_groups, sums)

    def _nearest_cells(self, model: Model) -> Array:
        """Return the number of each row's nearest cell in a sum model; see blocks.py."""
        vectors = self._vectors_less_origin(model)
        heads, tails = heads_and_tails(model.sizes)
        # The table has each centroid's squared length, with shape (n_heads, n_tails).
        if len(model.sizes) == 1:
            table = np.einsum("ij,ij->i", vectors, vectors)[:, None]
        else:
            gram = vectors @ vectors.T
            set_pairs = itertools.product(heads, tails)
            cross_terms = sum(gram[np.ix_(head_set, tail_set)] for head_set, tail_set in set_pairs)
            head_squares = _squared_norms_of_sums(gram, heads)
            tail_squares = _squared_norms_of_sums(gram, tails)
            table = 2 * cross_terms + head_squares[:, None] + tail_squares
        factors = np.multiply(vectors.T, -2, order="C")
        cells = np.empty(self.count, np.int64)

        def search_span(start: int, stop: int) -> None:
            sparse.nearest(self._csr_parts, factors, heads, tails, table, start, cells[start:stop])

        work = self._csr.nnz * len(vectors) + self.count * model.cells
        run_spans_in_threads(search_span, self.count, _SPAN_ROWS, work)
        return cells

    def _vectors_less_origin(self, model: Model) -> Array:
        """Return protocentroids whose sums are the centroids less the origin.

        All that the centroids share is in the first set.
        """
        vectors = model.vectors if len(model.sizes) == 1 else model.in_standard_form().vectors
        if self.origin.any():
            vectors = vectors.copy()
            vectors[model.set_slice(0)] -= self.origin
        return np.ascontiguousarray(vectors)


def _squared_norms_of_sums(gram: Array, combinations: Array) -> Array:
    """Return the squared length of the sum of the protocentroids in each column of `combinations`.

    `gram` has the dot product of each two protocentroids.
    """
    set_pairs = itertools.product(combinations, combinations)
    terms = (gram[first, second] for first, second in set_pairs)
    return sum(terms, np.zeros(combinations.shape[1]))
