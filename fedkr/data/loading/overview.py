"""Describe what the reader understands of a file, column by column, even where it would refuse it.

`fedkr inspect` and `join --dry-run` print these overviews.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.reader.driver import open_file, to_table
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet, table_to_sheet
from fedkr.data.reader.step3_header.array_rows import as_feature_rows
from fedkr.data.reader.step4_roles.roles import ColumnRoles, find_roles
from fedkr.data.reader.step5_values.categories import read_words
from fedkr.data.reader.step5_values.numbers import ParsedColumn, read_features
from fedkr.data.table import Table, natural_sort_key
from fedkr.errors import FedkrError, format_list

# An array with more unnamed columns gets one line for them all, in place of a line for each.
_MAX_UNNAMED_COLUMNS = 50
# A matrix is gone through in parts of about so many values. Larger takes more memory.
_CHUNK_VALUES = 2**22
# So many of a column's words are listed. More would make its line longer.
_MAX_LISTED_WORDS = 6
# A listed word of more characters is shortened.
_MAX_WORD_LENGTH = 23
# A shortened word, or the name of a type, keeps so many characters.
_SHORTENED_LENGTH = 20


@dataclass(frozen=True)
class ColumnOverview:
    """A column's overview is one line of a file's.

    `role` is such as "feature" or "left out", and `kind` such as "number" or "category". `n_gaps`
    counts the rows with a gap. `values` shows the range, or the first levels.
    """

    title: str
    role: str
    kind: str
    n_gaps: int
    values: str


@dataclass(frozen=True)
class FileOverview:
    """A file's overview shows how it is understood.

    `n_rows` counts the rows as they were read, before any is left out. With a `problem`, there is
    no `table` to cluster.
    """

    n_rows: int
    columns: list[ColumnOverview]
    notes: tuple[str, ...]
    table: Table | None
    problem: FedkrError | None


def overview_of_file(path: Path, context: ReadContext) -> FileOverview:
    """Open a file and describe it. One that can't even be opened raises FedkrError."""
    return overview_of_content(open_file(path, context), context)


def overview_of_content(content: Table | Sheet, context: ReadContext) -> FileOverview:
    """Describe a file's content, as the reader's steps 1 to 3 have left it."""
    if isinstance(content, Table):
        content = as_feature_rows(content)

    table = None
    problem = None
    try:
        table = to_table(content, context)
    except FedkrError as error:
        problem = error

    if isinstance(content, Sheet):
        n_rows = len(content)
        # The columns are read again, which must add nothing to the notes.
        columns = _describe_sheet(replace(content, notes=[]), context)
        distinct_notes = dict.fromkeys(content.notes)
        notes = tuple(f"{content.source}: {message}" for message in distinct_notes)
    else:
        n_rows = len(content.x)
        columns = _describe_array(content, context)
        notes = content.notes

    # Some formats keep these apart from their columns.
    for role, values in (("label", content.y), ("group", content.groups)):
        if values is not None:
            columns.append(_describe_words(f"({role})", role, "words", values.astype(str)))
    return FileOverview(n_rows, columns, table.notes if table else notes, table, problem)


def _describe_array(table: Table, context: ReadContext) -> list[ColumnOverview]:
    x = table.x
    titles = table.schema().column_titles
    title_for_all = f"1 to {x.shape[1]:,}"
    if is_sparse(x):
        kind = f"sparse, {x.csr.nnz:,} values"
        return [_describe_numbers(title_for_all, "feature", kind, x.csr.data)]
    if table.columns is None and x.shape[1] > _MAX_UNNAMED_COLUMNS:
        return [_describe_numbers(title_for_all, "feature", "number", x)]
    if table.site is None:
        return _describe_sheet(table_to_sheet(table), context)

    # A site file's columns are all features, and have been read already.
    overviews = []
    for index, (title, values) in enumerate(zip(titles, x.T, strict=False)):
        parsed = ParsedColumn(values, levels=table.levels.get(index))
        overviews.append(_describe_feature(title, parsed, values))
    return overviews


class _ReadColumn(NamedTuple):
    """A read column has what the reader made of its cells, and its values, of shape (n_rows,)."""

    parsed: ParsedColumn
    values: Array


