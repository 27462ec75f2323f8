"""NumPy's .npy and .npz files."""

from dataclasses import replace
from pathlib import Path

from fedkr.archive import check_format, read_npy, read_npz
from fedkr.data.table import Table
from fedkr.errors import FedkrError, listing
from fedkr.settings import ReadSettings


def read(path: Path, settings: ReadSettings) -> Table:
    if path.suffix.lower() == ".npy":
        try:
            with open(path, "rb") as file:
                return Table(str(path), read_npy(file, str(path)))
        except FedkrError:
            raise
        except (ValueError, EOFError) as error:
            raise FedkrError(f"{path} is damaged or is no .npy file ({error}).") from None
    arrays = read_npz(
        path, ("x", "X", "arr_0", "y", "writer", "columns", "site", "notes", "format_version")
    )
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
    return replace(table, site=str(arrays["site"]), notes=tuple(map(str, arrays.get("notes", ()))))
