"""A table's rows, brought to the agreed schema."""

import numpy as np

from fedkr.core.model import Array
from fedkr.data.agreement import order
from fedkr.data.columns import level_numbers
from fedkr.data.images import check_images, prepared
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size
from fedkr.storage.schema import Schema

_CHUNK_VALUES = 2**20


def aligned(table: Table, agreed: Schema) -> Array:
    """The rows with the agreed columns, and the agreed numbers for levels; -1 for any other."""
    x, columns = table.x, order(table.schema(), agreed, table.name)
    if columns == list(range(x.shape[1])) and not table.levels and not agreed.levels:
        return x
    x = x[:, columns] if min(columns) >= 0 and not agreed.levels else x[:, columns].astype(float)
    for at, index in enumerate(columns):
        if index < 0:
            x[:, at] = np.nan
        elif (index in table.levels) != (at in agreed.levels):
            raise FedkrError(
                f"{table.name} and the model disagree on which columns are --categorical."
            )
        elif at in agreed.levels:
            recoded = np.array(
                level_numbers(table.levels[index], agreed.levels[at], agreed.exact_levels), float
            )
            present = np.isfinite(x[:, at])
            x[present, at] = recoded[x[present, at].astype(np.int64)]
    return x


def to_unit_length(x: Array) -> Array:
    """A row of zeros stays as it is."""
    found = np.empty(x.shape, np.float64 if x.dtype == np.float64 else np.float32)
    step = _CHUNK_VALUES // max(x.shape[1], 1) + 1
    for start in range(0, len(x), step):
        own = x[start : start + step].astype(np.float64)
        peaks = np.abs(own).max(axis=1, keepdims=True)  # or the squares could overflow
        own /= np.where(peaks > 0, peaks, 1)
        found[start : start + step] = own / np.maximum(np.sqrt((own * own).sum(axis=1)), 1)[:, None]
    return found


def encoded(table: Table, agreed: Schema) -> Array:
    """The rows as they are clustered, with an indicator for each level."""
    x = aligned(table, agreed)
    if agreed.handwriting:
        check_images(x, table.name)
        return prepared(x)
    if not agreed.levels:
        return to_unit_length(x) if agreed.unit else x
    check_table_size(f"{table.name}, with its categories,", len(x), agreed.features)
    features, origins = x[:, agreed.origins], agreed.origins
    for at, levels in agreed.levels.items():
        codes = x[:, [at]]
        features[:, origins == at] = np.where(np.isnan(codes), np.nan, codes == range(len(levels)))
    return features
