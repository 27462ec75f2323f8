"""Rows that are mostly zeros, in the place of an array of rows × features."""

from dataclasses import dataclass
from typing import Any, NoReturn, TypeGuard, cast

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """It has the little of an array's interface that tables need, and never turns into one."""

    csr: Any  # scipy's csr_array of float64, without duplicates
    ndim, dtype, itemsize = 2, np.dtype(np.float64), 8

    @property
    def shape(self) -> tuple[int, int]:
        return cast(tuple[int, int], self.csr.shape)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts)

    @property
    def _parts(self) -> tuple[Array, Array, Array]:
        return self.csr.data, self.csr.indices, self.csr.indptr

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: Any) -> "SparseMatrix":
        """Some rows, or with `[:, columns]` some columns."""
        return SparseMatrix(self.csr[which])

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise FedkrError(
            "These rows are sparse, and that needs dense ones. Make them dense first, or keep to "
            "k-means and Khatri-Rao sums."
        )

    def min(self, initial: float = 0) -> float:
        return float(self.csr.data.min(initial=initial))

    def max(self, initial: float = 0) -> float:
        return float(self.csr.data.max(initial=initial))

    def tobytes(self) -> bytes:
        data, *places = self._parts
        return data.tobytes() + b"".join(own.astype(np.int64).tobytes() for own in places)

    def with_values(self, data: Array) -> Array:
        """The same stored places."""
        return as_sparse(type(self.csr)((data, *self._parts[1:]), self.shape))

    def row_hashes(self) -> Array:
        """Equal for equal rows."""
        factors = np.random.default_rng(0).integers(2**63, size=self.shape[1], dtype=np.uint64)
        bits, hashes = self.csr.data.view(np.uint64), np.zeros(len(self), np.uint64)
        mixed = (bits ^ (bits >> 29) ^ (bits >> 52)) * (2 * factors + 1)[self.csr.indices]
        np.add.at(hashes, self.row_indices(), mixed ^ (mixed >> 32))
        return hashes

    def row_indices(self) -> Array:
        """For each stored value."""
        return np.repeat(np.arange(len(self)), np.diff(self.csr.indptr))


def is_sparse(x: object) -> TypeGuard[SparseMatrix]:
    return isinstance(x, SparseMatrix)


def is_scipy_sparse(x: object) -> bool:
    """Without loading scipy.sparse, which is slow."""
    return hasattr(x, "tocsr") and hasattr(x, "nnz")


def as_sparse(matrix: Any) -> Array:
    """From any of scipy's kinds, which stays as it is. It is typed as the array it stands for."""
    from scipy.sparse import csr_array

    csr = csr_array(matrix, dtype=np.float64)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return cast(Array, SparseMatrix(csr))


def stack_rows(parts: list[Array]) -> Array:
    """Rows under rows. They are sparse if any part is."""
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts)
    from scipy.sparse import csr_array, vstack

    return as_sparse(vstack([own.csr if is_sparse(own) else csr_array(own) for own in parts]))
