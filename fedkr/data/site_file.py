"""Write and restore a site file: one site's table as an .npz file, already read and ready to use.

docs/formats.md lists its arrays. The array `site` holds the site's name, and tells the reader to
leave the columns alone.
"""

import json
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import SparseMatrix, is_sparse, stack_rows
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.storage.archive import check_format
from fedkr.storage.atomic import PathLike, open_atomically
from fedkr.storage.schema import Schema

# The newest version. A file is written as the oldest one that reads it rightly.
SITE_FILE_VERSION = 3

# What a site file may hold besides the rows, labels and names that any .npz file may.
SITE_ARRAYS = (
    "site",
    "notes",
    "shareable",
    "row_writers",
    "held_out",
    "schema",
    "format_version",
    "described",
    "described_titles",
    "row_persons",
    "held_out_rows",
)


def write_site_file(path: PathLike, table: Table) -> None:
    """Write a site's table, so that reading the file gives the same rows with no options."""
    arrays: dict[str, Any] = {
        "x": table.x,
        "y": table.y,
        "columns": table.columns,
        "site": table.name,
        "row_writers": table.writers,
        "row_persons": table.persons,
        "held_out": table.held_out,
        "notes": table.notes or None,
        "shareable": table.shareable or None,
    }
    if table.described:
        columns = list(table.described.values())
        fields = [(str(index), column.dtype) for index, column in enumerate(columns)]
        arrays["described"] = np.rec.fromarrays(columns, fields)
        arrays["described_titles"] = list(table.described)

    # The schema needs every level, since the rows hold their indices.
    schema = replace(table.schema().without_counts(), levels=table.levels)
    if details := schema.to_details():
        arrays["schema"] = json.dumps(details)

    if is_sparse(table.x):
        del arrays["x"], arrays["held_out"]
        arrays |= _sparse_arrays(table)

    present: dict[str, Any] = {key: value for key, value in arrays.items() if value is not None}
    version = _oldest_version_for(table)
    with open_atomically(path) as file:
        np.savez(file, **present, format_version=version)


def is_site_file(arrays: dict[str, Array]) -> bool:
    """Say whether the arrays of an .npz file are those of a site file."""
    return {"site", "format_version"} <= arrays.keys()


def restore_site_table(table: Table, arrays: dict[str, Array]) -> Table:
    """Add what the `SITE_ARRAYS` hold to a table that was read as from any .npz file.

    Raise FedkrError if the file is of a newer version, or if its arrays don't fit each other.
    """
    header = {"format": "site file", "format_version": arrays["format_version"].tolist()}
    check_format(header, table.name, "site file", SITE_FILE_VERSION)
    try:
        return _with_site_arrays(table, arrays)
    except (ValueError, IndexError, TypeError):
        raise FedkrError(
            f"{table.name} is a damaged site file. Write it again with fedkr partition."
        ) from None


def _sparse_arrays(table: Table) -> dict[str, Any]:
    """Return the rows as scipy saves a CSR matrix, with the held-out rows as its last."""
    parts = [table.x]
    if table.held_out is not None:
        parts.append(table.held_out)
    csr = cast(SparseMatrix, stack_rows(parts)).csr

    arrays = {name: getattr(csr, name) for name in ("format", "shape", "data", "indices", "indptr")}
    if table.held_out is not None:
        arrays["held_out_rows"] = len(table.held_out)
    return arrays


def _oldest_version_for(table: Table) -> int:
    if is_sparse(table.x) or table.exact_levels or table.described or table.persons is not None:
        return 3
    if table.levels or table.blank:
        return 2
    return 1


def _with_site_arrays(table: Table, arrays: dict[str, Array]) -> Table:
    """Do the work of `restore_site_table`. A damaged file raises any of several errors."""
    x = table.x
    held_out = arrays.get("held_out")
    if "held_out_rows" in arrays:
        # They are the last of its sparse rows.
        n_rows = len(table.x) - int(arrays["held_out_rows"])
        x = table.x[:n_rows]
        held_out = table.x[n_rows:]

    n_columns = x.shape[1]
    details = json.loads(str(arrays.get("schema", "{}")))
    schema = Schema.from_details(n_columns, table.columns, details)
    writers = arrays.get("row_writers")
    persons = arrays.get("row_persons")

    # Each entry says whether one array fits the rows.
    fits = [column is None or column.shape == x.shape[:1] for column in (writers, persons)]
    if held_out is not None:
        fits.append(held_out.shape[1:] == x.shape[1:] and held_out.dtype == x.dtype)
    for index, levels in schema.levels.items():
        fits.append(_holds_level_indices(x[:, index], len(levels)))

    titles = map(str, arrays.get("described_titles", ()))
    records = arrays.get("described", np.zeros(0))
    described = [records[name] for name in records.dtype.names or ()]
    for column in described:
        fits.append(column.shape == x.shape[:1] and column.dtype.kind in "fU")
    if not all(fits):
        raise ValueError("its arrays do not fit each other")

    return replace(
        table,
        x=x,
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
        described=dict(zip(titles, described, strict=True)),
    )


def _holds_level_indices(column: Array, n_levels: int) -> bool:
    """Say whether each value is a gap, or an index among `n_levels`."""
    return bool((np.isin(column, range(n_levels)) | np.isnan(column)).all())
