"""NumPy's .npy and .npz files."""

from dataclasses import replace
from pathlib import Path

from fedkr.data.table import Table
from fedkr.errors import FedkrError, listing
from fedkr.settings import ReadSettings
from fedkr.storage.archive import check_format, read_npy, read_npz

_SITE_ARRAYS = ("site", "notes", "row_writers", "held_out", "format_version")


def read(path: Path, settings: ReadSettings) -> Table:
    if path.suffix.lower() == ".npy":
        try:
            with open(path, "rb") as file:
                return Table(str(path), read_npy(file, str(path)))
        except FedkrError:
            raise
        except (ValueError, EOFError) as error:
            raise FedkrError(f"{path} is damaged or is no .npy file ({error}).") from None
    arrays = read_npz(path, ("x", "X", "arr_0", "y", "writer", "columns", *_SITE_ARRAYS))
    rows = next((name for name in ("x", "X") if name in arrays), None)
    if rows is None and list(arrays) != ["arr_0"]:
        raise FedkrError(
            f"{path} has no array named x; it has {listing(list(arrays)) or 'none'}. "
            "Save the rows with np.savez(path, x=rows)."
        )
    x, names = arrays[rows or "arr_0"], arrays.get("columns")
    if names is not None and names.shape != x.shape[1:]:
        raise FedkrError(f"{path} names {names.size} columns for rows of shape {x.shape}.")
    columns = None if names is None else tuple(names.astype(str).tolist())
    table = Table(str(path), x, arrays.get("y"), arrays.get("writer"), columns)
    if not {"site", "format_version"} <= arrays.keys():
        return table
    header = {"format": "site file", "format_version": arrays["format_version"].tolist()}
    check_format(header, path, "site file", 1)
    writers, held_out = arrays.get("row_writers"), arrays.get("held_out")
    if (writers is not None and writers.shape != x.shape[:1]) or (
        held_out is not None and (held_out.shape[1:], held_out.dtype) != (x.shape[1:], x.dtype)
    ):
        raise FedkrError(f"{path} is a damaged site file. Write it again with fedkr partition.")
    notes = tuple(map(str, arrays.get("notes", ())))
    return replace(table, site=str(arrays["site"]), notes=notes, writers=writers, held_out=held_out)
