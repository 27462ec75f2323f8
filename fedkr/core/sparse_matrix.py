"""Hold rows that are mostly zeros, in the place of an array of shape (n_rows, n_features)."""

from dataclasses import dataclass
from typing import Any, NoReturn, TypeGuard, cast

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A sparse matrix has the little of an array's interface that tables need.

    It never turns into a dense array, and raises FedkrError where NumPy would make it one. `csr` is
    SciPy's `csr_array` of float64, without duplicates.
    """

    csr: Any

    ndim = 2
    dtype = np.dtype(np.float64)
    itemsize = 8

    @property
    def shape(self) -> tuple[int, int]:
        """Return (n_rows, n_features)."""
        return cast(tuple[int, int], self.csr.shape)

    @property
    def size(self) -> int:
        """Return the number of values, zeros included."""
        n_rows, n_features = self.shape
        return n_rows * n_features

    @property
    def nbytes(self) -> int:
        """Return the bytes of the stored values and their indices."""
        return self.csr.data.nbytes + self.csr.indices.nbytes + self.csr.indptr.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, selection: Any) -> "SparseMatrix":
        """Pick some rows, or with `[:, columns]` some columns."""
        return SparseMatrix(self.csr[selection])

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise FedkrError(
            "These rows are sparse, and that needs dense ones. Make them dense first, or keep to "
            "k-means and Khatri-Rao sums."
        )

    def min(self, initial: float = 0) -> float:
        """Return the smallest of the stored values and `initial`."""
        return float(self.csr.data.min(initial=initial))

    def max(self, initial: float = 0) -> float:
        """Return the largest of the stored values and `initial`."""
        return float(self.csr.data.max(initial=initial))

    def tobytes(self) -> bytes:
        """Return the stored values and their indices as bytes, whatever the indices' type."""
        indices = self.csr.indices.astype(np.int64).tobytes()
        row_starts = self.csr.indptr.astype(np.int64).tobytes()
        return self.csr.data.tobytes() + indices + row_starts

    def with_values(self, data: Array) -> Array:
        """Return a matrix with other values in the same stored places."""
        csr_class = type(self.csr)
        return as_sparse(csr_class((data, self.csr.indices, self.csr.indptr), self.shape))

    def row_hashes(self) -> Array:
        """Hash each row to a uint64, which is equal for equal rows."""
        draws = np.random.default_rng(0).integers(2**63, size=self.shape[1], dtype=np.uint64)
        odd_factors = 2 * draws + 1
        bits = self.csr.data.view(np.uint64)
        mixed = (bits ^ (bits >> 29) ^ (bits >> 52)) * odd_factors[self.csr.indices]

        hashes = np.zeros(len(self), np.uint64)
        np.add.at(hashes, self.row_indices(), mixed ^ (mixed >> 32))
        return hashes

    def row_indices(self) -> Array:
        """Return the row of each stored value."""
        return np.repeat(np.arange(len(self)), np.diff(self.csr.indptr))


def is_sparse(x: object) -> TypeGuard[SparseMatrix]:
    """Say whether `x` is a `SparseMatrix`. One of SciPy's own is not."""
    return isinstance(x, SparseMatrix)


def is_scipy_sparse(x: object) -> bool:
    """Say whether `x` is one of SciPy's sparse types, without the slow import of scipy.sparse."""
    return hasattr(x, "tocsr") and hasattr(x, "nnz")


def as_sparse(matrix: Any) -> Array:
    """Make a `SparseMatrix` from any of SciPy's sparse types, and leave the original as it is.

    The result is typed as the array that it stands for.
    """
    from scipy.sparse import csr_array

    csr = csr_array(matrix, dtype=np.float64)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return cast(Array, SparseMatrix(csr))


def stack_rows(parts: list[Array]) -> Array:
    """Put the rows of the `parts` under each other. The result is sparse if any part is."""
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts)
    from scipy.sparse import csr_array, vstack

    blocks = [part.csr if is_sparse(part) else csr_array(part) for part in parts]
    return as_sparse(vstack(blocks))
