"""Match columns and levels by name, whatever their order, case or spacing."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError, format_list

# Stands for the levels that are too rare to be named.
RARE_LEVEL = "(rare)"


def column_key(name: str) -> str:
    """Return what the spellings of one column's name share.

    A comment mark before a header is no part of its first name.
    """
    key = level_key(name)
    return key.lstrip("#") or key


def find_columns(wanted: Sequence[str], present: Sequence[str]) -> list[int]:
    """Return each wanted column's index among those present, or -1."""
    index_by_key = {column_key(name): index for index, name in enumerate(present)}
    return [index_by_key.get(column_key(name), -1) for name in wanted]


def require_columns(wanted: Sequence[str], present: Sequence[str], source: str) -> list[int]:
    """Return each wanted column's index among those present, or say which `source` lacks."""
    indices = find_columns(wanted, present)
    if lacking := [repr(name) for name, index in zip(wanted, indices, strict=True) if index < 0]:
        raise FedkrError(
            f"{source} has no column {format_list(lacking)}. Its columns are "
            f"{format_list([repr(name) for name in present], 20)}. Add or rename the column."
        )
    return indices


def level_key(name: str, exact: bool = False) -> str:
    """Return what the spellings of one level share.

    With `exact`, case counts, and so does where there are spaces. 0,5 is always 0.5, but 1,234 may
    be no 1.234.
    """
    if re.fullmatch(r"-?(\d+,\d\d?|0,\d+)", name):
        return name.replace(",", ".")
    if exact:
        return " ".join(unicodedata.normalize("NFC", name).split())
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def level_indices(levels: Iterable[str], known: Sequence[str], exact: bool) -> list[int]:
    """Return each level's index among those `known`, or -1. The very same spelling comes first."""
    index_by_key = {level_key(level, exact): index for index, level in enumerate(known)}
    index_by_spelling = {level: index for index, level in enumerate(known)}
    return [
        index_by_spelling.get(level, index_by_key.get(level_key(level, exact), -1))
        for level in levels
    ]


def are_distinct_levels(levels: Sequence[str], exact: bool) -> bool:
    """Return whether no level is listed twice, in any spelling.

    Of two spellings of one level, a site would match the one that most of its rows use.
    """
    return len({level_key(level, exact) for level in levels}) == len(levels)


def numbers_as_levels(column: Array) -> Array:
    """Write a column's numbers as the levels that a file would show, with empty text for a gap."""
    if column.dtype.kind != "f":
        return column.astype(str)
    numbers, inverse = np.unique(column + 0.0, return_inverse=True)  # -0 becomes 0
    levels = ["" if np.isnan(number) else f"{number:.15g}" for number in numbers]
    return np.array(levels, str)[inverse]


def commonest_spelling(rows_by_spelling: Counter[str]) -> str:
    """Return the spelling of a level that most rows use, and of equals the first in order."""
    return max(sorted(rows_by_spelling), key=rows_by_spelling.__getitem__)


def merged_spelling_notes(title: str, levels: Iterable[Counter[str]]) -> list[str]:
    """Return one note if some level of the column has several spellings, and otherwise none."""
    merged = [
        " = ".join(map(repr, sorted(spellings))) for spellings in levels if len(spellings) > 1
    ]
    if not merged:
        return []
    return [
        f"in {title!r}, these spellings count as one level: {format_list(merged, 5)}. "
        "--exact-levels keeps case and spacing apart."
    ]


def split_option_list(text: str | None) -> list[str]:
    """Split an option's list as a line of CSV, so that a quoted name may hold a comma."""
    line = (text or "").replace("\n", " ").replace("\r", " ")
    words = next(csv.reader([line], skipinitialspace=True), [])
    return [word.strip() for word in words if word.strip()]
