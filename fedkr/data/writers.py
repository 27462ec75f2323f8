"""Keeping some of a data set's writers."""

import numpy as np

from fedkr.core.model import Array
from fedkr.data.benchmark_writers import BENCHMARK_WRITERS
from fedkr.data.table import Table
from fedkr.errors import FedkrError, listing
from fedkr.randomness import stream
from fedkr.settings import ReadSettings


def keep_writers(table: Table, settings: ReadSettings) -> Table:
    if not settings.chooses_writers:
        return table
    if table.groups is None:
        option = "--writers" if settings.writers else "--benchmark-writers"
        raise FedkrError(f"{table.name} has no writers or groups. Leave out {option}.")
    return table.select(rows_of_writers(table.groups, settings, table.name))


def distinct(groups: Array) -> tuple[Array, Array]:
    """As np.unique with its inverse, but quick on runs of one name, as files mostly have them."""
    starts = np.flatnonzero(np.append(len(groups) > 0, groups[1:] != groups[:-1]))
    names, index = np.unique(groups[starts], return_inverse=True)
    return names, index.repeat(np.diff(starts, append=len(groups)))


def rows_of_writers(groups: Array, settings: ReadSettings, source: str) -> Array:
    """The same writers whatever the seed, so that runs can be compared."""
    (writers, index), count = distinct(groups), settings.writers
    if settings.benchmark_writers:
        if lacking := sorted(set(BENCHMARK_WRITERS) - set(writers.astype(str))):
            raise FedkrError(
                f"{source} lacks {len(lacking)} of the writers of --benchmark-writers: "
                f"{listing(lacking, 3)}. Give the whole of FEMNIST, or use --writers."
            )
        return np.flatnonzero(np.isin(writers.astype(str), BENCHMARK_WRITERS)[index])
    if count is not None and count > len(writers):
        raise FedkrError(
            f"--writers is {count:,}, but {source} has {len(writers):,}. Ask for fewer."
        )
    return np.flatnonzero(np.isin(index, stream(0, "writers").permutation(len(writers))[:count]))
