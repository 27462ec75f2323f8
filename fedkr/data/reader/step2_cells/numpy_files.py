"""NumPy's .npy and .npz files."""

import json
import math
from dataclasses import replace
from functools import partial
from typing import IO

import numpy as np

from fedkr.core.model import Array
from fedkr.data.memory_map import map_npy
from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.reader.step2_cells.sparse_matrix import read_scipy_npz
from fedkr.data.site_file import SITE_FILE_VERSION
from fedkr.data.table import Table
from fedkr.data.writers import rows_of_writers
from fedkr.errors import FedkrError, error_quoting, format_list
from fedkr.storage.archive import check_format, read_checked_npy_header, read_npy, read_npz
from fedkr.storage.schema import Schema

_CHUNK = 2**19  # bytes
_SITE_ARRAYS = (
    *("site", "notes", "shareable", "row_writers", "held_out", "schema", "format_version"),
    *("described", "described_titles", "row_persons", "held_out_rows"),
)


def read(source: SourceFile, reading: ReadContext) -> Table:
    if source.suffix == ".npy":
        try:
            with open(source.path, "rb") as file:
                if not source.temporary and (found := map_npy(file, source.path, source.name)):
                    return Table(source.name, found[0], mapped=found[1])
                file.seek(0)
                return Table(source.name, read_npy(file, source.name))
        except FedkrError:
            raise
        except (ValueError, EOFError) as error:
            raise error_quoting(f"{source.name} is damaged or is no .npy file", error) from None
    arrays = read_npz(source.path, ("y", "writer", "columns", *_SITE_ARRAYS))
    rows = next((name for name in ("x", "X") if name in arrays), None)
    is_scipys = rows is None and {"format", "shape", "data"} <= arrays.keys()
    if rows is None and not is_scipys and list(arrays) != ["arr_0"]:
        raise FedkrError(
            f"{source.name} has no array named x; it has {format_list(list(arrays)) or 'none'}. "
            "Save the rows with np.savez(path, x=rows)."
        )
    key, names, kept = rows or "arr_0", arrays.get("columns"), _kept(arrays, source, reading)
    if is_scipys:
        x = read_scipy_npz(source)
    else:
        reader = read_npy if kept is None else partial(_read_kept, kept)
        x = read_npz(source.path, (key,), reader)[key]
    if kept is not None and len(x) < len(kept):
        arrays |= {name: arrays[name][kept] for name in ("y", "writer") if name in arrays}
    if names is not None and names.shape != x.shape[1:]:
        raise FedkrError(f"{source.name} names {names.size} columns for rows of shape {x.shape}.")
    columns = None if names is None else tuple(names.astype(str).tolist())
    table = Table(source.name, x, arrays.get("y"), arrays.get("writer"), columns)
    if not {"site", "format_version"} <= arrays.keys():
        return table
    header = {"format": "site file", "format_version": arrays["format_version"].tolist()}
    check_format(header, source.name, "site file", SITE_FILE_VERSION)
    try:
        return _site(table, arrays)
    except (ValueError, IndexError):
        raise FedkrError(
            f"{source.name} is a damaged site file. Write it again with fedkr partition."
        ) from None


def _kept(arrays: dict[str, Array], source: SourceFile, reading: ReadContext) -> Array | None:
    """The rows of --writers, where they can be told before the rows are read."""
    writers, own = arrays.get("writer"), reading.settings
    if (
        not own.chooses_writers
        or reading.options_name_columns
        or reading.model_schema
        or "site" in arrays
    ):
        return None
    if writers is None or writers.ndim != 1 or writers.dtype.kind not in "iuU":
        return None
    if writers.shape != arrays.get("y", writers).shape:
        return None
    kept = np.zeros(len(writers), bool)
    kept[rows_of_writers(writers, own, source.name)] = True
    return None if kept.all() else kept


def _read_kept(kept: Array, file: IO[bytes], source: str) -> Array:
    """Only the `kept` rows where the values are bytes. Others can be bad, so all are returned."""
    shape, fortran, dtype = read_checked_npy_header(file, source)
    if shape[:1] != kept.shape:
        raise FedkrError(
            f"{source} has the shape {shape}, but {len(kept):,} writers. Give one for each row."
        )
    if dtype != np.uint8 or fortran:
        file.seek(0)
        return read_npy(file, source)
    width, parts = math.prod(shape[1:]), []
    step = max(1, _CHUNK // max(width, 1))
    for start in range(0, len(kept), step):  # to the end, where a zip file's checksum is tested
        own = kept[start : start + step]
        rows = np.frombuffer(file.read(len(own) * width), np.uint8)
        parts.append(rows.reshape(len(own), *shape[1:])[own])
    return np.concatenate(parts)


def _site(table: Table, arrays: dict[str, Array]) -> Table:
    if "held_out_rows" in arrays:  # they are the last of its sparse rows
        kept = len(table.x) - int(arrays["held_out_rows"])
        table, arrays = replace(table, x=table.x[:kept]), arrays | {"held_out": table.x[kept:]}
    x, writers, held_out = table.x, arrays.get("row_writers"), arrays.get("held_out")
    schema = Schema.from_details(
        x.shape[1], table.columns, json.loads(str(arrays.get("schema", "{}")))
    )
    persons = arrays.get("row_persons")
    sound = all(own is None or own.shape == x.shape[:1] for own in (writers, persons))
    sound &= held_out is None or (held_out.shape[1:], held_out.dtype) == (x.shape[1:], x.dtype)
    for at, levels in schema.levels.items():
        sound &= bool((np.isin(x[:, at], range(len(levels))) | np.isnan(x[:, at])).all())
    titles = map(str, arrays.get("described_titles", ()))
    record = arrays.get("described", np.zeros(0))
    columns = [record[name] for name in record.dtype.names or ()]
    sound &= all(own.shape == x.shape[:1] and own.dtype.kind in "fU" for own in columns)
    if not sound:
        raise ValueError("its arrays do not fit each other")
    return replace(
        table,
        site=str(arrays["site"]),
        notes=tuple(map(str, arrays.get("notes", ()))),
        shareable=tuple(map(str, arrays.get("shareable", ()))),
        writers=writers,
        persons=persons,
        held_out=held_out,
        positions=schema.positions,
        blank=schema.blank_positions,
        levels=schema.levels,
        exact_levels=schema.exact_levels,
        units=schema.units,
        described=dict(zip(titles, columns, strict=True)),
    )
