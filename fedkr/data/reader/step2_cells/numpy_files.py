"""Read NumPy's .npy and .npz files. An .npz file may also be scipy's, or one of our site files."""

import math
from functools import partial
from typing import IO

import numpy as np

from fedkr.core.model import Array
from fedkr.data.memory_map import map_npy
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.step2_cells.sparse_matrix import read_scipy_npz
from fedkr.data.site_file import SITE_ARRAYS, is_site_file, restore_site_table
from fedkr.data.table import Table
from fedkr.data.writers import rows_of_writers
from fedkr.errors import FedkrError, error_quoting, format_list
from fedkr.storage.archive import read_checked_npy_header, read_npy, read_npz

# Some writers' rows are picked from so many bytes at a time. Larger takes more memory.
_CHUNK_BYTES = 2**19


def read(source: SourceFile, context: ReadContext) -> Table:
    """Read an array's rows, with any labels, writers and names that an .npz file has too."""
    if source.suffix == ".npy":
        return _read_npy_file(source)
    return _read_npz_file(source, context)


def _read_npy_file(source: SourceFile) -> Table:
    """Map a large file where it lies, and load any other. An unpacked copy is never mapped."""
    try:
        with open(source.path, "rb") as file:
            mapping = None if source.is_temporary else map_npy(file, source.path, source.name)
            if mapping:
                x, mapped_file = mapping
                return Table(source.name, x, mapped=mapped_file)
            file.seek(0)
            return Table(source.name, read_npy(file, source.name))
    except FedkrError:
        raise
    except (ValueError, EOFError) as error:
        raise error_quoting(f"{source.name} is damaged or is no .npy file", error) from None


def _read_npz_file(source: SourceFile, context: ReadContext) -> Table:
    # The rows are read later, since the other arrays may show that only some are wanted.
    arrays = read_npz(source.path, ("y", "writer", "columns", *SITE_ARRAYS))
    rows_key = _find_rows_key(arrays, source.name)
    is_wanted = _wanted_rows_mask(arrays, source, context)

    if rows_key is None:
        x = read_scipy_npz(source)
    else:
        read_array = read_npy if is_wanted is None else partial(_read_wanted_rows, is_wanted)
        x = read_npz(source.path, (rows_key,), read_array)[rows_key]
    if is_wanted is not None and len(x) < len(is_wanted):
        arrays |= {name: arrays[name][is_wanted] for name in ("y", "writer") if name in arrays}

    names = arrays.get("columns")
    if names is not None and names.shape != x.shape[1:]:
        raise FedkrError(f"{source.name} names {names.size} columns for rows of shape {x.shape}.")
    columns = None if names is None else tuple(names.astype(str).tolist())

    table = Table(source.name, x, arrays.get("y"), arrays.get("writer"), columns)
    return restore_site_table(table, arrays) if is_site_file(arrays) else table


def _find_rows_key(arrays: dict[str, Array], file_name: str) -> str | None:
    """Return the name of the array of rows, or None where they are a sparse matrix of scipy's."""
    for key in ("x", "X"):
        if key in arrays:
            return key
    if {"format", "shape", "data"} <= arrays.keys():
        return None
    # np.savez calls an unnamed array so.
    if list(arrays) == ["arr_0"]:
        return "arr_0"
    raise FedkrError(
        f"{file_name} has no array named x; it has {format_list(list(arrays)) or 'none'}. "
        "Save the rows with np.savez(path, x=rows)."
    )


def _wanted_rows_mask(
    arrays: dict[str, Array], source: SourceFile, context: ReadContext
) -> Array | None:
    """Return a mask of the rows of --writers, where they can be told before the rows are read.

    None means that all the rows are to be read.
    """
    if not context.settings.chooses_writers:
        return None
    if context.options_name_columns or context.model_schema or "site" in arrays:
        return None

    writers = arrays.get("writer")
    if writers is None or writers.ndim != 1 or writers.dtype.kind not in "iuU":
        return None
    if "y" in arrays and arrays["y"].shape != writers.shape:
        return None

    is_wanted = np.zeros(len(writers), bool)
    is_wanted[rows_of_writers(writers, context.settings, source.name)] = True
    return None if is_wanted.all() else is_wanted


def _read_wanted_rows(is_wanted: Array, file: IO[bytes], source: str) -> Array:
    """Read only the wanted rows of an array of bytes in C order, and all the rows of any other.

    Values of another type can be bad, so all of them must reach the checks.
    """
    shape, is_fortran_order, dtype = read_checked_npy_header(file, source)
    if shape[:1] != is_wanted.shape:
        raise FedkrError(
            f"{source} has the shape {shape}, but {len(is_wanted):,} writers. "
            "Give one for each row."
        )
    if dtype != np.uint8 or is_fortran_order:
        file.seek(0)
        return read_npy(file, source)

    row_shape = shape[1:]
    row_bytes = math.prod(row_shape)
    chunk_rows = max(1, _CHUNK_BYTES // max(row_bytes, 1))
    parts = []
    # This goes on to the end, where a zip file's checksum is tested.
    for start in range(0, len(is_wanted), chunk_rows):
        mask = is_wanted[start : start + chunk_rows]
        values = np.frombuffer(file.read(len(mask) * row_bytes), np.uint8)
        parts.append(values.reshape(len(mask), *row_shape)[mask])
    return np.concatenate(parts)
