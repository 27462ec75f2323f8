"""What the reader understands of a file, column by column, even where it would refuse it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse import is_sparse
from fedkr.data.readers import open_file, to_table
from fedkr.data.readers.categories import read_words
from fedkr.data.readers.checks import as_rows
from fedkr.data.readers.numbers import Column, read_numbers
from fedkr.data.readers.roles import Roles, find_roles
from fedkr.data.reading import Reading
from fedkr.data.sheet import Sheet, as_sheet
from fedkr.data.table import Table, natural_order
from fedkr.errors import FedkrError, listing

_MOST_UNNAMED = 50  # columns of an array that are told one by one


@dataclass(frozen=True)
class ColumnView:
    """One line of an overview."""

    title: str
    role: str
    kind: str
    gaps: int
    values: str  # the range, or the first levels


@dataclass(frozen=True)
class Overview:
    """A file as it is understood. With a `problem`, there is no `table` to cluster."""

    rows: int  # as read, before any is left out
    columns: list[ColumnView]
    notes: tuple[str, ...]
    table: Table | None
    problem: FedkrError | None


def overview_of_file(path: Path, reading: Reading) -> Overview:
    return overview_of(open_file(path, reading), reading)


def overview_of(content: Table | Sheet, reading: Reading) -> Overview:
    content = as_rows(content) if isinstance(content, Table) else content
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
    return Overview(rows, columns, table.notes if table else notes, table, problem)


def _of_array(table: Table, reading: Reading) -> list[ColumnView]:
    x, titles = table.x, table.schema().titles
    if is_sparse(x):
        kind = f"sparse, {x.csr.nnz:,} values"
        return [_of_numbers(f"1 to {x.shape[1]:,}", "feature", kind, x.csr.data)]
    if table.columns is None and x.shape[1] > _MOST_UNNAMED:
        return [_of_numbers(f"1 to {x.shape[1]:,}", "feature", "number", x)]
    if table.site is None:
        return _of_sheet(as_sheet(table), reading)
    columns = (Column(x[:, at], levels=table.levels.get(at)) for at in range(x.shape[1]))
    return list(map(_of_feature, titles, columns, x.T))


def _of_sheet(sheet: Sheet, reading: Reading) -> list[ColumnView]:
    roles, views = find_roles(sheet, reading), []
    others = [at for at in range(len(sheet.columns)) if at not in {*roles.features, *roles.blank}]
    named = {roles.label: "label", roles.site: "site", roles.group: "group", roles.person: "person"}
    read = _read(sheet, roles, reading)
    for at in others:
        read |= {} if at in named else _read(sheet, Roles([at], roles.categorical), reading)
    for at in sorted([*roles.features, *others]):
        usual = "described" if at in roles.described else "left out" if at in others else "feature"
        title, role = sheet.title(at), named.get(at, usual)
        if at in read and not read[at][0].bad:
            views.append(replace(_of_feature(title, *read[at]), role=role))
        else:
            kind = (at in read and (bad := read[at][0].bad) and bad.kind) or "text"
            views.append(_of_words(title, role, kind[:20], read_words(sheet, at)))
    return views


def _read(sheet: Sheet, roles: Roles, reading: Reading) -> dict[int, tuple[Column, Array]]:
    """Where a decimal mark is unclear, the columns are shown as the text that they are."""
    try:
        x, columns = read_numbers(sheet, roles, reading)
    except FedkrError:
        each = [Roles([at], roles.categorical & {at}) for at in roles.features]
        parts = [_read(sheet, own, reading) for own in each if len(each) > 1]
        return {at: found for part in parts for at, found in part.items()}
    return dict(zip(roles.features, zip(columns, x.T, strict=True), strict=True))


def _of_feature(title: str, column: Column, values: Array) -> ColumnView:
    if column.levels is None:
        kind = f"number ({column.unit})" if column.unit else "number"
        return _of_numbers(title, "feature", kind, values)
    codes = np.nan_to_num(values, nan=-1).astype(int)
    return _of_words(title, "feature", "category", np.array([*column.levels, ""])[codes])


def _of_numbers(title: str, role: str, kind: str, values: Array) -> ColumnView:
    """A matrix is gone through in parts, since it may be a mapped file."""
    gaps, ends = 0, []
    for part in np.array_split(values, values.size // 2**22 + 1):
        known = np.isfinite(part)
        gaps += int((~known.all(axis=tuple(range(1, part.ndim)))).sum())
        ends += [float(end(part[known])) for end in (np.min, np.max) if known.any()]
    span = " to ".join(dict.fromkeys(f"{end(ends):.7g}" for end in (min, max) if ends))
    return ColumnView(title, role, kind, int(gaps), span)


def _of_words(title: str, role: str, kind: str, words: Array) -> ColumnView:
    found = sorted(set(np.unique(words).tolist()) - {""}, key=natural_order)
    shown = listing([word if len(word) < 24 else f"{word[:20]}…" for word in found], 6)
    return ColumnView(title, role, kind, int((words == "").sum()), shown)
