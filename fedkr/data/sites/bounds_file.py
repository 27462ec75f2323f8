"""The table of --bounds as a file: reading one, and writing one to fill in."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedkr.data.reader.driver import open_file, sheet_to_table
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings
from fedkr.storage.atomic import is_pipe_or_device
from fedkr.storage.spreadsheets import escape_formula, write_csv

_HEADER = ("column", "low", "high", "levels")


def read_bounds_file(path: Path, form: str) -> Iterator[tuple[str, float, float, str]]:
    """Each line, with NaN or empty text for a blank. `form` says how it should look."""
    # With exact levels, since a column may well be called Na.
    columns = ReadSettings(label="column", features="low,high", exact_levels=True)
    reading = ReadContext(replace(columns, missing="keep", also_read="empty,totals"))
    try:
        if not isinstance(sheet := open_file(path, reading), Sheet):
            raise FedkrError(f"{path} names no columns.")
        names, at = (
            sheet.column_text(sheet.require_column("column", "--bounds")).to_pylist(),
            sheet.find_column("levels"),
        )
        levels = [""] * len(names) if at is None else sheet.column_text(at).to_pylist()
        ends = np.full((len(names), 2), np.nan)
        if (
            at is None
            or sheet.find_column("low") is not None
            or sheet.find_column("high") is not None
        ):
            for end in ("low", "high"):
                sheet.require_column(end, "--bounds")
            ends = sheet_to_table(sheet, reading).x
    except FedkrError as error:
        # The reader's options are for the data, so those that it offers are of no use here.
        sentences = re.split(r"(?<=[.:])\s+(?=[A-Z-])", str(error).partition(" To go on")[0])
        cause = " ".join([sentences[0], *(own for own in sentences[1:] if "--" not in own)])
        raise FedkrError(
            f"--bounds can't be read. {cause} Correct the file, with plain numbers. {form}"
        ) from None
    for name, (low, high), own in zip(names, ends.tolist(), levels, strict=True):
        if name := (name or "").strip():
            yield (
                name[1:] if escape_formula(name[1:]) == name else name,
                low,
                high,
                (own or "").strip(),
            )


def write_bounds_template(path: str, titles: Iterable[str]) -> None:
    """It has the columns' names, and nothing of the rows."""
    if Path(path).suffix.lower() != ".csv" and not is_pipe_or_device(path):
        raise FedkrError(f"--write-bounds writes CSV, so end {path} in .csv. Spreadsheets open it.")
    if Path(path).expanduser().is_file():
        raise FedkrError(f"{path} is there already, and may be filled in. Give another name.")
    write_csv(path, _HEADER, ([title, "", "", ""] for title in titles))
