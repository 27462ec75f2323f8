"""Columns that are read, but not clustered: the label, and those of --describe."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.readers.categories import read_words
from fedkr.data.readers.codes import find_codes
from fedkr.data.readers.findings import BadColumn
from fedkr.data.readers.numbers import read_columns, read_numbers
from fedkr.data.readers.roles import Roles
from fedkr.data.reading import Reading, is_usual_gap
from fedkr.data.sheet import Sheet
from fedkr.data.values import check_values


def read_labels(sheet: Sheet, at: int, reading: Reading) -> Array:
    """Each row's class, and empty text for a row that has none."""
    words, index = np.unique(read_words(sheet, at), return_inverse=True)
    codes, gaps = find_codes(sheet, [at], reading)[at], list[str]()
    for word in filter(None, words.tolist()):
        sheet.matched.update(entries := codes.entries_for(word))
        if entries or (is_usual_gap(word) and not reading.exact_levels):
            gaps.append(word)
    labels = np.where(np.isin(words, gaps), "", words)[index]
    if lacking := np.count_nonzero(labels == ""):
        taken = f" That takes {', '.join(map(repr, gaps))} for no label." if gaps else ""
        sheet.notes.append(f"{lacking:,} rows have no label, and are not scored.{taken}")
    return labels


def read_described(
    sheet: Sheet, roles: Roles, reading: Reading
) -> tuple[dict[str, Array], list[BadColumn]]:
    """By title: numbers with NaN for a gap, or words with empty text. And the columns at fault.

    A column of words needs no --categorical. One of numbers with a few words is at fault.
    """
    if not roles.described:
        return {}, []
    numeric = [at for at in roles.described if at not in roles.categorical]
    tried = read_columns(replace(sheet, notes=[]), Roles(numeric), reading)
    worded = roles.categorical | {
        at
        for at, column in zip(numeric, tried, strict=True)
        if column.bad and column.bad.cells and not column.bad.mostly_numbers
    }
    # Beside the clustered columns, whose decimal mark may settle these columns' own.
    both = Roles([*roles.described, *roles.features], worded)
    x, columns = read_numbers(sheet, both, reading)
    found = {}
    for title, values, column in zip(roles.described.values(), x.T, columns, strict=False):
        if column.levels is None:
            numbers = sheet.row_numbers
            check_values(values[:, None], sheet.source, [title], None, numbers.item)
            found[title] = np.where(np.isfinite(values), values, np.nan)
        else:
            index = np.nan_to_num(values, nan=-1).astype(int)
            found[title] = np.array([*column.levels, ""])[index]
    return found, [column.bad for column in columns[: len(found)] if column.bad]
