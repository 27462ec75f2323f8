"""Sparse matrices in files: MatrixMarket, and the arrays of scipy's .npz."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import as_sparse, is_scipy_sparse
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.table import Table
from fedkr.errors import FedkrError, error_quoting
from fedkr.limits import MAX_STORED_VALUES, check_table_size
from fedkr.storage.archive import read_npz

SCIPYS_ARRAYS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets")
_OF_WHOLE_NUMBERS, _OF_OTHERS = b"0123456789+- \t\r\n", b".eEnNaAiIfF"
_BLOCK = 2**22  # bytes


def read(source: SourceFile, reading: ReadContext) -> Table:
    from scipy.io import mminfo, mmread

    with report_damaged_file(source.name, "MatrixMarket"):
        rows, columns, entries, layout, kind, _ = mminfo(source.path)
        check_sparse_size(source.name, (rows, columns), entries)
        _check_numbers(source, whole="integer" in kind)
        matrix = mmread(source.path)
        x = validate_sparse_matrix(matrix, source.name) if layout == "coordinate" else matrix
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


def _check_numbers(source: SourceFile, whole: bool) -> None:
    """scipy reads a value up to the first character that it can't use, and so 1,5 as 1."""
    known = _OF_WHOLE_NUMBERS if whole else _OF_WHOLE_NUMBERS + _OF_OTHERS
    with open(source.path, "rb") as file:
        while (line := file.readline()) and line.lstrip()[:1] in (b"%", b""):
            pass  # the last line that this takes has the shape
        while block := file.read(_BLOCK) + file.readline(_BLOCK):
            if whole and b"." in block:
                block = re.sub(rb"\.0*(?!\S)", b"", block)
            if strange := block.translate(None, known):
                wanted = "whole numbers, as its first line says" if whole else "numbers such as 1.5"
                found = chr(strange[0])
                raise FedkrError(
                    f"{source.name} has {found!r} among its values. Save it with {wanted}.",
                    shared=f"{source.name} has values that are not {wanted}.",
                )


def _first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(1000).lower()


def read_scipy_npz(source: SourceFile) -> Array:
    """The matrix of a file that `scipy.sparse.save_npz` wrote."""
    from scipy.sparse import load_npz

    arrays = read_npz(source.path, SCIPYS_ARRAYS)  # which refuses pickles, and what is too large
    with report_damaged_file(source.name, "scipy's sparse"):
        check_sparse_size(source.name, tuple(arrays["shape"].tolist()), arrays["data"].size)
        del arrays
        return validate_sparse_matrix(load_npz(source.path), source.name)


@contextmanager
def report_damaged_file(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except FedkrError:
        raise
    except Exception as error:  # other libraries' parsers raise all kinds
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        problem = f"{name} is damaged, or is no {kind} file"
        raise error_quoting(problem, error, "Save or copy it again.") from None


def check_sparse_size(name: str, shape: tuple[int, ...], stored: int) -> None:
    if len(shape) != 2:
        raise FedkrError(f"{name} has the shape {shape}. Give a matrix of rows × features.")
    check_table_size(name, min(shape), 0)
    check_table_size(name, max(shape), 0)  # the features are checked once it lies the right way
    if stored > MAX_STORED_VALUES:
        raise FedkrError(
            f"{name} has {stored:,} stored values, past the limit of {MAX_STORED_VALUES:,}. "
            "Split it, or keep fewer rows."
        )


def validate_sparse_matrix(matrix: Any, name: str) -> Array:
    """One of scipy's, whose indices may point anywhere. The kernels would follow them."""
    if not is_scipy_sparse(matrix) or matrix.dtype.kind not in "buif":
        raise FedkrError(f"{name} holds no sparse matrix of real numbers. Give one of scipy's.")
    check_sparse_size(name, matrix.shape, matrix.nnz)
    if hasattr(matrix, "check_format"):
        with report_damaged_file(name, "sparse"):
            type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape).check_format()
    return as_sparse(matrix)
