"""TODO37"""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.step1_bytes.unpack import open_unpacked
from fedkr.data.reader.step3_header.array_rows import as_feature_rows
from fedkr.data.reader.step4_roles.array_columns import resolve_array_persons, select_sparse_columns
from fedkr.data.reader.step6_checks.checks import check_table
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings

if TYPE_CHECKING:
    from fedkr.data.reader.shared.sheet import Sheet
from fedkr.data.reader.shared.findings import EmptyFileError
from fedkr.data.reader.step1_bytes.unpack import FORMAT_BY_SUFFIX, READABLE_SUFFIXES, size_limit
from fedkr.data.reader.step4_roles.array_columns import needs_column_choice


def read_file(path: Path, settings: ReadSettings, wishes: ReadSettings | None = None) -> Table:
    reading = ReadContext(settings, run_settings=wishes)
    return to_table(open_file(path, reading), reading)


def read_in_memory(data: Any, name: str, reading: ReadContext, labels: Any = None) -> Table:
    from fedkr.data.reader.step2_cells import in_memory
    from fedkr.data.reader.step3_header.header import apply_header

    content = in_memory.read(data, name, reading.settings)
    if labels is not None:
        content = in_memory.with_labels(content, labels, name, reading.settings)
    if not isinstance(content, Table):
        content = apply_header(content, reading)
    elif in_memory.has_columns(data):  # its roles are settled
        return check_table(as_feature_rows(_turned(content, reading)), reading)
    else:
        content = _turned(content, reading)
    return to_table(content, reading)


def _turned(table: Table, reading: ReadContext) -> Table:
    """A site file has been read once, and lies as it should."""
    if not reading.settings.transpose or table.site is not None:
        return table
    from fedkr.data.reader.step3_header.transposing import transpose_table

    return transpose_table(table)


def open_file(path: Path, reading: ReadContext) -> "Table | Sheet":
    """Steps 1 to 3: rows of numbers, or a sheet whose columns have yet to be chosen."""
    if not path.is_file():
        raise FedkrError(f"There is no file {path}. Give a file, a folder, digits or femnist.")
    if path.suffix.lower() not in READABLE_SUFFIXES:
        raise FedkrError(
            f"{path} is of no kind that fedkr reads. Save it as {', '.join(READABLE_SUFFIXES)}."
        )
    if not path.stat().st_size:
        raise EmptyFileError(f"{path} is empty. Give a file with rows.")
    with open_unpacked(path, tuple(FORMAT_BY_SUFFIX), size_limit) as source:
        if FORMAT_BY_SUFFIX[source.suffix] == "text":
            from fedkr.data.reader.large_text import try_read_large_text

            if (regular := try_read_large_text(source, reading)) is not None:
                return regular
        format = import_module(f"fedkr.data.reader.step2_cells.{FORMAT_BY_SUFFIX[source.suffix]}")
        content: Table | Sheet = format.read(source, reading)
    if isinstance(content, Table):
        return _turned(content, reading)
    from fedkr.data.reader.step3_header.header import apply_header

    if not (sheet := apply_header(content, reading)).columns:
        skipped = " past --skip-rows" if reading.settings.skip_rows else ""
        raise EmptyFileError(f"{path} is empty{skipped}. Give a file with rows.")
    return sheet


def to_table(content: "Table | Sheet", reading: ReadContext) -> Table:
    """Steps 4 to 6."""
    if isinstance(content, Table):
        if content.row_names is not None:  # its reader has found those columns
            roles: dict[str, Any] = dict.fromkeys(("label", "site", "group", "person"))
            reading = replace(reading, settings=replace(reading.settings, **roles))
        content, reading = resolve_array_persons(as_feature_rows(content), reading)
        if is_sparse(content.x) and content.site is None:
            return check_table(select_sparse_columns(content, reading), reading)
        if content.site is not None or not needs_column_choice(content, reading):
            return check_table(content, reading)
    from fedkr.data.reader.shared.sheet import table_to_sheet
    from fedkr.data.reader.step5_values.assembly import sheet_to_table

    if isinstance(content, Table):
        table = sheet_to_table(table_to_sheet(content), reading, persons=content.persons)
        return (
            replace(table, grouped_by_site=True, writers=None) if content.grouped_by_site else table
        )
    return sheet_to_table(content, reading)
