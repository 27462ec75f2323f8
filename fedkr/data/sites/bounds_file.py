"""Read the table of --bounds from a file, and write an empty one to fill in."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedkr.core.model import Array
from fedkr.data.reader.driver import open_file, sheet_to_table
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings
from fedkr.storage.atomic import is_pipe_or_device
from fedkr.storage.spreadsheets import escape_formula, write_csv

_HEADER = ("column", "low", "high", "levels")


def read_bounds_file(path: Path, format_hint: str) -> Iterator[tuple[str, float, float, str]]:
    """Yield each row's column name, low, high and levels, with NaN or empty text for a blank.

    `format_hint` tells the user how the file should look, if it can't be read.
    """
    # With exact levels, since a column may well be called Na.
    settings = ReadSettings(label="column", features="low,high", exact_levels=True)
    context = ReadContext(replace(settings, missing="keep", also_read="empty,totals"))
    try:
        names, ranges, levels = _read_columns(path, context)
    except FedkrError as error:
        raise FedkrError(
            f"--bounds can't be read. {_cause_without_options(error)} Correct the file, with plain "
            f"numbers. {format_hint}"
        ) from None

    for cell, (low, high), level_text in zip(names, ranges.tolist(), levels, strict=True):
        if name := (cell or "").strip():
            # A template escapes a name that a spreadsheet would take for a formula.
            if escape_formula(name[1:]) == name:
                name = name[1:]
            yield name, low, high, (level_text or "").strip()


def write_bounds_template(path: str, titles: Iterable[str]) -> None:
    """Write a table of bounds to fill in, which has the columns' names and nothing of the rows."""
    if Path(path).suffix.lower() != ".csv" and not is_pipe_or_device(path):
        raise FedkrError(f"--write-bounds writes CSV, so end {path} in .csv. Spreadsheets open it.")
    if Path(path).expanduser().is_file():
        raise FedkrError(f"{path} is there already, and may be filled in. Give another name.")
    write_csv(path, _HEADER, ([title, "", "", ""] for title in titles))


def _read_columns(path: Path, context: ReadContext) -> tuple[list[str], Array, list[str]]:
    """Return the file's names, its lows and highs with shape (n_rows, 2), and its levels.

    A file may have only levels, or only lows and highs.
    """
    sheet = open_file(path, context)
    if not isinstance(sheet, Sheet):
        raise FedkrError(f"{path} names no columns.")
    names = sheet.column_text(sheet.require_column("column", "--bounds")).to_pylist()

    levels_index = sheet.find_column("levels")
    if levels_index is None:
        levels = [""] * len(names)
    else:
        levels = sheet.column_text(levels_index).to_pylist()
        if sheet.find_column("low") is None and sheet.find_column("high") is None:
            return names, np.full((len(names), 2), np.nan), levels

    for title in ("low", "high"):
        sheet.require_column(title, "--bounds")
    return names, sheet_to_table(sheet, context).x, levels


def _cause_without_options(error: FedkrError) -> str:
    """Return a reader's error without the options that it offers, which are for the data alone."""
    cause, _, _ = str(error).partition(" To go on")
    first, *others = re.split(r"(?<=[.:])\s+(?=[A-Z-])", cause)
    return " ".join([first, *(sentence for sentence in others if "--" not in sentence)])
