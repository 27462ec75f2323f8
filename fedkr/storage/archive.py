"""Reading .npz archives within the limits, and our versioned ones: arrays plus a JSON header."""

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


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    version = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    return read_header(file)


def read_checked_npy_header(
    file: IO[bytes], source: str
) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """`read_npy_header`, for an array that may be read."""
    shape, fortran, dtype = read_npy_header(file)
    if dtype.hasobject:
        raise FedkrError(
            f"{source} holds Python objects, and fedkr never unpickles. "
            "Save it as numbers, or as text with .astype(str)."
        )
    if len(shape) > 1:
        check_table_size(source, shape[0], math.prod(shape[1:]), dtype.itemsize)
    elif math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise FedkrError(f"{source} is past the limit of {MAX_BYTES >> 30} GiB. Use fewer rows.")
    return shape, fortran, dtype


def read_npy(file: IO[bytes], source: str) -> Array:
    """Check the header before anything is allocated. Never unpickles."""
    read_checked_npy_header(file, source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npz(
    path: PathLike,
    wanted: Collection[str] | None = None,
    read: Callable[[IO[bytes], str], Array] = read_npy,
) -> dict[str, Array]:
    """The wanted arrays. The others come back empty and unread, so their names are known."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            chosen = {name: e for name, e in entries.items() if wanted is None or name in wanted}
            if sum(entry.file_size for entry in chosen.values()) > MAX_FILE_BYTES:
                raise FedkrError(
                    f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. "
                    "Split it into several files."
                )
            arrays = {name: np.zeros(0) for name in entries}
            for name, entry in chosen.items():
                with archive.open(entry) as file:
                    arrays[name] = read(file, f"{path} ({name})")
            return arrays
    except FedkrError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise FedkrError(
            f"{path} is damaged or is no .npz file ({error}). Copy it again."
        ) from None


def write_versioned_npz(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    text = json.dumps({"format": kind, "format_version": version, **header})
    content: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with open_atomically(path) as file:
        np.savez(file, **content)


def read_versioned_npz(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    if not Path(path).is_file():
        raise FedkrError(f"There is no {kind} at {path}. Check the path.")
    arrays = read_npz(path)
    try:
        header = json.loads(arrays.pop("header").tobytes())
    except (KeyError, ValueError):
        header = None
    check_format(header, path, kind, version)
    return header, arrays


def write_versioned_json(
    path: Path, kind: str, version: int, content: Mapping[str, Any], private: bool = False
) -> None:
    """Write one of our versioned JSON files, so that it survives a power cut."""
    text = json.dumps({"format": kind, "format_version": version, **content}, indent=2)
    write_text(path, text + "\n", private, durable=True)


def read_versioned_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    """One of our versioned JSON files."""
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        record = None
    check_format(record, path, kind, version)
    return dict(record)


def check_format(header: Any, path: PathLike, kind: str, version: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind:
        raise FedkrError(f"{path} is not a {kind}. Give a file that fedkr wrote.")
    if type(found := header.get("format_version")) is not int or found < 1:
        raise FedkrError(f"{path} is damaged: it has no format version. Restore it.")
    if found > version:
        raise NewerFormatError(
            f"{path} has format version {found}, and this fedkr reads up to {version}. "
            "Upgrade fedkr."
        )
