"""--person: which rows are one person's."""

import numpy as np

from fedkr.core.model import Array
from fedkr.data.cell_syntax import is_gap_word
from fedkr.data.names import level_key
from fedkr.errors import FedkrError


def person_keys(ids: Array, source: str, column: str, numbers: Array) -> Array:
    """Spellings that may be one person's are made one, since two would each get the guarantee.

    `numbers` are the rows' own, for an error.
    """
    names, index = np.unique(ids.astype(str), return_inverse=True)
    blank = np.array([is_gap_word(own.strip()) for own in names.tolist()], bool)[index]
    if blank.any():
        raise FedkrError(
            f"{source}, row {numbers[blank.argmax()]}: {column!r} has no value ({blank.sum():,} "
            "in all). Under --person every row needs its person. Fill it in, or drop the row."
        )
    return np.array([_person_key(name) for name in names.tolist()], str)[index]


def _person_key(name: str) -> str:
    key = level_key(name).replace(",", ".")  # which that does for some spellings only
    return key.removesuffix(".0").lstrip("0") or "0"


def rows_by_person(persons: Array) -> list[Array]:
    """The numbers of each one's rows."""
    order = np.argsort(persons, kind="stable")
    starts = np.flatnonzero(persons[order][1:] != persons[order][:-1]) + 1
    return np.split(order, starts) if len(order) else []
