"""A table's rows, brought to the agreed schema."""

import numpy as np

from fedkr.core.expanded_rows import ExpandedRows
from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.features.handwriting import check_images, handwriting_features
from fedkr.data.names import level_indices
from fedkr.data.sites.agreement import site_column_indices
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size
from fedkr.storage.schema import Schema

_CHUNK_VALUES = 2**20


def align_columns(table: Table, agreed: Schema) -> Array:
    """The rows with the agreed columns, and the agreed numbers for levels; -1 for any other."""
    x, columns = table.x, site_column_indices(table.schema(), agreed, table.name)
    if columns == list(range(x.shape[1])) and not table.levels and not agreed.levels:
        return x
    if is_sparse(x) and (agreed.levels or min(columns) < 0):
        raise FedkrError(
            f"{table.name} is sparse, so it can have no categories, and lack no column."
        )
    x = _recoded(table, agreed, columns)[:, columns]
    if min(columns) < 0:
        x = x.astype(float, copy=False)
        x[:, np.array(columns) < 0] = np.nan
    return x


def _recoded(table: Table, agreed: Schema, columns: list[int]) -> Array:
    """The table's own columns, whose places among the agreed ones are `columns`."""
    x = table.x.astype(float) if agreed.levels else table.x
    for at, index in enumerate(columns):
        if index >= 0 and (index in table.levels) != (at in agreed.levels):
            raise FedkrError(
                f"{table.name} and the model disagree on which columns are --categorical."
            )
        if index in table.levels:
            numbers = level_indices(table.levels[index], agreed.levels[at], agreed.exact_levels)
            present = np.isfinite(x[:, index])
            x[present, index] = np.array(numbers, float)[x[present, index].astype(np.int64)]
    return x


def to_unit_length(x: Array) -> Array:
    """A row of zeros stays as it is."""
    if is_sparse(x):
        rows, values, peaks = x.row_indices(), x.csr.data, np.full(len(x), 1e-300)
        np.maximum.at(peaks, rows, np.abs(values))
        lengths = np.sqrt(np.bincount(rows, (values := values / peaks[rows]) ** 2, len(x)))
        return x.with_values(values / np.maximum(lengths, 1)[rows])
    found = np.empty(x.shape, np.float32 if x.dtype == np.float32 else np.float64)
    step = _CHUNK_VALUES // max(x.shape[1], 1) + 1
    for start in range(0, len(x), step):
        # In another order, a row's last digits would depend on how many rows share its chunk.
        own = x[start : start + step].astype(np.float64, order="C")
        peaks = np.abs(own).max(axis=1, keepdims=True)  # or the squares could overflow
        own /= np.where(peaks > 0, peaks, 1)
        found[start : start + step] = own / np.maximum(np.sqrt((own * own).sum(axis=1)), 1)[:, None]
    return found


def encode_features(table: Table, agreed: Schema) -> Array:
    """The rows as they are clustered, with an indicator for each level."""
    if agreed.levels:
        check_table_size(f"{table.name}, with its categories,", len(table.x), agreed.features)
        return encode_features_lazily(table, agreed)[:]
    x = align_columns(table, agreed)
    if agreed.handwriting:
        check_images(x, table.name)
        return handwriting_features(x)
    return to_unit_length(x) if agreed.has_unit_rows else x


def encode_features_lazily(table: Table, agreed: Schema) -> ExpandedRows:
    """The same for rows that need no preparing, with the indicators yet to be made."""
    columns, origins = (
        site_column_indices(table.schema(), agreed, table.name),
        agreed.feature_columns,
    )
    levels = np.arange(len(origins)) - np.searchsorted(origins, origins)
    return ExpandedRows(
        _recoded(table, agreed, columns),
        np.array(columns)[origins],
        np.where(agreed.is_indicator, levels, -1),
    )
