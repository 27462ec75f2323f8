"""One client's table as an .npz file, already read and ready to use."""

from typing import Any

import numpy as np

from fedkr.data.table import Table
from fedkr.storage.atomic import PathLike, atomic


def write_site(path: PathLike, table: Table) -> None:
    """The array `site` holds the client's name, and tells readers to leave the columns alone."""
    arrays: dict[str, Any] = {
        "x": table.x,
        "y": table.y,
        "columns": table.columns,
        "site": table.name,
        "row_writers": table.writers,
        "held_out": table.held_out,
    }
    arrays["notes"] = table.notes or None
    present: dict[str, Any] = {key: value for key, value in arrays.items() if value is not None}
    with atomic(path) as file:
        np.savez(file, **present, format_version=1)
