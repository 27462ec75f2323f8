"""Keeping some of a data set's writers."""

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.randomness import stream


def keep_writers(table: Table, count: int | None) -> Table:
    if count is None:
        return table
    if table.groups is None:
        raise FedkrError(f"{table.name} has no writers or groups. Leave out --writers.")
    return table.select(rows_of_writers(table.groups, count, table.name))


def rows_of_writers(groups: Array, count: int | None, source: str) -> Array:
    """The same writers whatever the seed, so that runs can be compared."""
    writers, index = np.unique(groups, return_inverse=True)
    if count is not None and count > len(writers):
        raise FedkrError(
            f"--writers is {count:,}, but {source} has {len(writers):,}. Ask for fewer."
        )
    return np.flatnonzero(np.isin(index, stream(0, "writers").permutation(len(writers))[:count]))
