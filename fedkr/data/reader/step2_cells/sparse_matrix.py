"""Read sparse matrices from MatrixMarket and scipy's .npz files, and check any sparse matrix."""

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

# What `scipy.sparse.save_npz` may write, over all its formats.
_SCIPY_ARRAYS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets")

_INTEGER_CHARACTERS = b"0123456789+- \t\r\n"
# Floats add a point, an exponent, and the letters of nan and inf.
_FLOAT_CHARACTERS = _INTEGER_CHARACTERS + b".eEnNaAiIfF"
# A file's characters are checked in blocks of about this size. Larger takes more memory.
_BLOCK_BYTES = 2**22
# The name of 10x Genomics' program is looked for in so many first bytes.
_SNIFFED_BYTES = 1000


def read(source: SourceFile, context: ReadContext) -> Table:
    """Read a MatrixMarket file. Its rows are sparse if it lists its values by their coordinates."""
    from scipy.io import mminfo, mmread

    with report_damaged_file(source.name, "MatrixMarket"):
        n_rows, n_columns, n_values, layout, value_type, _ = mminfo(source.path)
        check_sparse_size(source.name, (n_rows, n_columns), n_values)
        _check_characters(source, holds_integers="integer" in value_type)
        matrix = mmread(source.path)
        x = validate_sparse_matrix(matrix, source.name) if layout == "coordinate" else matrix

    notes = []
    if _is_from_10x(source) and not context.settings.transpose:
        notes.append(
            f"{source.name} seems to be from 10x, with a column for each cell. Its {n_rows:,} rows "
            f"are clustered; for its {n_columns:,} columns, pass --transpose."
        )
    return Table(source.name, x, notes=tuple(notes))


def read_scipy_npz(source: SourceFile) -> Array:
    """Read the matrix of a file that `scipy.sparse.save_npz` wrote."""
    from scipy.sparse import load_npz

    # Our own reader goes first, since it refuses pickles, and arrays that are too large.
    arrays = read_npz(source.path, _SCIPY_ARRAYS)
    with report_damaged_file(source.name, "scipy's sparse"):
        check_sparse_size(source.name, tuple(arrays["shape"].tolist()), arrays["data"].size)
        del arrays
        return validate_sparse_matrix(load_npz(source.path), source.name)


def validate_sparse_matrix(matrix: Any, name: str) -> Array:
    """Check one of scipy's sparse matrices, and return it as a `SparseMatrix`.

    Its indices may point anywhere, and the kernels would follow them.
    """
    if not is_scipy_sparse(matrix) or matrix.dtype.kind not in "buif":
        raise FedkrError(f"{name} holds no sparse matrix of real numbers. Give one of scipy's.")
    check_sparse_size(name, matrix.shape, matrix.nnz)
    if hasattr(matrix, "check_format"):
        with report_damaged_file(name, "sparse"):
            rebuilt = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
            rebuilt.check_format()
    return as_sparse(matrix)


def check_sparse_size(name: str, shape: tuple[int, ...], n_stored: int) -> None:
    """Refuse a sparse matrix that has other than two axes, or is past the limits."""
    if len(shape) != 2:
        raise FedkrError(f"{name} has the shape {shape}. Give a matrix of rows × features.")
    # Either axis may become the rows. The features are checked once it lies the right way.
    check_table_size(name, min(shape), 0)
    check_table_size(name, max(shape), 0)
    if n_stored > MAX_STORED_VALUES:
        raise FedkrError(
            f"{name} has {n_stored:,} stored values, past the limit of {MAX_STORED_VALUES:,}. "
            "Split it, or keep fewer rows."
        )


@contextmanager
def report_damaged_file(name: str, format_name: str) -> Iterator[None]:
    """Turn whatever another library's parser raises into an error that names the file.

    Such parsers raise errors of all types. A lack of memory and the system's errors pass through.
    """
    try:
        yield
    except FedkrError:
        raise
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        problem = f"{name} is damaged, or is no {format_name} file"
        raise error_quoting(problem, error, "Save or copy it again.") from None


def _check_characters(source: SourceFile, holds_integers: bool) -> None:
    """Refuse a MatrixMarket file whose values hold a character that is no part of a number.

    scipy reads a value up to the first character that it can't use, and so reads 1,5 as 1.
    """
    if holds_integers:
        allowed = _INTEGER_CHARACTERS
        wanted = "whole numbers, as its first line says"
    else:
        allowed = _FLOAT_CHARACTERS
        wanted = "numbers such as 1.5"

    with open(source.path, "rb") as file:
        # Skip the comments and blank lines, and the line after them, which has the shape.
        for line in file:
            if line.lstrip()[:1] not in (b"%", b""):
                break

        while block := file.read(_BLOCK_BYTES) + file.readline(_BLOCK_BYTES):
            if holds_integers and b"." in block:
                # 3.0 is a whole number too.
                block = re.sub(rb"\.0*(?!\S)", b"", block)
            if unexpected := block.translate(None, allowed):
                character = chr(unexpected[0])
                raise FedkrError(
                    f"{source.name} has {character!r} among its values. Save it with {wanted}.",
                    shared=f"{source.name} has values that are not {wanted}.",
                )


def _is_from_10x(source: SourceFile) -> bool:
    """Say whether the file names 10x Genomics' Cell Ranger, or has its barcodes beside it."""
    with open(source.path, "rb") as file:
        start = file.read(_SNIFFED_BYTES).lower()
    folder = Path(source.name).parent
    return b"cellranger" in start or any(folder.glob("*barcodes.tsv*"))
