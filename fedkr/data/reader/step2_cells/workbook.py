"""Workbooks of Excel and LibreOffice. A cell that holds a number is never parsed from text."""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree.ElementTree import Element, fromstring, iterparse

import numpy as np
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fedkr.data.cell_syntax import looks_numeric
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.shared.sheet import (
    Sheet,
    SheetBuilder,
    check_cell_count,
    filled_mask,
    native_numbers_of,
)
from fedkr.data.reader.shared.wording import format_row_numbers
from fedkr.data.reader.step2_cells import text
from fedkr.errors import FedkrError, format_list
from fedkr.limits import MAX_WORKBOOK_BYTES

# TODO37 joined: What a workbook shows otherwise than it holds: hidden rows and columns, and merged cells.

MergedRange = tuple[tuple[int, int], tuple[int, int]]  # its first and last cell, as row and column
_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col)\s([^>]*\bhidden=["'](?:1|true)["'][^>]*)>""")
_NUMBERS = re.compile(rb"""\b(r|min|max)=["'](\d{1,9})["']""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class WorksheetLayout:
    """Rows and columns count from 0."""

    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    merges: list[MergedRange] = field(default_factory=list)


def read_layout(archive: zipfile.ZipFile, name: str) -> WorksheetLayout:
    """Of the sheet of that name, in an .xlsx or .ods file. calamine has Excel's merges."""
    files = archive.namelist()
    if "content.xml" in files:
        return _of_open_document(archive, name)
    layout = WorksheetLayout()
    if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(files):
        for kind, attributes in _HIDDEN.findall(archive.read(_part_of(archive, name))):
            numbers = [int(number) for _, number in _NUMBERS.findall(attributes)] or [0]
            found = layout.hidden_rows if kind == b"row" else layout.hidden_columns
            found.append(range(min(numbers) - 1, max(numbers)))
    return layout


def _part_of(archive: zipfile.ZipFile, name: str) -> str:
    sheets = fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(own for own in sheets if own.get("name") == name)
    [link] = (value for key, value in sheet.items() if key.endswith("}id"))
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(own.get("Target", "") for own in links if own.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _of_open_document(archive: zipfile.ZipFile, name: str) -> WorksheetLayout:
    def count(element: Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    layout, rows, columns = WorksheetLayout(), 0, 0
    with archive.open("content.xml") as content:
        for _, element in iterparse(content):
            hidden = element.get(f"{_TABLE}visibility", "visible") != "visible"
            if element.tag == f"{_TABLE}table-column":
                span = range(columns, columns := columns + count(element, "columns-repeated"))
                layout.hidden_columns += [span] * hidden
            elif element.tag == f"{_TABLE}table-row":
                at = 0
                for cell in element:
                    down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * across > 1:
                        layout.merges.append(((rows, at), (rows + down - 1, at + across - 1)))
                    at += count(cell, "columns-repeated")
                span = range(rows, rows := rows + count(element, "rows-repeated"))
                layout.hidden_rows += [span] * hidden
                element.clear()
            elif element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}name") == name:
                    break
                layout, rows, columns = WorksheetLayout(), 0, 0
    return layout


Rows = list[list[Any]]
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb"""\br=["']([A-Z]{1,3})([0-9]{1,9})["'][^>]*(?<!/)>(?=\s*<[^/])""")


def read(source: SourceFile, reading: ReadContext) -> Sheet:
    with open(source.path, "rb") as file:
        start = file.read(8)
    if source.suffix == ".xls" and not start.lstrip().startswith((_OLD_EXCEL, b"PK", b"<", b"\t")):
        return text.read(source, reading)  # many programs export text under that ending
    try:
        if start.startswith(b"PK"):
            _check_unpacked_size(source)
        with open(source.path, "rb") as file, CalamineWorkbook.from_filelike(file) as book:
            name, rows = _chosen_sheet(source, book, reading)
            several, layout = len(book.sheet_names) > 1, WorksheetLayout()
            merges = book.get_sheet_by_name(name).merged_cell_ranges or []
        if start.startswith(b"PK"):
            with zipfile.ZipFile(source.path) as archive:
                layout = read_layout(archive, name)
    except (FedkrError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise FedkrError(
            f"{source.name} is damaged, has a password, or is no {source.suffix} file "
            f"({type(error).__name__}). Save it again as .xlsx or CSV."
        ) from None
    builder = SheetBuilder(source.name)
    if spread := _spread(rows, [*merges, *layout.merges]):
        builder.notes.append(f"{spread:,} merged cells hold their value for all that they cover.")
    builder.add_lines((number, list(map(_shown, row))) for number, row in enumerate(rows, 1))
    typed = dict(enumerate(map(native_numbers_of, zip(*rows, strict=True))))
    sheet = replace(builder.build(), native_numbers=typed, cells_per_line=None)
    if several and not reading.settings.sheet:
        sheet.notes.append(f"only the sheet {name!r} is read; see --sheet.")
    return _minding_hidden(sheet, layout, reading)


def _spread(rows: Rows, merges: list[MergedRange]) -> int:
    """Text spreads only down, beside other cells: across the columns it is a title or a heading."""
    spread = 0
    for (top, left), (bottom, right) in merges:
        if top >= len(rows) or left >= len(rows[top]) or (value := rows[top][left]) == "":
            continue
        width = 1 if isinstance(value, str) or _is_heading(rows, top, right) else right - left + 1
        below = [row for row in rows[top + 1 : bottom + 1] if any(cell != "" for cell in row)]
        for row in [rows[top], *below]:
            row[left : left + width] = [value] * len(row[left : left + width])
        spread += bool(below) or width > 1
    return spread


def _is_heading(rows: Rows, top: int, column: int) -> bool:
    """Such as a year above its columns: no number stands in the row under it."""
    return top + 1 < len(rows) and not _has_numbers([rows[top + 1][: column + 1]])


def _minding_hidden(sheet: Sheet, layout: WorksheetLayout, reading: ReadContext) -> Sheet:
    hidden = np.zeros(len(sheet), bool)
    for span in layout.hidden_rows:
        hidden[span.start : span.stop] = True
    if hidden.any():
        hidden &= np.any([filled_mask(column) for column in sheet.columns], axis=0)
    columns = [
        str(at + 1)
        for span in layout.hidden_columns
        for at in range(len(sheet.columns))[span.start : span.stop]
        if not sheet.is_blank(at)
    ]
    if columns:
        sheet.notes.append(
            f"hidden columns are read like the others. --exclude {','.join(columns)} drops them."
        )
    if not hidden.any():
        return sheet
    which = format_row_numbers(sheet.row_numbers[hidden])
    if reading.settings.leaves_out("hidden"):
        sheet.notes.append(f"hidden rows are left out: {which}.")
        return sheet.select_rows(~hidden)
    sheet.notes.append(
        f"hidden rows are read like the others: {which}. --leave-out hidden leaves them out."
    )
    return sheet


def _shown(value: Any) -> str:
    return str(value).removesuffix(".0") if type(value) is float else str(value)


def _check_unpacked_size(source: SourceFile) -> None:
    """calamine makes room for every cell up to the farthest, so that is looked at first."""
    with zipfile.ZipFile(source.path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise FedkrError(
                f"{source.name} unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 20} MiB "
                "for a workbook. Save it as CSV or parquet."
            )
        for entry in (name for name in archive.namelist() if "worksheets/" in name):
            letters, last = set(), 0
            for cell in _FILLED_CELL.finditer(archive.read(entry)):
                letters.add(cell[1])
                last = max(last, int(cell[2]))
            numbers = (sum((c - 64) * 26**at for at, c in enumerate(own[::-1])) for own in letters)
            check_cell_count(source.name, last, max(numbers, default=0))


def _chosen_sheet(source: SourceFile, book: Any, reading: ReadContext) -> tuple[str, Rows]:
    def rows_of(name: str) -> Rows:
        page = book.get_sheet_by_name(name)
        if page.end:
            check_cell_count(source.name, page.end[0] + 1, page.end[1] + 1)
        return page.to_python(skip_empty_area=False)

    pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    wanted = (reading.settings.sheet or reading.model_settings.sheet or "").strip().casefold()
    found = {p.name: rows_of(p.name) for p in pages if p.name.strip().casefold() == wanted}
    if not found and not reading.settings.sheet:
        visible = {p.name: rows_of(p.name) for p in pages if p.visible == SheetVisibleEnum.Visible}
        found = {name: rows for name, rows in visible.items() if _has_numbers(rows)}
        found = found or dict(list(visible.items())[:1])
    if len(found) != 1:
        names = format_list([repr(page.name) for page in pages])
        raise FedkrError(f"{source.name} has the sheets {names}. Choose one with --sheet.")
    return next(iter(found.items()))


def _has_numbers(rows: Rows) -> bool:
    return any(looks_numeric(str(value).strip()) for row in rows for value in row)
