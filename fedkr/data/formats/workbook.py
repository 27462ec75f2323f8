"""Workbooks of Excel and LibreOffice. A cell that holds a number is never parsed from text."""

import re
import zipfile
from dataclasses import replace
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fedkr.data.formats import text
from fedkr.data.reading import Reading, Source, looks_numeric
from fedkr.data.sheet import Sheet, SheetBuilder, check_cells, typed_numbers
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
            several = len(book.sheet_names) > 1
    except (FedkrError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise FedkrError(
            f"{source.name} is damaged, has a password, or is no {source.suffix} file "
            f"({type(error).__name__}). Save it again as .xlsx or CSV."
        ) from None
    builder = SheetBuilder(source.name)
    builder.add_lines((number, list(map(_shown, row))) for number, row in enumerate(rows, 1))
    typed = dict(enumerate(map(typed_numbers, zip(*rows, strict=True))))
    sheet = replace(builder.sheet(), typed=typed, widths=None)
    if several and not reading.settings.sheet:
        sheet.notes.append(f"only the sheet {name!r} is read; see --sheet.")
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
