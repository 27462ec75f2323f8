"""Read NumPy's files within the limits, and read and write fedkr's own versioned files.

A versioned file names its format, such as "fedkr model", and that format's version. It is either
JSON, or an .npz archive of arrays with a JSON header.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fedkr.core.model import Array
from fedkr.errors import FedkrError, NewerFormatError
from fedkr.limits import MAX_BYTES, MAX_FILE_BYTES, check_table_size
from fedkr.storage.atomic import PathLike, open_atomically, write_text

# An array's shape, whether it is in Fortran's order, and its type.
NpyHeader = tuple[tuple[int, ...], bool, np.dtype[Any]]


def read_npy_header(file: IO[bytes]) -> NpyHeader:
    """Read the header of an .npy file, and leave the file at the start of its values."""
    version = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    return read_header(file)


def read_checked_npy_header(file: IO[bytes], source: str) -> NpyHeader:
    """Read the header of an .npy file, and refuse an array that is pickled or too large."""
    shape, is_fortran_order, dtype = read_npy_header(file)
    if dtype.hasobject:
        raise FedkrError(
            f"{source} holds Python objects, and fedkr never unpickles. "
            "Save it as numbers, or as text with .astype(str)."
        )
    if len(shape) > 1:
        check_table_size(source, shape[0], math.prod(shape[1:]), dtype.itemsize)
    elif math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise FedkrError(f"{source} is past the limit of {MAX_BYTES >> 30} GiB. Use fewer rows.")
    return shape, is_fortran_order, dtype


def read_npy(file: IO[bytes], source: str) -> Array:
    """Read an .npy file, once its header has passed the checks.

    Nothing is allocated before that, and nothing is ever unpickled.
    """
    read_checked_npy_header(file, source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(
    path: PathLike,
    wanted: Collection[str] | None = None,
    read: Callable[[IO[bytes], str], Array] = read_npy,
) -> dict[str, Array]:
    """Read the `wanted` arrays of an .npz file, by default all, each with the function `read`.

    The others come back empty and unread, so that their names are known.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            names_to_read = [name for name in entries if wanted is None or name in wanted]
            if sum(entries[name].file_size for name in names_to_read) > MAX_FILE_BYTES:
                raise FedkrError(
                    f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. "
                    "Split it into several files."
                )

            arrays = {name: np.zeros(0) for name in entries}
            for name in names_to_read:
                with archive.open(entries[name]) as file:
                    arrays[name] = read(file, f"{path} ({name})")
            return arrays
    except FedkrError:  # it is a ValueError too, and already has its message
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise FedkrError(
            f"{path} is damaged or is no .npz file ({error}). Copy it again."
        ) from None


def write_versioned_npz(
    path: PathLike,
    format_name: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
) -> None:
    """Write arrays atomically, with a JSON header whose bytes become the array "header"."""
    text = json.dumps({"format": format_name, "format_version": version, **header})
    content: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with open_atomically(path) as file:
        np.savez(file, **content)


def read_versioned_npz(
    path: PathLike, format_name: str, max_version: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of a file that `write_versioned_npz` wrote."""
    if not Path(path).is_file():
        raise FedkrError(f"There is no {format_name} at {path}. Check the path.")
    arrays = read_npz(path)
    try:
        header = json.loads(arrays.pop("header").tobytes())
    except (KeyError, ValueError):
        header = None
    check_format(header, path, format_name, max_version)
    return header, arrays


def write_versioned_json(
    path: Path, format_name: str, version: int, content: Mapping[str, Any], private: bool = False
) -> None:
    """Write a versioned JSON file so that it survives a power cut.

    Only its owner can read a `private` one.
    """
    text = json.dumps({"format": format_name, "format_version": version, **content}, indent=2)
    write_text(path, text + "\n", private, durable=True)


def read_versioned_json(path: Path, format_name: str, max_version: int) -> dict[str, Any]:
    """Return the content of a versioned JSON file, with its format and version among the keys."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    check_format(content, path, format_name, max_version)
    return dict(content)


def check_format(header: Any, path: PathLike, format_name: str, max_version: int) -> None:
    """Refuse a file whose header names another format, no version, or too new a version."""
    if not isinstance(header, dict) or header.get("format") != format_name:
        raise FedkrError(f"{path} is not a {format_name}. Give a file that fedkr wrote.")

    version = header.get("format_version")
    if type(version) is not int or version < 1:
        raise FedkrError(f"{path} is damaged: it has no format version. Restore it.")
    if version > max_version:
        raise NewerFormatError(
            f"{path} has format version {version}, and this fedkr reads up to {max_version}. "
            "Upgrade fedkr."
        )
