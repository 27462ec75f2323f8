"""Find a file's bytes, unpack them if need be, and hold them to the size limit of their format."""

import bz2
import gzip
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fedkr.data.reader.shared.context import SourceFile
from fedkr.data.reader.shared.findings import EmptyFileError
from fedkr.errors import FedkrError, error_quoting, format_list
from fedkr.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, MAX_WORKBOOK_BYTES

# The module of step2_cells/ that reads each ending. Modules are named, not imported, so that a
# client loads only what its own file needs.
FORMAT_BY_SUFFIX = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".data", ".dat", ".tab"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "workbook"),
    ".arff": "arff",
    ".mtx": "sparse_matrix",
    ".h5ad": "anndata",
    ".parquet": "parquet",
    **dict.fromkeys((".npz", ".npy"), "numpy_files"),
    **dict.fromkeys((".h5", ".hdf5"), "hdf5"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json_records"),
    **dict.fromkeys((".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"), "stata_sas_spss"),
}
_OPENER_BY_SUFFIX: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
COMPRESSED_SUFFIXES = (*_OPENER_BY_SUFFIX, ".zip")
READABLE_SUFFIXES = (*FORMAT_BY_SUFFIX, *COMPRESSED_SUFFIXES)

# The most bytes that a file may have, for the formats whose limit is not MAX_FILE_BYTES.
_MAX_BYTES_BY_FORMAT = {
    "text": MAX_TEXT_BYTES,
    "arff": MAX_TEXT_BYTES,
    "json_records": MAX_TEXT_BYTES,
    "workbook": MAX_WORKBOOK_BYTES,
}

# So many bytes are unpacked between two checks of the limit. More takes more memory.
_CHUNK_BYTES = 2**22

# What the libraries raise for a file that is damaged, has a password, or is of another kind.
_UNPACKING_ERRORS = (
    gzip.BadGzipFile,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    OSError,
)


@contextmanager
def open_unpacked(path: Path) -> Iterator[SourceFile]:
    """Give access to a file's unpacked bytes for the length of a `with` block.

    A compressed file is unpacked into a private folder, which is deleted afterwards.
    """
    _check_readable(path)

    suffix = path.suffix.lower()
    if suffix not in COMPRESSED_SUFFIXES:
        _check_size(path, path.stat().st_size, _size_limit(suffix, is_compressed=False), "is")
        yield SourceFile(str(path), path, suffix)
        return

    with tempfile.TemporaryDirectory(prefix="fedkr-") as folder:
        try:
            source = _unpack_into(folder, path)
        except _UNPACKING_ERRORS as error:
            if getattr(error, "errno", None):  # the disk's fault, not the file's
                raise
            problem = f"{path} is damaged, has a password, or is no {path.suffix} file"
            raise error_quoting(problem, error, "Unpack it yourself, or copy it again.") from None
        yield source


def is_data_file(name: str, suffixes: tuple[str, ...]) -> bool:
    """Say whether a file in a folder or an archive has one of these endings, and holds data.

    Hidden files, the lock files of open spreadsheets and read-me files are nobody's data.
    """
    path = PurePosixPath(name)
    is_unwanted = path.name.startswith((".", "~$")) or path.stem.lower() in ("readme", "license")
    return path.suffix.lower() in suffixes and not is_unwanted


def name_without_suffixes(path: Path) -> str:
    """Return a file's name without its ending, or without two if it is compressed."""
    return Path(path.stem).stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.stem


def _check_readable(path: Path) -> None:
    """Refuse a path that is no file, has an unknown ending, or is empty."""
    if not path.is_file():
        raise FedkrError(f"There is no file {path}. Give a file, a folder, digits or femnist.")
    if path.suffix.lower() not in READABLE_SUFFIXES:
        raise FedkrError(
            f"{path} is of no kind that fedkr reads. Save it as {', '.join(READABLE_SUFFIXES)}."
        )
    if not path.stat().st_size:
        raise EmptyFileError(f"{path} is empty. Give a file with rows.")


def _unpack_into(folder: str, path: Path) -> SourceFile:
    """Copy the file inside a compressed one into `folder`. With no known ending, it is text."""
    with ExitStack() as stack:
        inner_name, stated_size, stream = _open_inner_file(path, stack)
        suffix = Path(inner_name).suffix.lower()
        if suffix not in FORMAT_BY_SUFFIX:
            suffix = ".txt"
        copy_path = Path(folder, f"data{suffix}")
        copy = stack.enter_context(open(copy_path, "wb"))

        limit = _size_limit(suffix, is_compressed=True)
        _check_size(path, stated_size, limit, "unpacks to")
        while chunk := stream.read(_CHUNK_BYTES):  # the stated size may lie
            _check_size(path, copy.tell() + len(chunk), limit, "unpacks to")
            copy.write(chunk)
    return SourceFile(str(path), copy_path, suffix, is_temporary=True)


def _open_inner_file(path: Path, stack: ExitStack) -> tuple[str, int, IO[bytes]]:
    """Return the name of the file inside, its stated size in bytes (or 0), and its bytes."""
    suffix = path.suffix.lower()
    if suffix in _OPENER_BY_SUFFIX:
        if path.stem.lower().endswith(".tar"):
            raise FedkrError(f"{path} is an archive of files. Unpack it, and give its folder.")
        stream = stack.enter_context(_OPENER_BY_SUFFIX[suffix](path))
        return path.stem, 0, stream

    archive = stack.enter_context(zipfile.ZipFile(path))
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    suffixes = tuple(FORMAT_BY_SUFFIX)
    candidates = [entry for entry in files if is_data_file(entry.filename, suffixes)] or files
    if len(candidates) != 1:
        names = format_list([repr(entry.filename) for entry in candidates]) or "no file"
        raise FedkrError(f"{path} holds {names}. Unpack it, and give one file or the folder.")

    [inner] = candidates
    stream = stack.enter_context(archive.open(inner))
    return inner.filename, inner.file_size, stream


def _size_limit(suffix: str, is_compressed: bool) -> int:
    """Return the most bytes that a file with this ending may have.

    The formats that can hold more than their own size check what they unpack to, in step 2.
    """
    if suffix == ".npy" and not is_compressed:  # it may be mapped, so its header decides
        return sys.maxsize
    return _MAX_BYTES_BY_FORMAT.get(FORMAT_BY_SUFFIX[suffix], MAX_FILE_BYTES)


def _check_size(path: Path, n_bytes: int, limit: int, verb: str) -> None:
    if n_bytes > limit:
        raise FedkrError(
            f"{path} {verb} more than the limit of {limit >> 20:,} MiB for its kind. "
            "Split it, or save it as parquet or .npz."
        )
