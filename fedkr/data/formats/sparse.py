"""Sparse matrices in files: MatrixMarket, and the arrays of scipy's .npz."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedkr.core.model import Array
from fedkr.core.sparse import as_sparse, is_scipys
from fedkr.data.reading import Reading, Source
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import MAX_STORED_VALUES, check_table_size
from fedkr.storage.archive import read_npz

SCIPYS_ARRAYS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets")


def read(source: Source, reading: Reading) -> Table:
    from scipy.io import mminfo, mmread

    with damage_named(source.name, "MatrixMarket"):
        rows, columns, entries, layout, *_ = mminfo(source.path)
        check_size(source.name, (rows, columns), entries)
        matrix = mmread(source.path)
        x = checked_matrix(matrix, source.name) if layout == "coordinate" else matrix
    of_cells = b"cellranger" in _first_bytes(source.path) or any(
        Path(source.name).parent.glob("*barcodes.tsv*")
    )
    remark = (
        f"{source.name} seems to be from 10x, with a column for each cell. Its {rows:,} rows are "
        f"clustered; for its {columns:,} columns, pass --transpose."
    )
    return Table(
        source.name, x, notes=(remark,) if of_cells and not reading.settings.transpose else ()
    )


def _first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(1000).lower()


def read_scipys(source: Source) -> Array:
    """The matrix of a file that `scipy.sparse.save_npz` wrote."""
    from scipy.sparse import load_npz

    arrays = read_npz(source.path, SCIPYS_ARRAYS)  # which refuses pickles, and what is too large
    with damage_named(source.name, "scipy's sparse"):
        check_size(source.name, tuple(arrays["shape"].tolist()), arrays["data"].size)
        del arrays
        return checked_matrix(load_npz(source.path), source.name)


@contextmanager
def damage_named(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except FedkrError:
        raise
    except Exception as error:  # other libraries' parsers raise all kinds
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise FedkrError(
            f"{name} is damaged, or is no {kind} file ({error!s:.200}). Save or copy it again."
        ) from None


def check_size(name: str, shape: tuple[int, ...], stored: int) -> None:
    if len(shape) != 2:
        raise FedkrError(f"{name} has the shape {shape}. Give a matrix of rows × features.")
    check_table_size(name, min(shape), 0)
    check_table_size(name, max(shape), 0)  # the features are checked once it lies the right way
    if stored > MAX_STORED_VALUES:
        raise FedkrError(
            f"{name} has {stored:,} stored values, past the limit of {MAX_STORED_VALUES:,}. "
            "Split it, or keep fewer rows."
        )


def checked_matrix(matrix: Any, name: str) -> Array:
    """One of scipy's, whose indices may point anywhere. The kernels would follow them."""
    if not is_scipys(matrix) or matrix.dtype.kind not in "buif":
        raise FedkrError(f"{name} holds no sparse matrix of real numbers. Give one of scipy's.")
    check_size(name, matrix.shape, matrix.nnz)
    if hasattr(matrix, "check_format"):
        with damage_named(name, "sparse"):
            type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape).check_format()
    return as_sparse(matrix)
