"""TODO37"""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import NATIVE_DTYPES
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size


def as_feature_rows(table: Table) -> Table:
    """An array of any shape and numeric type, as rows × features."""
    x, name = table.x, table.name
    if x.dtype.kind not in "buif" or x.ndim == 0:
        raise FedkrError(f"{name} holds {x.dtype} values of shape {x.shape}. Give rows of numbers.")
    features = int(np.prod(x.shape[1:]))
    if len(x) and not features:
        raise FedkrError(f"{name} has no feature columns. Give at least one column of numbers.")
    if x.dtype not in NATIVE_DTYPES:
        small = x.dtype.kind != "f" and x.size and x.min() >= 0 and x.max() <= 255
        check_table_size(name, len(x), features, 1 if small else 8)
        x = x.astype(np.uint8 if small else np.float64)
    y, groups = _one_a_row(table.y, table, "labels"), _one_a_row(table.groups, table, "writers")
    if is_sparse(x):
        check_table_size(name, len(x), features, 0)
    table = replace(table, x=x if x.ndim == 2 else x.reshape(len(x), features), y=y, groups=groups)
    if groups is not None and not table.grouped_by_site:
        table = replace(table, writers=groups)
    return table


def _one_a_row(values: Array | None, table: Table, what: str) -> Array | None:
    if values is None:
        return None
    if values.size != len(table.x):
        raise FedkrError(
            f"{table.name} has {len(table.x):,} rows, but {what} of shape {values.shape}. "
            "Give one for each row."
        )
    values = values.reshape(-1)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "f":  # so that 3.0 at one site is the 3 of another
        known = np.nan_to_num(values)
        is_whole = (np.abs(known) < 2**53) & (known % 1 == 0)
        whole = np.where(is_whole, known, 0).astype(np.int64)
        if is_whole.all() and not np.isnan(values).any():
            return whole
        words = np.where(is_whole, whole.astype(str), known.astype(str))
        return np.where(np.isnan(values), "", words)
    return values
