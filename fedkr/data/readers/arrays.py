"""NumPy's .npy and .npz files."""

from pathlib import Path

from fedkr.archive import read_npy, read_npz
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
    arrays = read_npz(path, ("x", "X", "arr_0", "y", "writer", "columns"))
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
    return Table(str(path), x, arrays.get("y"), arrays.get("writer"), columns)
