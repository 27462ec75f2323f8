"""Read one worksheet of an Excel or LibreOffice workbook into a raw sheet.

calamine reads the cells, and one that holds a number is never parsed from text. A worksheet may
show otherwise than it holds, through merged cells and hidden rows and columns. What calamine does
not tell of that layout is read from the file's XML, at the end of this module.
"""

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

# A worksheet's cells as Python's values, with empty text in an empty cell.
_Rows = list[list[Any]]
# The first and the last cell that are merged, each as its row and column.
_MergedRange = tuple[tuple[int, int], tuple[int, int]]

_ZIP_START = b"PK"
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
# An .xls file that begins in any other way is read as text.
_WORKBOOK_STARTS = (_OLD_EXCEL_START, _ZIP_START, b"<")

# In Excel's XML: the column's letters and the row's number of a cell that has content.
_FILLED_CELL = re.compile(rb"""\br=["']([A-Z]{1,3})([0-9]{1,9})["'][^>]*(?<!/)>(?=\s*<[^/])""")
# The tag and the attributes of a hidden row, or of a run of hidden columns.
_HIDDEN_ELEMENT = re.compile(rb"""<(?:\w+:)?(row|col)\s([^>]*\bhidden=["'](?:1|true)["'][^>]*)>""")
# The attributes with the number of that row, or of the first and the last of those columns.
_POSITION_ATTRIBUTE = re.compile(rb"""\b(r|min|max)=["'](\d{1,9})["']""")
# The namespace of tables in an .ods file's XML.
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class _WorksheetLayout:
    """A layout lists what a worksheet hides and merges. Rows and columns count from 0."""

    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    merges: list[_MergedRange] = field(default_factory=list)


@dataclass(frozen=True)
class _Worksheet:
    """A worksheet is the page of a workbook that was chosen to be read."""

    name: str
    rows: _Rows
    layout: _WorksheetLayout
    is_one_of_several: bool


