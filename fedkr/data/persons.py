"""--person: which rows are one person's."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.columns import column_key, level_key
from fedkr.data.reading import Reading, is_usual_gap
from fedkr.data.table import Table
from fedkr.errors import FedkrError

_OF_A_FORMAT = ("writer", "writer_id", "user", "users")  # what files of arrays call their groups


def person_keys(ids: Array, source: str, column: str, numbers: Array) -> Array:
    """Spellings that may be one person's are made one, since two would each get the guarantee.

    `numbers` are the rows' own, for an error.
    """
    names, index = np.unique(ids.astype(str), return_inverse=True)
    blank = np.array([is_usual_gap(own.strip()) for own in names.tolist()], bool)[index]
    if blank.any():
        raise FedkrError(
            f"{source}, row {numbers[blank.argmax()]}: {column!r} has no value ({blank.sum():,} "
            "in all). Under --person every row needs its person. Fill it in, or drop the row."
        )
    return np.array([_person_key(name) for name in names.tolist()], str)[index]


def _person_key(name: str) -> str:
    key = level_key(name).replace(",", ".")  # which that does for some spellings only
    return key.removesuffix(".0").lstrip("0") or "0"


def with_own_persons(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """For a file that keeps its persons beside its columns. The reading then has none to find."""
    if not (name := reading.settings.person):
        return table, reading
    key, ids = column_key(name), table.groups if table.site is None else table.writers
    is_column = key in map(column_key, table.columns or ())
    if (
        table.persons is None
        and ids is not None
        and key in map(column_key, _OF_A_FORMAT)
        and not is_column
    ):
        table = replace(table, persons=person_keys(ids, table.name, name, np.arange(len(ids)) + 1))
    if table.persons is not None:
        return table, replace(reading, settings=replace(reading.settings, person=None))
    if table.site is not None:
        raise FedkrError(f"{table.name} has no persons. Give --person to `fedkr partition` too.")
    return table, reading


def rows_by_person(persons: Array) -> list[Array]:
    """The numbers of each one's rows."""
    order = np.argsort(persons, kind="stable")
    starts = np.flatnonzero(persons[order][1:] != persons[order][:-1]) + 1
    return np.split(order, starts) if len(order) else []
