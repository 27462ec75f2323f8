"""The back end for sparse rows, whose time and memory follow the stored values.

A scaled row is a sparse one plus the `origin`, which goes into the model instead.
"""

from functools import cached_property
from itertools import product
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

_STEP = 2048  # rows


class SparseRows(NumpyRows):
    """What only a product needs is inherited, and makes a few rows dense at a time."""

    rows_at_once = 2**15

    def __init__(
        self,
        raw: Any,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> None:
        super().__init__(np.zeros((0, raw.shape[1])), None, shift, scale)
        self.raw, self.count, stored = raw, len(raw), raw.csr
        self.weights = np.ones(self.count) if weights is None else np.array(weights, np.float64)
        self.origin = -self.shift * self.inverse_scale
        values = (
            stored.data
            if (self.inverse_scale == 1).all()
            else stored.data * self.inverse_scale[stored.indices]
        )
        self._csr = csr_array((values, stored.indices, stored.indptr), stored.shape)
        self._parts = values, self._csr.indices, self._csr.indptr

    @property
    def stored_values_per_row(self) -> int:
        return int(self._csr.nnz // max(self.count, 1)) + 1

    def on_same_back_end(
        self,
        raw: Array,
        weights: Array | None = None,
        shift: Array | float = 0.0,
        scale: Array | float = 1.0,
    ) -> Rows:
        return (SparseRows if is_sparse(raw) else CpuRows)(raw, weights, shift, scale)

    def take(self, which: Array | slice) -> Array:
        return cast(Array, self._csr[which].toarray() + self.origin)

    def take_normalised(self, which: Array | slice) -> Any:
        some = self._csr[which] * (1 / self.max_radius)
        mean = ((self.mean - self.origin) / self.max_radius).astype(np.float32)
        ones = aslinearoperator(np.ones((some.shape[0], 1), np.float32))
        return aslinearoperator(some.astype(np.float32)) - ones @ aslinearoperator(mean[None])

    def product_function(self, centre: Array, vectors: Array, factor: float) -> Any:
        turned = np.ascontiguousarray(vectors.T, np.float64)
        offsets = (self.origin - centre) @ turned
        return lambda span: ((self._csr[span] @ turned + offsets) * factor).astype(np.float32)

    @cached_property
    def mean(self) -> Array:
        return cast(Array, self.origin + self.weights @ self._csr / self.weights.sum())

    def search_exactly(self, model: Model) -> Codes:
        return search_blocks(self, model, self._nearest)

    def _nearest(self, model: Model) -> Array:
        vectors, (heads, tails) = self._about_origin(model), heads_and_tails(model.sizes)
        if len(model.sizes) == 1:
            table = np.einsum("ij,ij->i", vectors, vectors)[:, None]
        else:
            products = vectors @ vectors.T
            across = sum(products[np.ix_(a, b)] for a, b in product(heads, tails))
            table = 2 * across + _squares(products, heads)[:, None] + _squares(products, tails)
        factors, cells = np.multiply(vectors.T, -2, order="C"), np.empty(self.count, np.int64)

        def task(start: int, stop: int) -> None:
            sparse.nearest(self._parts, factors, heads, tails, table, start, cells[start:stop])

        run_spans_in_threads(
            task, self.count, _STEP, self._csr.nnz * len(vectors) + self.count * model.cells
        )
        return cells

    def distances(self, model: Model, codes: Codes) -> Array:
        if model.is_product:
            return super().distances(model, codes)
        vectors, lines = self._about_origin(model), protocentroid_indices(model, codes)
        if len(model.sizes) == 1:
            found = np.einsum("ij,ij->i", vectors, vectors)[lines[0]]
        else:
            found = _squares(vectors @ vectors.T, lines)
        sparse.distances(self._parts, vectors, lines, found)
        return found

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        if model.is_product:
            return super().residual_sums(model, codes, weights)
        lines, sums = protocentroid_indices(model, codes), np.zeros(model.vectors.shape)
        self.transfer_between_sums(
            sums, weights, np.arange(self.count), np.full_like(lines, -1), lines
        )
        starts = np.arange(self.count + 1) * len(lines)
        uses = csr_array((np.ones(lines.size), lines.T.ravel(), starts), (self.count, len(sums)))
        sums -= (uses.T @ (uses * weights[:, None])) @ self._about_origin(model)
        return sums, self.distances(model, codes)

    def transfer_between_sums(
        self, sums: Array, weights: Array, which: Array, old: Codes, new: Codes
    ) -> None:
        old, new = np.ascontiguousarray(old), np.ascontiguousarray(new)
        sparse.move_rows(self._parts, weights, which, old, new, sums)

    def _about_origin(self, model: Model) -> Array:
        """The protocentroids, with all that the centroids share in the first set."""
        vectors = model.vectors if len(model.sizes) == 1 else model.in_standard_form().vectors
        if self.origin.any():
            vectors = vectors.copy()
            vectors[model.set_slice(0)] -= self.origin
        return np.ascontiguousarray(vectors)


def _squares(products: Array, lines: Array) -> Array:
    """Of the sum of the protocentroids in each column of `lines`, from each two's `products`."""
    return sum((products[a, b] for a, b in product(lines, lines)), np.zeros(lines.shape[1]))
