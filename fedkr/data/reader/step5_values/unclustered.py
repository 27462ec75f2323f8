"""Columns that are read, but not clustered: the label, and those of --describe."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.cell_syntax import is_gap_word
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import BadColumn
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.data.reader.step4_roles.roles import ColumnRoles
from fedkr.data.reader.step5_values.categories import read_words
from fedkr.data.reader.step5_values.na_codes import find_na_codes
from fedkr.data.reader.step5_values.numbers import parse_columns, read_features
from fedkr.data.row_checks import check_values


def read_labels(sheet: Sheet, at: int, reading: ReadContext) -> Array:
    """Each row's class, and empty text for a row that has none."""
    words, index = np.unique(read_words(sheet, at), return_inverse=True)
    codes, gaps = find_na_codes(sheet, [at], reading)[at], list[str]()
    for word in filter(None, words.tolist()):
        sheet.matched_na_entries.update(entries := codes.entries_for(word))
        if entries or (is_gap_word(word) and not reading.exact_levels):
            gaps.append(word)
    labels = np.where(np.isin(words, gaps), "", words)[index]
    if lacking := np.count_nonzero(labels == ""):
        taken = f" That takes {', '.join(map(repr, gaps))} for no label." if gaps else ""
        sheet.notes.append(f"{lacking:,} rows have no label, and are not scored.{taken}")
    return labels


def read_described(
    sheet: Sheet, roles: ColumnRoles, reading: ReadContext
) -> tuple[dict[str, Array], list[BadColumn]]:
    """By title: numbers with NaN for a gap, or words with empty text. And the columns at fault.

    A column of words needs no --categorical. One of numbers with a few words is at fault.
    """
    if not roles.described:
        return {}, []
    numeric = [at for at in roles.described if at not in roles.categorical]
    tried = parse_columns(replace(sheet, notes=[]), ColumnRoles(numeric), reading)
    worded = roles.categorical | {
        at
        for at, column in zip(numeric, tried, strict=True)
        if column.bad_column
        and column.bad_column.n_bad_cells
        and not column.bad_column.mostly_numbers
    }
    # Beside the clustered columns, whose decimal mark may settle these columns' own.
    both = ColumnRoles([*roles.described, *roles.features], worded)
    x, columns = read_features(sheet, both, reading)
    found = {}
    for title, values, column in zip(roles.described.values(), x.T, columns, strict=False):
        if column.levels is None:
            numbers = sheet.row_numbers
            check_values(values[:, None], sheet.source, [title], None, numbers.item)
            found[title] = np.where(np.isfinite(values), values, np.nan)
        else:
            index = np.nan_to_num(values, nan=-1).astype(int)
            found[title] = np.array([*column.levels, ""])[index]
    return found, [column.bad_column for column in columns[: len(found)] if column.bad_column]
