"""What the reader understands of a file, column by column, even where it would refuse it."""

from dataclasses import dataclass, replace
from pathlib import Path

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

_MOST_UNNAMED = 50  # columns of an array that are told one by one


@dataclass(frozen=True)
class ColumnOverview:
    """One line of an overview."""

    title: str
    role: str
    kind: str
    gaps: int
    values: str  # the range, or the first levels


@dataclass(frozen=True)
class FileOverview:
    """A file as it is understood. With a `problem`, there is no `table` to cluster."""

    rows: int  # as read, before any is left out
    columns: list[ColumnOverview]
    notes: tuple[str, ...]
    table: Table | None
    problem: FedkrError | None


def overview_of_file(path: Path, reading: ReadContext) -> FileOverview:
    return overview_of_content(open_file(path, reading), reading)


def overview_of_content(content: Table | Sheet, reading: ReadContext) -> FileOverview:
    content = as_feature_rows(content) if isinstance(content, Table) else content
    table, problem = None, None
    try:
        table = to_table(content, reading)
    except FedkrError as error:
        problem = error
    if isinstance(content, Sheet):
        rows, columns = len(content), _of_sheet(replace(content, notes=[]), reading)
        notes = tuple(f"{content.source}: {own}" for own in dict.fromkeys(content.notes))
    else:
        rows, columns, notes = len(content.x), _of_array(content, reading), content.notes
    for role, values in (("label", content.y), ("group", content.groups)):
        if values is not None:
            columns.append(_of_words(f"({role})", role, "words", values.astype(str)))
    return FileOverview(rows, columns, table.notes if table else notes, table, problem)


def _of_array(table: Table, reading: ReadContext) -> list[ColumnOverview]:
    x, titles = table.x, table.schema().column_titles
    if is_sparse(x):
        kind = f"sparse, {x.csr.nnz:,} values"
        return [_of_numbers(f"1 to {x.shape[1]:,}", "feature", kind, x.csr.data)]
    if table.columns is None and x.shape[1] > _MOST_UNNAMED:
        return [_of_numbers(f"1 to {x.shape[1]:,}", "feature", "number", x)]
    if table.site is None:
        return _of_sheet(table_to_sheet(table), reading)
    columns = (ParsedColumn(x[:, at], levels=table.levels.get(at)) for at in range(x.shape[1]))
    return list(map(_of_feature, titles, columns, x.T))


def _of_sheet(sheet: Sheet, reading: ReadContext) -> list[ColumnOverview]:
    roles, views = find_roles(sheet, reading), []
    others = [at for at in range(len(sheet.columns)) if at not in {*roles.features, *roles.blank}]
    named = {roles.label: "label", roles.site: "site", roles.group: "group", roles.person: "person"}
    read = _read(sheet, roles, reading)
    for at in others:
        read |= {} if at in named else _read(sheet, ColumnRoles([at], roles.categorical), reading)
    for at in sorted([*roles.features, *others]):
        usual = "described" if at in roles.described else "left out" if at in others else "feature"
        title, role = sheet.title(at), named.get(at, usual)
        if at in read and not read[at][0].bad_column:
            views.append(replace(_of_feature(title, *read[at]), role=role))
        else:
            kind = (at in read and (bad := read[at][0].bad_column) and bad.type_name) or "text"
            views.append(_of_words(title, role, kind[:20], read_words(sheet, at)))
    return views


def _read(
    sheet: Sheet, roles: ColumnRoles, reading: ReadContext
) -> dict[int, tuple[ParsedColumn, Array]]:
    """Where a decimal mark is unclear, the columns are shown as the text that they are."""
    try:
        x, columns = read_features(sheet, roles, reading)
    except FedkrError:
        each = [ColumnRoles([at], roles.categorical & {at}) for at in roles.features]
        parts = [_read(sheet, own, reading) for own in each if len(each) > 1]
        return {at: found for part in parts for at, found in part.items()}
    return dict(zip(roles.features, zip(columns, x.T, strict=True), strict=True))


def _of_feature(title: str, column: ParsedColumn, values: Array) -> ColumnOverview:
    if column.levels is None:
        kind = f"number ({column.unit})" if column.unit else "number"
        return _of_numbers(title, "feature", kind, values)
    codes = np.nan_to_num(values, nan=-1).astype(int)
    return _of_words(title, "feature", "category", np.array([*column.levels, ""])[codes])


def _of_numbers(title: str, role: str, kind: str, values: Array) -> ColumnOverview:
    """A matrix is gone through in parts, since it may be a mapped file."""
    gaps, ends = 0, []
    for part in np.array_split(values, values.size // 2**22 + 1):
        known = np.isfinite(part)
        gaps += int((~known.all(axis=tuple(range(1, part.ndim)))).sum())
        ends += [float(end(part[known])) for end in (np.min, np.max) if known.any()]
    span = " to ".join(dict.fromkeys(f"{end(ends):.7g}" for end in (min, max) if ends))
    return ColumnOverview(title, role, kind, int(gaps), span)


def _of_words(title: str, role: str, kind: str, words: Array) -> ColumnOverview:
    found = sorted(set(np.unique(words).tolist()) - {""}, key=natural_sort_key)
    shown = format_list([word if len(word) < 24 else f"{word[:20]}…" for word in found], 6)
    return ColumnOverview(title, role, kind, int((words == "").sum()), shown)
