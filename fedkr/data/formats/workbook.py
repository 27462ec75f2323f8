"""Workbooks of Excel and LibreOffice. A cell that holds a number is never parsed from text."""

import re
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fedkr.data.formats import text
from fedkr.data.formats.sheet_layout import Layout, Merge, read_layout
from fedkr.data.reading import Reading, Source, looks_numeric, rows_called
from fedkr.data.sheet import Sheet, SheetBuilder, check_cells, filled, typed_numbers
from fedkr.errors import FedkrError, listing
from fedkr.limits import MAX_WORKBOOK_BYTES

Rows = list[list[Any]]
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb"""\br=["']([A-Z]{1,3})([0-9]{1,9})["'][^>]*(?<!/)>(?=\s*<[^/])""")


def read(source: Source, reading: Reading) -> Sheet:
    with open(source.path, "rb") as file:
        start = file.read(8)
    if source.suffix == ".xls" and not start.lstrip().startswith((_OLD_EXCEL, b"PK", b"<", b"\t")):
        return text.read(source, reading)  # many programs export text under that ending
    try:
        if start.startswith(b"PK"):
            _check_unpacked_size(source)
        with open(source.path, "rb") as file, CalamineWorkbook.from_filelike(file) as book:
            name, rows = _chosen_sheet(source, book, reading)
            several, layout = len(book.sheet_names) > 1, Layout()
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
    typed = dict(enumerate(map(typed_numbers, zip(*rows, strict=True))))
    sheet = replace(builder.sheet(), typed=typed, widths=None)
    if several and not reading.settings.sheet:
        sheet.notes.append(f"only the sheet {name!r} is read; see --sheet.")
    return _minding_hidden(sheet, layout, reading)


def _spread(rows: Rows, merges: list[Merge]) -> int:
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


def _minding_hidden(sheet: Sheet, layout: Layout, reading: Reading) -> Sheet:
    hidden = np.zeros(len(sheet), bool)
    for span in layout.hidden_rows:
        hidden[span.start : span.stop] = True
    if hidden.any():
        hidden &= np.any([filled(column) for column in sheet.columns], axis=0)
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
    which = rows_called(sheet.row_numbers[hidden])
    if reading.settings.leaves_out("hidden"):
        sheet.notes.append(f"hidden rows are left out: {which}.")
        return sheet.rows(~hidden)
    sheet.notes.append(
        f"hidden rows are read like the others: {which}. --leave-out hidden leaves them out."
    )
    return sheet


def _shown(value: Any) -> str:
    return str(value).removesuffix(".0") if type(value) is float else str(value)


def _check_unpacked_size(source: Source) -> None:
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
            check_cells(source.name, last, max(numbers, default=0))


def _chosen_sheet(source: Source, book: Any, reading: Reading) -> tuple[str, Rows]:
    def rows_of(name: str) -> Rows:
        page = book.get_sheet_by_name(name)
        if page.end:
            check_cells(source.name, page.end[0] + 1, page.end[1] + 1)
        return page.to_python(skip_empty_area=False)

    pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    wanted = (reading.settings.sheet or reading.hints.sheet or "").strip().casefold()
    found = {p.name: rows_of(p.name) for p in pages if p.name.strip().casefold() == wanted}
    if not found and not reading.settings.sheet:
        visible = {p.name: rows_of(p.name) for p in pages if p.visible == SheetVisibleEnum.Visible}
        found = {name: rows for name, rows in visible.items() if _has_numbers(rows)}
        found = found or dict(list(visible.items())[:1])
    if len(found) != 1:
        names = listing([repr(page.name) for page in pages])
        raise FedkrError(f"{source.name} has the sheets {names}. Choose one with --sheet.")
    return next(iter(found.items()))


def _has_numbers(rows: Rows) -> bool:
    return any(looks_numeric(str(value).strip()) for row in rows for value in row)
