"""Read the columns that are not clustered: the label, and those of --describe."""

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


def read_labels(sheet: Sheet, index: int, context: ReadContext) -> Array:
    """Return each row's class, of shape (n_rows,), with empty text for a row that has none."""
    words, word_of_row = np.unique(read_words(sheet, index), return_inverse=True)
    na_codes = find_na_codes(sheet, [index], context)[index]

    gap_words = []
    for word in filter(None, words.tolist()):
        na_entries = na_codes.entries_for(word)
        sheet.matched_na_entries.update(na_entries)
        if na_entries or (is_gap_word(word) and not context.exact_levels):
            gap_words.append(word)
    labels = np.where(np.isin(words, gap_words), "", words)[word_of_row]

    if n_unlabelled := np.count_nonzero(labels == ""):
        note = f"{n_unlabelled:,} rows have no label, and are not scored."
        if gap_words:
            note += f" That takes {', '.join(map(repr, gap_words))} for no label."
        sheet.notes.append(note)
    return labels


def read_described(
    sheet: Sheet, roles: ColumnRoles, context: ReadContext
) -> tuple[dict[str, Array], list[BadColumn]]:
    """Return the columns of --describe by title, and the bad ones among them.

    Each has shape (n_rows,), and holds numbers with NaN for a gap, or words with empty text. A
    column of words needs no --categorical. One of numbers with a few words is bad.
    """
    if not roles.described:
        return {}, []

    # They are read beside the clustered columns, whose decimal mark may settle their own.
    categorical = roles.categorical | _described_columns_of_words(sheet, roles, context)
    both_roles = ColumnRoles([*roles.described, *roles.features], categorical)
    x, columns = read_features(sheet, both_roles, context)

    described = {}
    for title, values, column in zip(roles.described.values(), x.T, columns, strict=False):
        if column.levels is None:
            check_values(values[:, None], sheet.source, [title], None, sheet.row_numbers.item)
            described[title] = np.where(np.isfinite(values), values, np.nan)
        else:
            # A gap gets the index -1, and so the empty text at the end.
            level_of_row = np.nan_to_num(values, nan=-1).astype(int)
            described[title] = np.array([*column.levels, ""])[level_of_row]

    bad_columns = [column.bad_column for column in columns[: len(described)] if column.bad_column]
    return described, bad_columns


def _described_columns_of_words(sheet: Sheet, roles: ColumnRoles, context: ReadContext) -> set[int]:
    """Find the columns of --describe that hold mostly words, by trying them as numbers."""
    indices = [index for index in roles.described if index not in roles.categorical]
    columns = parse_columns(replace(sheet, notes=[]), ColumnRoles(indices), context)

    columns_of_words = set()
    for index, column in zip(indices, columns, strict=True):
        bad = column.bad_column
        if bad and bad.n_bad_cells and not bad.mostly_numbers:
            columns_of_words.add(index)
    return columns_of_words
