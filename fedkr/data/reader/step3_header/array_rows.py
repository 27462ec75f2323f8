"""Bring an array to the shape and type of rows, which is step 3 for a file with no sheet."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import NATIVE_DTYPES
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size

# Below this magnitude, a float64 holds every whole number exactly.
_MAX_EXACT_INTEGER = 2**53


def as_feature_rows(table: Table) -> Table:
    """Bring a table's `x`, of any shape and numeric type, to the shape (n_rows, n_features).

    Images are flattened. Labels and groups get the shape (n_rows,).
    """
    x = table.x
    name = table.name
    if x.dtype.kind not in "buif" or x.ndim == 0:
        raise FedkrError(f"{name} holds {x.dtype} values of shape {x.shape}. Give rows of numbers.")
    n_features = int(np.prod(x.shape[1:]))
    if len(x) and not n_features:
        raise FedkrError(f"{name} has no feature columns. Give at least one column of numbers.")

    if x.dtype not in NATIVE_DTYPES:
        x = _as_native_type(x, name, n_features)
    y = _one_for_each_row(table.y, table, "labels")
    groups = _one_for_each_row(table.groups, table, "writers")
    if is_sparse(x):
        check_table_size(name, len(x), n_features, 0)  # its zeros take no bytes
    if x.ndim != 2:
        x = x.reshape(len(x), n_features)

    table = replace(table, x=x, y=y, groups=groups)
    if groups is not None and not table.grouped_by_site:
        table = replace(table, writers=groups)
    return table


def _as_native_type(x: Array, name: str, n_features: int) -> Array:
    """Convert to a type that the search reads: bytes if the values fit them, or else float64."""
    fits_bytes = x.dtype.kind != "f" and x.size and x.min() >= 0 and x.max() <= 255
    dtype = np.dtype(np.uint8 if fits_bytes else np.float64)
    check_table_size(name, len(x), n_features, dtype.itemsize)
    return x.astype(dtype)


def _one_for_each_row(values: Array | None, table: Table, noun: str) -> Array | None:
    """Flatten labels or groups, and give them a type in which sites can compare them."""
    if values is None:
        return None
    if values.size != len(table.x):
        raise FedkrError(
            f"{table.name} has {len(table.x):,} rows, but {noun} of shape {values.shape}. "
            "Give one for each row."
        )

    values = values.reshape(-1)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "f":
        return _floats_as_labels(values)
    return values


def _floats_as_labels(values: Array) -> Array:
    """Write whole floats as integers, so that 3.0 at one site is the 3 of another.

    If some are not whole or are NaN, all become text, with empty text for NaN.
    """
    finite = np.nan_to_num(values)
    is_whole = (np.abs(finite) < _MAX_EXACT_INTEGER) & (finite % 1 == 0)
    integers = np.where(is_whole, finite, 0).astype(np.int64)
    if is_whole.all() and not np.isnan(values).any():
        return integers

    words = np.where(is_whole, integers.astype(str), finite.astype(str))
    return np.where(np.isnan(values), "", words)