def read(source: SourceFile, context: ReadContext) -> Sheet:
    """Read the worksheet that --sheet names, or else the one that holds numbers."""
    with open(source.path, "rb") as file:
        start = file.read(8)
    # Many programs export text under the ending .xls.
    if source.suffix == ".xls" and not start.lstrip().startswith(_WORKBOOK_STARTS):
        return text.read(source, context)

    try:
        worksheet = _load_worksheet(source, context, is_zip=start.startswith(_ZIP_START))
    except (FedkrError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:
        # A panic in calamine is no Exception.
        raise FedkrError(
            f"{source.name} is damaged, has a password, or is no {source.suffix} file "
            f"({type(error).__name__}). Save it again as .xlsx or CSV."
        ) from None

    sheet = _build_sheet(worksheet, source.name)
    if worksheet.is_one_of_several and not context.settings.sheet:
        sheet.notes.append(f"only the sheet {worksheet.name!r} is read; see --sheet.")
    return _handle_hidden(sheet, worksheet.layout, context)


def _load_worksheet(source: SourceFile, context: ReadContext, is_zip: bool) -> _Worksheet:
    """Load the chosen worksheet. Only a zip file, such as .xlsx or .ods, shows what is hidden."""
    if is_zip:
        _check_unpacked_size(source)
    with open(source.path, "rb") as file, CalamineWorkbook.from_filelike(file) as book:
        name, rows = _choose_worksheet(source, book, context)
        is_one_of_several = len(book.sheet_names) > 1
        excel_merges = book.get_sheet_by_name(name).merged_cell_ranges or []

    layout = _WorksheetLayout()
    if is_zip:
        with zipfile.ZipFile(source.path) as archive:
            layout = _read_layout(archive, name)
    layout.merges = [*excel_merges, *layout.merges]
    return _Worksheet(name, rows, layout, is_one_of_several)


def _check_unpacked_size(source: SourceFile) -> None:
    """Refuse a workbook past the limits before calamine opens it.

    calamine makes room for every cell up to the farthest, so that cell is looked for too.
    """
    with zipfile.ZipFile(source.path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise FedkrError(
                f"{source.name} unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 20} MiB "
                "for a workbook. Save it as CSV or parquet."
            )
        for entry_name in archive.namelist():
            if "worksheets/" in entry_name:
                n_rows, n_columns = _filled_extent(archive.read(entry_name))
                check_cell_count(source.name, n_rows, n_columns)


def _filled_extent(worksheet_xml: bytes) -> tuple[int, int]:
    """Return the last row and the last column in which a cell has content, counting from 1."""
    column_letters = set()
    last_row = 0
    for cell in _FILLED_CELL.finditer(worksheet_xml):
        column_letters.add(cell[1])
        last_row = max(last_row, int(cell[2]))
    return last_row, max(map(_column_number, column_letters), default=0)


def _column_number(letters: bytes) -> int:
    """Turn a column's letters into its number: A is 1, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + (letter - ord("A") + 1)
    return number


def _choose_worksheet(source: SourceFile, book: Any, context: ReadContext) -> tuple[str, _Rows]:
    """Return the name and the rows of the worksheet to read.

    It is the one that --sheet names, or that the model's data came from. Otherwise it is the only
    visible one with numbers, or the first visible one if none has any.
    """

    def load_rows(name: str) -> _Rows:
        page = book.get_sheet_by_name(name)
        if page.end:
            last_row, last_column = page.end
            check_cell_count(source.name, last_row + 1, last_column + 1)
        return page.to_python(skip_empty_area=False)

    pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    wanted_name = context.settings.sheet or context.model_settings.sheet or ""
    wanted_key = wanted_name.strip().casefold()
    matching_names = [page.name for page in pages if page.name.strip().casefold() == wanted_key]
    candidates = {name: load_rows(name) for name in matching_names}

    if not candidates and not context.settings.sheet:
        visible_names = [page.name for page in pages if page.visible == SheetVisibleEnum.Visible]
        visible = {name: load_rows(name) for name in visible_names}
        candidates = {name: rows for name, rows in visible.items() if _has_numbers(rows)}
        if not candidates and visible:
            return next(iter(visible.items()))

    if len(candidates) != 1:
        names = format_list([repr(page.name) for page in pages])
        raise FedkrError(f"{source.name} has the sheets {names}. Choose one with --sheet.")
    return next(iter(candidates.items()))


def _has_numbers(rows: _Rows) -> bool:
    return any(looks_numeric(str(value).strip()) for row in rows for value in row)


def _build_sheet(worksheet: _Worksheet, source: str) -> Sheet:
    """Make a raw sheet of text, which also keeps the cells' numbers as the workbook holds them."""
    rows = worksheet.rows
    builder = SheetBuilder(source)
    if n_filled := _fill_merged_cells(rows, worksheet.layout.merges):
        builder.notes.append(f"{n_filled:,} merged cells hold their value for all that they cover.")

    lines = ((number, list(map(_cell_text, row))) for number, row in enumerate(rows, 1))
    builder.add_lines(lines)
    columns = zip(*rows, strict=True)
    native_numbers = {index: native_numbers_of(column) for index, column in enumerate(columns)}
    return replace(builder.build(), native_numbers=native_numbers, cells_per_line=None)


def _cell_text(value: Any) -> str:
    """Return a cell as text, in which a whole number has no decimals."""
    return str(value).removesuffix(".0") if type(value) is float else str(value)


def _fill_merged_cells(rows: _Rows, merges: list[_MergedRange]) -> int:
    """Copy each merged cell's value to the cells that it covers, and count the merges that spread.

    Text spreads only down, since across the columns it is a title or a heading. No value spreads
    into a row that has no other cell.
    """
    n_filled = 0
    for (top, left), (bottom, right) in merges:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        value = rows[top][left]
        if value == "":
            continue

        spreads_across = not isinstance(value, str) and not _is_heading(rows, top, right)
        width = right - left + 1 if spreads_across else 1
        rows_below = [row for row in rows[top + 1 : bottom + 1] if any(cell != "" for cell in row)]
        covered = slice(left, left + width)
        for row in [rows[top], *rows_below]:
            row[covered] = [value] * len(row[covered])
        if rows_below or width > 1:
            n_filled += 1
    return n_filled


def _is_heading(rows: _Rows, top: int, right: int) -> bool:
    """Say whether a merged number is a heading, such as a year above its columns.

    It is one if the row under it has no number, up to the column `right`.
    """
    if top + 1 >= len(rows):
        return False
    cells_below = rows[top + 1][: right + 1]
    return not _has_numbers([cells_below])


def _handle_hidden(sheet: Sheet, layout: _WorksheetLayout, context: ReadContext) -> Sheet:
    """Note the hidden rows and columns that are not blank, and heed `--leave-out hidden`."""
    if positions := _hidden_column_positions(sheet, layout):
        sheet.notes.append(
            f"hidden columns are read like the others. --exclude {','.join(positions)} drops them."
        )

    is_hidden = np.zeros(len(sheet), bool)
    for span in layout.hidden_rows:
        is_hidden[span.start : span.stop] = True
    if is_hidden.any():
        is_filled = np.any([filled_mask(column) for column in sheet.columns], axis=0)
        is_hidden &= is_filled
    if not is_hidden.any():
        return sheet

    hidden_rows = format_row_numbers(sheet.row_numbers[is_hidden])
    if context.settings.leaves_out("hidden"):
        sheet.notes.append(f"hidden rows are left out: {hidden_rows}.")
        return sheet.select_rows(~is_hidden)
    sheet.notes.append(
        f"hidden rows are read like the others: {hidden_rows}. --leave-out hidden leaves them out."
    )
    return sheet


def _hidden_column_positions(sheet: Sheet, layout: _WorksheetLayout) -> list[str]:
    """Return the positions of the hidden columns that are not blank, as --exclude takes them."""
    all_columns = range(len(sheet.columns))
    positions = []
    for span in layout.hidden_columns:
        for index in all_columns[span.start : span.stop]:
            if not sheet.is_blank(index):
                positions.append(str(index + 1))
    return positions


def _read_layout(archive: zipfile.ZipFile, name: str) -> _WorksheetLayout:
    """Read the layout of the worksheet of that name, in an .xlsx or .ods file."""
    entry_names = set(archive.namelist())
    if "content.xml" in entry_names:
        return _read_ods_layout(archive, name)
    if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= entry_names:
        return _read_xlsx_layout(archive, name)
    return _WorksheetLayout()


def _read_xlsx_layout(archive: zipfile.ZipFile, name: str) -> _WorksheetLayout:
    """Read what an Excel worksheet hides. Its merges come from calamine."""
    layout = _WorksheetLayout()
    worksheet_xml = archive.read(_xlsx_worksheet_entry(archive, name))
    for tag, attributes in _HIDDEN_ELEMENT.findall(worksheet_xml):
        positions = [int(number) for _, number in _POSITION_ATTRIBUTE.findall(attributes)]
        span = range(min(positions, default=0) - 1, max(positions, default=0))
        if tag == b"row":
            layout.hidden_rows.append(span)
        else:
            layout.hidden_columns.append(span)
    return layout


def _xlsx_worksheet_entry(archive: zipfile.ZipFile, name: str) -> str:
    """Find the entry with a worksheet's XML, by the link that the workbook has for its name."""
    workbook = fromstring(archive.read("xl/workbook.xml"))
    worksheet = next(page for page in workbook.iterfind(".//{*}sheet") if page.get("name") == name)
    [link_id] = (value for key, value in worksheet.items() if key.endswith("}id"))

    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.get("Target", "") for link in links if link.get("Id") == link_id)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _read_ods_layout(archive: zipfile.ZipFile, name: str) -> _WorksheetLayout:
    """Read what a LibreOffice worksheet hides and merges.

    One entry holds all the worksheets. An element comes only once it has ended, so each
    worksheet's layout is gathered before its name is seen.
    """
    layout = _WorksheetLayout()
    n_rows = 0
    n_columns = 0
    with archive.open("content.xml") as content:
        for _, element in iterparse(content):
            is_hidden = element.get(f"{_ODS}visibility", "visible") != "visible"
            if element.tag == f"{_ODS}table-column":
                first_column = n_columns
                n_columns += _ods_count(element, "columns-repeated")
                if is_hidden:
                    layout.hidden_columns.append(range(first_column, n_columns))
            elif element.tag == f"{_ODS}table-row":
                first_row = n_rows
                layout.merges += _ods_merges_in_row(element, first_row)
                n_rows += _ods_count(element, "rows-repeated")
                if is_hidden:
                    layout.hidden_rows.append(range(first_row, n_rows))
                element.clear()
            elif element.tag == f"{_ODS}table":
                if element.get(f"{_ODS}name") == name:
                    break
                layout = _WorksheetLayout()
                n_rows = 0
                n_columns = 0
    return layout


def _ods_merges_in_row(row: Element, top: int) -> list[_MergedRange]:
    """Return the merged ranges that begin in a row, whose index is `top`."""
    merges = []
    left = 0
    for cell in row:
        height = _ods_count(cell, "rows-spanned")
        width = _ods_count(cell, "columns-spanned")
        if height * width > 1:
            first_cell = (top, left)
            last_cell = (top + height - 1, left + width - 1)
            merges.append((first_cell, last_cell))
        left += _ods_count(cell, "columns-repeated")
    return merges


def _ods_count(element: Element, what: str) -> int:
    """Read an attribute such as `number-rows-repeated`, which is 1 where it is absent."""
    return int(element.get(f"{_ODS}number-{what}", 1))
