"""Turn a table's rows into the features that are clustered, under the schema that was agreed.

A site's table has its columns in its file's order, and numbers the levels that it has seen. The
agreed schema has one order and one numbering for all sites. Nothing is scaled here.
"""

import numpy as np

from fedkr.core.expanded_rows import ExpandedRows
from fedkr.core.model import Array
from fedkr.core.sparse_matrix import SparseMatrix, is_sparse
from fedkr.data.features.handwriting import check_images, handwriting_features
from fedkr.data.names import level_indices
from fedkr.data.sites.agreement import site_column_indices
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size
from fedkr.storage.schema import Schema

# Rows are brought to unit length in chunks of about so many values. Larger takes more memory.
_CHUNK_VALUES = 2**20
# A sparse row is divided by at least this, so that one of stored zeros is not divided by zero.
_MIN_PEAK = 1e-300


def encode_features(table: Table, agreed: Schema) -> Array:
    """Return the rows as they are clustered, of shape (n_rows, n_features).

    Each level has an indicator, and the rows are prepared as --prepare says.
    """
    if agreed.levels:
        check_table_size(f"{table.name}, with its categories,", len(table.x), agreed.n_features)
        return encode_features_lazily(table, agreed)[:]

    x = align_columns(table, agreed)
    if agreed.handwriting:
        check_images(x, table.name)
        return handwriting_features(x)
    return to_unit_length(x) if agreed.has_unit_rows else x


def encode_features_lazily(table: Table, agreed: Schema) -> ExpandedRows:
    """Return the features of rows that need no preparing, with their indicators yet to be made."""
    table_columns = site_column_indices(table.schema(), agreed, table.name)
    agreed_columns = agreed.feature_columns
    # A column's features stand together, so a feature's level is its distance from the first.
    first_features = np.searchsorted(agreed_columns, agreed_columns)
    levels = np.arange(len(agreed_columns)) - first_features

    return ExpandedRows(
        _renumber_levels(table, agreed, table_columns),
        np.array(table_columns)[agreed_columns],
        np.where(agreed.is_indicator, levels, -1),
    )


def align_columns(table: Table, agreed: Schema) -> Array:
    """Return the rows with the agreed columns in their order, of shape (n_rows, agreed.width).

    A category holds the agreed numbers of its levels, and -1 for any other level. A column that
    the table lacks is all NaN. If nothing changes, the rows are not copied.
    """
    x = table.x
    table_columns = site_column_indices(table.schema(), agreed, table.name)
    is_in_order = table_columns == list(range(x.shape[1]))
    if is_in_order and not table.levels and not agreed.levels:
        return x

    lacks_column = min(table_columns) < 0
    if is_sparse(x) and (agreed.levels or lacks_column):
        raise FedkrError(
            f"{table.name} is sparse, so it can have no categories, and lack no column."
        )
    x = _renumber_levels(table, agreed, table_columns)[:, table_columns]
    if lacks_column:
        x = x.astype(float, copy=False)
        x[:, np.array(table_columns) < 0] = np.nan
    return x


def to_unit_length(x: Array) -> Array:
    """Bring each row to a length of 1, as `--prepare unit` asks. A row of zeros stays as it is.

    A row is first divided by its largest magnitude, or its squares could overflow. Its length is
    then at least 1, unless it is all zeros.
    """
    if is_sparse(x):
        return _sparse_to_unit_length(x)

    result = np.empty(x.shape, np.float32 if x.dtype == np.float32 else np.float64)
    chunk_rows = _CHUNK_VALUES // max(x.shape[1], 1) + 1
    for start in range(0, len(x), chunk_rows):
        rows = slice(start, start + chunk_rows)
        # In another order, a row's last digits would depend on how many rows share its chunk.
        chunk = x[rows].astype(np.float64, order="C")
        peaks = np.abs(chunk).max(axis=1, keepdims=True)
        chunk /= np.where(peaks > 0, peaks, 1)
        lengths = np.sqrt((chunk * chunk).sum(axis=1))
        result[rows] = chunk / np.maximum(lengths, 1)[:, None]
    return result


def _sparse_to_unit_length(x: SparseMatrix) -> Array:
    row_of_value = x.row_indices()
    peaks = np.full(len(x), _MIN_PEAK)
    np.maximum.at(peaks, row_of_value, np.abs(x.csr.data))

    values = x.csr.data / peaks[row_of_value]
    lengths = np.sqrt(np.bincount(row_of_value, values**2, len(x)))
    return x.with_values(values / np.maximum(lengths, 1)[row_of_value])


def _renumber_levels(table: Table, agreed: Schema, table_columns: list[int]) -> Array:
    """Return the rows with the agreed numbers for their levels, still in the table's columns.

    `table_columns` gives each agreed column's index in the table, or -1 if the table lacks it.
    """
    x = table.x.astype(float) if agreed.levels else table.x
    for agreed_column, column in enumerate(table_columns):
        is_categorical = column in table.levels
        if column >= 0 and is_categorical != (agreed_column in agreed.levels):
            raise FedkrError(
                f"{table.name} and the model disagree on which columns are --categorical."
            )
        if is_categorical:
            agreed_levels = agreed.levels[agreed_column]
            new_numbers = level_indices(table.levels[column], agreed_levels, agreed.exact_levels)
            is_present = np.isfinite(x[:, column])
            old_numbers = x[is_present, column].astype(np.int64)
            x[is_present, column] = np.array(new_numbers, float)[old_numbers]
    return x
