"""Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from fedkr.data.readers.layout import Line, build_sheet
from fedkr.data.readers.numbers import looks_numeric
from fedkr.data.readers.sheet import Sheet
from fedkr.errors import FedkrError, listing
from fedkr.limits import MAX_WORKBOOK_BYTES
from fedkr.settings import ReadSettings


def read(path: Path, settings: ReadSettings) -> Sheet:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise FedkrError(
                    f"{path} unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 20} MiB "
                    "for a workbook. Save it as CSV or parquet."
                )
        with (
            warnings.catch_warnings(action="ignore"),  # about styles, which we do not read
            closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book,
        ):
            page = _worksheet(path, book, settings.sheet)
            sheet = build_sheet(str(path), _lines(page), settings)
            if len(book.worksheets) > 1 and not settings.sheet:
                sheet.notes.append(f"only the sheet {page.title!r} is read; see --sheet.")
            return sheet
    except (FedkrError, MemoryError, PermissionError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise FedkrError(
            f"{path} is damaged, has a password, or is no .xlsx file ({type(error).__name__}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _worksheet(path: Path, book: Any, wanted: str | None) -> Any:
    pages = book.worksheets
    if wanted:
        pages = [
            page for page in pages if page.title.strip().casefold() == wanted.strip().casefold()
        ]
    else:
        visible = [page for page in pages if page.sheet_state == "visible"]
        pages = [page for page in visible if _has_numbers(page)] or pages[:1]
    if len(pages) != 1:
        names = listing([repr(page.title) for page in book.worksheets])
        raise FedkrError(f"{path} has the sheets {names}. Choose one with --sheet.")
    return pages[0]


def _has_numbers(page: Any) -> bool:
    return any(looks_numeric(cell.strip()) for _, cells in _lines(page) for cell in cells)


def _lines(page: Any) -> Iterator[Line]:
    page.reset_dimensions()  # some writers state them wrongly
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = ["" if value is None else str(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells
