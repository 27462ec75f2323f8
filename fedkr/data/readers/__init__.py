"""The one way in for data, as a line of steps: bytes, typed cells, header, roles, numbers, checks.

Arrays are rows already, and go straight to the checks unless an option asks for a column.
To add a format, write its `read` in fedkr/data/formats and list it here.
"""

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedkr.core.sparse import is_sparse
from fedkr.data.agreement import common_units
from fedkr.data.persons import with_own_persons
from fedkr.data.readers.checks import as_rows, checked
from fedkr.data.readers.findings import Findings, TableError
from fedkr.data.readers.sparse import with_chosen_columns
from fedkr.data.readers.unpack import PACKED, unpacked
from fedkr.data.reading import Reading
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, MAX_WORKBOOK_BYTES
from fedkr.settings import ReadSettings

if TYPE_CHECKING:
    from fedkr.data.sheet import Sheet

# Modules are named, not imported, so that a client loads only what its own file needs.
_FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".data", ".dat", ".tab"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "workbook"),
    ".arff": "arff",
    ".mtx": "sparse",
    ".h5ad": "anndata",
    ".parquet": "parquet",
    **dict.fromkeys((".npz", ".npy"), "arrays"),
    **dict.fromkeys((".h5", ".hdf5"), "hdf5"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "records"),
    **dict.fromkeys((".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"), "statistics"),
}
_LIMITS = dict.fromkeys(("text", "arff", "records"), MAX_TEXT_BYTES) | {
    "workbook": MAX_WORKBOOK_BYTES
}
SUFFIXES = (*_FORMATS, *PACKED)


class EmptyFile(FedkrError):
    """Among several sites, it is one with no rows."""


def read_file(path: Path, settings: ReadSettings, wishes: ReadSettings | None = None) -> Table:
    reading = Reading(settings, wishes=wishes)
    return to_table(open_file(path, reading), reading)


def read_sites(readers: Iterable[tuple[str, Callable[[], Table]]]) -> list[Table]:
    """Several sites' tables, each by its name and reader. One error tells of all their faults."""
    tables, findings = [], list[Findings]()
    for name, read in readers:
        try:
            tables.append(read())
        except EmptyFile:
            tables.append(Table(name, np.zeros((0, 0)), notes=(f"{name} is empty.",)))
        except TableError as error:
            findings += error.findings
    if findings:
        raise TableError(findings)
    if any(table.units for table in tables):
        common_units([(table.name, table.schema()) for table in tables if len(table.x)])
    # A code of --na that one site holds is no mistake at the others.
    filled = [set(table.unmatched) for table in tables if len(table.x)]
    idle = set.intersection(*filled) if filled else set()
    for at, table in enumerate(tables):
        if spared := [remark for code, remark in table.unmatched.items() if code not in idle]:
            tables[at] = replace(table, notes=tuple(n for n in table.notes if n not in spared))
    return tables


def read_memory(data: Any, name: str, reading: Reading, labels: Any = None) -> Table:
    from fedkr.data.formats import memory
    from fedkr.data.readers.header import with_header

    content = memory.read(data, name, reading.settings)
    if labels is not None:
        content = memory.with_labels(content, labels, name, reading.settings)
    if not isinstance(content, Table):
        content = with_header(content, reading)
    elif memory.has_columns(data):  # its roles are settled
        return checked(as_rows(_turned(content, reading)), reading)
    else:
        content = _turned(content, reading)
    return to_table(content, reading)


def _turned(table: Table, reading: Reading) -> Table:
    """A site file has been read once, and lies as it should."""
    if not reading.settings.transpose or table.site is not None:
        return table
    from fedkr.data.readers.transposing import transposed_table

    return transposed_table(table)


def open_file(path: Path, reading: Reading) -> "Table | Sheet":
    """Steps 1 to 3: rows of numbers, or a sheet whose columns have yet to be chosen."""
    if not path.is_file():
        raise FedkrError(f"There is no file {path}. Give a file, a folder, digits or femnist.")
    if path.suffix.lower() not in SUFFIXES:
        raise FedkrError(
            f"{path} is of no kind that fedkr reads. Save it as {', '.join(SUFFIXES)}."
        )
    if not path.stat().st_size:
        raise EmptyFile(f"{path} is empty. Give a file with rows.")
    with unpacked(path, tuple(_FORMATS), _limit) as source:
        if _FORMATS[source.suffix] == "text":
            from fedkr.data.readers.shortcut import read_regular

            if (regular := read_regular(source, reading)) is not None:
                return regular
        format = import_module(f"fedkr.data.formats.{_FORMATS[source.suffix]}")
        content: Table | Sheet = format.read(source, reading)
    if isinstance(content, Table):
        return _turned(content, reading)
    from fedkr.data.readers.header import with_header

    if not (sheet := with_header(content, reading)).columns:
        skipped = " past --skip-rows" if reading.settings.skip_rows else ""
        raise EmptyFile(f"{path} is empty{skipped}. Give a file with rows.")
    return sheet


def to_table(content: "Table | Sheet", reading: Reading) -> Table:
    """Steps 4 to 6."""
    if isinstance(content, Table):
        if content.row_names is not None:  # its reader has found those columns
            roles: dict[str, Any] = dict.fromkeys(("label", "site", "group", "person"))
            reading = replace(reading, settings=replace(reading.settings, **roles))
        content, reading = with_own_persons(as_rows(content), reading)
        if is_sparse(content.x) and content.site is None:
            return checked(with_chosen_columns(content, reading), reading)
        if content.site is not None or not _chooses_columns(content, reading):
            return checked(content, reading)
    from fedkr.data.readers.tables import sheet_to_table
    from fedkr.data.sheet import as_sheet

    if isinstance(content, Table):
        table = sheet_to_table(as_sheet(content), reading, persons=content.persons)
        return (
            replace(table, grouped_by_site=True, writers=None) if content.grouped_by_site else table
        )
    return sheet_to_table(content, reading)


def _chooses_columns(table: Table, reading: Reading) -> bool:
    schema = reading.schema
    if reading.names_columns:
        return True
    if schema is None:
        return False
    plain = schema.width == table.x.shape[1] and not schema.positions and not schema.levels
    return not plain or table.columns not in (None, schema.columns)


def _limit(suffix: str, packed: bool) -> int:
    """Of a file's own size. The formats that can hold more check what it unpacks to."""
    if suffix == ".npy" and not packed:  # it may be mapped, so its header decides
        return sys.maxsize
    return _LIMITS.get(_FORMATS[suffix], MAX_FILE_BYTES)
