"""One client's table as an .npz file, already read and ready to use."""

import json
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fedkr.core.sparse_matrix import SparseMatrix, is_sparse, stack_rows
from fedkr.data.table import Table
from fedkr.storage.atomic import PathLike, open_atomically

SITE_FILE_VERSION = 3  # a file has the oldest version that reads it rightly


def write_site_file(path: PathLike, table: Table) -> None:
    """The array `site` holds the client's name, and tells readers to leave the columns alone."""
    arrays: dict[str, Any] = {
        "x": table.x,
        "y": table.y,
        "columns": table.columns,
        "site": table.name,
        "row_writers": table.writers,
        "row_persons": table.persons,
        "held_out": table.held_out,
    }
    arrays["notes"], arrays["shareable"] = table.notes or None, table.shareable or None
    if table.described:
        kinds = [(str(at), own.dtype) for at, own in enumerate(table.described.values())]
        arrays["described"] = np.rec.fromarrays(list(table.described.values()), kinds)
        arrays["described_titles"] = list(table.described)
    # With every level, since the rows hold their indices.
    schema = replace(table.schema().without_counts(), levels=table.levels)
    arrays["schema"] = json.dumps(details) if (details := schema.to_details()) else None
    if sparse := is_sparse(table.x):
        arrays |= {"x": None, "held_out": None} | _as_scipy_saves(table)
    present: dict[str, Any] = {key: value for key, value in arrays.items() if value is not None}
    newest = sparse or table.exact_levels or table.described or table.persons is not None
    version = 3 if newest else 2 if table.levels or table.blank else 1
    with open_atomically(path) as file:
        np.savez(file, **present, format_version=version)


def _as_scipy_saves(table: Table) -> dict[str, Any]:
    held_out = [] if table.held_out is None else [table.held_out]
    csr = cast(SparseMatrix, stack_rows([table.x, *held_out])).csr
    arrays = {name: getattr(csr, name) for name in ("format", "shape", "data", "indices", "indptr")}
    return arrays | {"held_out_rows": len(held_out[0]) if held_out else None}