def _describe_sheet(sheet: Sheet, context: ReadContext) -> list[ColumnOverview]:
    """Describe each column in the file's order, but for those that are unnamed and empty."""
    roles = find_roles(sheet, context)
    features_and_blanks = {*roles.features, *roles.blank}
    others = [index for index in range(len(sheet.columns)) if index not in features_and_blanks]
    special_roles = {
        roles.label: "label",
        roles.site: "site",
        roles.group: "group",
        roles.person: "person",
    }

    # A column that is described or left out is read by itself, as if it were a feature.
    read_columns = _read_columns(sheet, roles, context)
    for index in others:
        if index not in special_roles:
            read_columns |= _read_columns(sheet, ColumnRoles([index], roles.categorical), context)

    overviews = []
    for index in sorted([*roles.features, *others]):
        if index in special_roles:
            role = special_roles[index]
        elif index in roles.described:
            role = "described"
        elif index in others:
            role = "left out"
        else:
            role = "feature"
        overviews.append(_describe_sheet_column(sheet, index, role, read_columns.get(index)))
    return overviews


def _read_columns(sheet: Sheet, roles: ColumnRoles, context: ReadContext) -> dict[int, _ReadColumn]:
    """Read the features of `roles`, by their indices, without any that the reader refuses.

    Where a decimal mark is unclear, the columns are thus shown as the text that they are.
    """
    try:
        x, parsed_columns = read_features(sheet, roles, context)
    except FedkrError:
        return _read_each_column(sheet, roles, context) if len(roles.features) > 1 else {}
    return {
        index: _ReadColumn(parsed, values)
        for index, parsed, values in zip(roles.features, parsed_columns, x.T, strict=True)
    }


def _read_each_column(
    sheet: Sheet, roles: ColumnRoles, context: ReadContext
) -> dict[int, _ReadColumn]:
    """Read each feature by itself, so that one that is refused hides no other."""
    read_columns: dict[int, _ReadColumn] = {}
    for index in roles.features:
        one_feature = ColumnRoles([index], roles.categorical & {index})
        read_columns |= _read_columns(sheet, one_feature, context)
    return read_columns


def _describe_sheet_column(
    sheet: Sheet, index: int, role: str, column: _ReadColumn | None
) -> ColumnOverview:
    """Describe a column by its values if it could be read as a feature, and else by its text."""
    title = sheet.title(index)
    kind = "text"
    if column is not None:
        bad_column = column.parsed.bad_column
        if not bad_column:
            return replace(_describe_feature(title, column.parsed, column.values), role=role)
        if bad_column.type_name:
            kind = bad_column.type_name[:_SHORTENED_LENGTH]
    return _describe_words(title, role, kind, read_words(sheet, index))


def _describe_feature(title: str, parsed: ParsedColumn, values: Array) -> ColumnOverview:
    """Describe a column whose `values` are numbers, or indices among its levels."""
    if parsed.levels is None:
        kind = f"number ({parsed.unit})" if parsed.unit else "number"
        return _describe_numbers(title, "feature", kind, values)
    # A gap gets the index -1, and so the empty word.
    indices = np.nan_to_num(values, nan=-1).astype(int)
    words = np.array([*parsed.levels, ""])[indices]
    return _describe_words(title, "feature", "category", words)


def _describe_numbers(title: str, role: str, kind: str, values: Array) -> ColumnOverview:
    """Describe a column or a whole matrix by its range, and by the rows that have a gap.

    A matrix is gone through in parts, since it may be a mapped file.
    """
    n_rows_with_gaps = 0
    extremes = []
    for part in np.array_split(values, values.size // _CHUNK_VALUES + 1):
        is_present = np.isfinite(part)
        is_complete_row = is_present.all(axis=tuple(range(1, part.ndim)))
        n_rows_with_gaps += int((~is_complete_row).sum())
        if is_present.any():
            present = part[is_present]
            extremes += [float(np.min(present)), float(np.max(present))]
    return ColumnOverview(title, role, kind, n_rows_with_gaps, _format_range(extremes))


def _format_range(numbers: list[float]) -> str:
    """Write the range of any numbers as `1 to 5`, or as `5` if both ends read so."""
    if not numbers:
        return ""
    low = f"{min(numbers):.7g}"
    high = f"{max(numbers):.7g}"
    return low if low == high else f"{low} to {high}"


def _describe_words(title: str, role: str, kind: str, words: Array) -> ColumnOverview:
    """Describe a column of text, in which empty text is a gap, by its first distinct words."""
    distinct = sorted(set(np.unique(words).tolist()) - {""}, key=natural_sort_key)
    listed = format_list([_shorten(word) for word in distinct], _MAX_LISTED_WORDS)
    n_gaps = int((words == "").sum())
    return ColumnOverview(title, role, kind, n_gaps, listed)


def _shorten(word: str) -> str:
    return word if len(word) <= _MAX_WORD_LENGTH else f"{word[:_SHORTENED_LENGTH]}…"
