"""The one way in for data files. To add a format, write a reader and list it here."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.data.values import MISSING_MEND, check_values, running_ids
from fedkr.data.writers import keep_writers
from fedkr.errors import FedkrError
from fedkr.limits import check_table_size
from fedkr.settings import ReadSettings

if TYPE_CHECKING:
    from fedkr.data.readers.sheet import Sheet

# Modules are named, not imported, so that a client loads only what its own file needs.
_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), "text"),
    ".xlsx": "excel",
    **dict.fromkeys((".h5", ".hdf5"), "hdf5"),
    ".npz": "arrays",
    ".npy": "arrays",
    ".json": "leaf",
    ".parquet": "parquet",
}
SUFFIXES = tuple(_READERS)


def read_file(path: Path, settings: ReadSettings) -> Table:
    return as_table(open_file(path, settings), settings)


def read_memory(data: Any, name: str, settings: ReadSettings) -> Table:
    from fedkr.data.readers import memory

    content = memory.read(data, name, settings)
    plain = not memory.has_columns(data)
    return as_table(with_column_options(content, settings) if plain else content, settings)


def as_table(content: "Table | Sheet", settings: ReadSettings) -> Table:
    if not isinstance(content, Table):
        from fedkr.data.readers.roles import to_table

        content = to_table(content, settings)
    return checked(content, settings)


def open_file(path: Path, settings: ReadSettings) -> "Table | Sheet":
    """Rows of numbers, or a sheet whose columns have yet to be chosen."""
    if not path.is_file():
        raise FedkrError(f"There is no file {path}. Give a file, a folder, digits or femnist.")
    if path.suffix.lower() not in _READERS:
        raise FedkrError(
            f"{path} is of no kind that fedkr reads. Save it as {', '.join(SUFFIXES)}."
        )
    reader = import_module(f"{__name__}.{_READERS[path.suffix.lower()]}")
    return with_column_options(reader.read(path, settings), settings)


def with_column_options(content: "Table | Sheet", settings: ReadSettings) -> "Table | Sheet":
    """Arrays have no columns to choose from, until an option asks for some."""
    asked = (
        settings.label or settings.site or settings.group or settings.features or settings.exclude
    )
    if not isinstance(content, Table) or content.site is not None or not asked:
        return content
    from fedkr.data.readers.sheet import as_sheet

    return as_sheet(checked(content, replace(settings, missing="mean")))


def checked(table: Table, settings: ReadSettings) -> Table:
    """Apply the rules that hold for every format."""
    x, name = table.x, table.name
    if x.dtype.kind not in "buif" or x.ndim == 0:
        raise FedkrError(f"{name} holds {x.dtype} values of shape {x.shape}. Give rows of numbers.")
    features = int(np.prod(x.shape[1:]))
    if len(x) and not features:
        raise FedkrError(f"{name} has no feature columns. Give at least one column of numbers.")
    if x.dtype not in (np.uint8, np.float32, np.float64):
        small = x.dtype.kind != "f" and x.size and x.min() >= 0 and x.max() <= 255
        check_table_size(name, len(x), features, 1 if small else 8)
        x = x.astype(np.uint8 if small else np.float64)
    y, groups = _one_a_row(table.y, table, "labels"), _one_a_row(table.groups, table, "writers")
    table = replace(table, x=x.reshape(len(x), features), y=y, groups=groups)
    if groups is not None and not table.grouped_by_site:
        table = replace(table, writers=groups)
    mend = MISSING_MEND if settings.missing == "error" else None
    check_values(table.x, name, table.columns, mend)
    if settings.missing != "error" and (gaps := ~np.isfinite(table.x).all(axis=1)).any():
        fate = "were dropped" if settings.missing == "drop" else "get the mean there"
        remark = f"{name}: {gaps.sum():,} of {len(x):,} rows have missing values, and {fate}."
        table = table.select(np.flatnonzero(~gaps)) if settings.missing == "drop" else table
        table = replace(table, notes=table.notes if table.site else (*table.notes, remark))
    if table.site is None:
        table = replace(table, notes=(*table.notes, *running_ids(table.x, name, table.columns)))
    return keep_writers(table, settings.writers)


def _one_a_row(values: Array | None, table: Table, what: str) -> Array | None:
    if values is None:
        return None
    if values.size != len(table.x):
        raise FedkrError(
            f"{table.name} has {len(table.x):,} rows, but {what} of shape {values.shape}. "
            "Give one for each row."
        )
    values = values.reshape(-1)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "f":  # so that 3.0 at one site is the 3 of another
        whole = np.isfinite(values).all() and (values == np.round(values)).all()
        return values.astype(np.int64 if whole else str)
    return values
