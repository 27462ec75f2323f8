"""Find which rows are one person's, for --person."""

import numpy as np

from fedkr.core.model import Array
from fedkr.data.cell_syntax import is_gap_word
from fedkr.data.names import level_key
from fedkr.errors import FedkrError


def person_keys(ids: Array, source: str, column: str, row_numbers: Array) -> Array:
    """Return a key for each row's person, and refuse a row that has none.

    Spellings that may be one person's get one key, since two would each get the guarantee.
    `source`, `column` and `row_numbers` say where each of the `ids` stands, for an error.
    """
    names, name_of_row = np.unique(ids.astype(str), return_inverse=True)
    is_gap = np.array([is_gap_word(name.strip()) for name in names.tolist()], bool)[name_of_row]
    if is_gap.any():
        first_row = row_numbers[is_gap.argmax()]
        raise FedkrError(
            f"{source}, row {first_row}: {column!r} has no value ({is_gap.sum():,} "
            "in all). Under --person every row needs its person. Fill it in, or drop the row."
        )
    return np.array([_person_key(name) for name in names.tolist()], str)[name_of_row]


def rows_by_person(persons: Array) -> list[Array]:
    """Return the indices of each person's rows, given each row's person."""
    order = np.argsort(persons, kind="stable")
    if not len(order):
        return []
    sorted_persons = persons[order]
    starts = np.flatnonzero(sorted_persons[1:] != sorted_persons[:-1]) + 1
    return np.split(order, starts)


def _person_key(name: str) -> str:
    """Return one key for spellings such as 7, 007, 7.0 and 7,0."""
    # `level_key` turns a comma into a point in some spellings only.
    key = level_key(name).replace(",", ".")
    return key.removesuffix(".0").lstrip("0") or "0"
