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


def distinct(groups: Array) -> tuple[Array, Array]:
    """As np.unique with its inverse, but quick on runs of one name, as files mostly have them."""
    starts = np.flatnonzero(np.append(len(groups) > 0, groups[1:] != groups[:-1]))
    names, index = np.unique(groups[starts], return_inverse=True)
    return names, index.repeat(np.diff(starts, append=len(groups)))


def rows_of_writers(groups: Array, count: int | None, source: str) -> Array:
    """The same writers whatever the seed, so that runs can be compared."""
    writers, index = distinct(groups)
    if count is not None and count > len(writers):
        raise FedkrError(
            f"--writers is {count:,}, but {source} has {len(writers):,}. Ask for fewer."
        )
    return np.flatnonzero(np.isin(index, stream(0, "writers").permutation(len(writers))[:count]))
