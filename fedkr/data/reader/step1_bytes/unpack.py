"""Step 1, bytes: a file as it lies, or unpacked within the limit for its kind."""

import bz2
import gzip
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from fedkr.data.reader.shared.context import SourceFile
from fedkr.errors import FedkrError, error_quoting, format_list
from fedkr.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, MAX_WORKBOOK_BYTES

if TYPE_CHECKING:
    pass


_STREAMS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
COMPRESSED_SUFFIXES = (*_STREAMS, ".zip")
_CHUNK = 2**22


def is_data_file(name: str, suffixes: tuple[str, ...]) -> bool:
    """Hidden files, the lock files of open spreadsheets and read-me files are nobody's data."""
    path = PurePosixPath(name)
    unwanted = path.name.startswith((".", "~$")) or path.stem.lower() in ("readme", "license")
    return path.suffix.lower() in suffixes and not unwanted


def name_without_suffixes(path: Path) -> str:
    """Without its ending, or two if it is packed."""
    return Path(path.stem).stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.stem


@contextmanager
def open_unpacked(
    path: Path, suffixes: tuple[str, ...], limit_for: Callable[[str, bool], int]
) -> Iterator[SourceFile]:
    """A packed file is unpacked into a private folder. With no known ending inside, it is text."""
    if path.suffix.lower() not in COMPRESSED_SUFFIXES:
        _check_size(path, path.stat().st_size, limit_for(path.suffix.lower(), False), "is")
        yield SourceFile(str(path), path, path.suffix.lower())
        return
    with tempfile.TemporaryDirectory(prefix="fedkr-") as folder:
        try:
            with ExitStack() as stack:
                inner, stated, stream = _opened(path, suffixes, stack)
                suffix = Path(inner).suffix.lower()
                suffix = suffix if suffix in suffixes else ".txt"
                copy = stack.enter_context(open(Path(folder, f"data{suffix}"), "wb"))
                _check_size(path, stated, limit := limit_for(suffix, True), "unpacks to")
                while chunk := stream.read(_CHUNK):  # the stated size may lie
                    _check_size(path, copy.tell() + len(chunk), limit, "unpacks to")
                    copy.write(chunk)
        except (
            gzip.BadGzipFile,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
            EOFError,
            RuntimeError,
            OSError,
        ) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the file's
                raise
            problem = f"{path} is damaged, has a password, or is no {path.suffix} file"
            raise error_quoting(problem, error, "Unpack it yourself, or copy it again.") from None
        yield SourceFile(str(path), Path(copy.name), suffix, temporary=True)


def _opened(path: Path, suffixes: tuple[str, ...], stack: ExitStack) -> tuple[str, int, IO[bytes]]:
    """The name inside, the size that the file states for it, and its bytes."""
    if (suffix := path.suffix.lower()) in _STREAMS:
        if path.stem.lower().endswith(".tar"):
            raise FedkrError(f"{path} is an archive of files. Unpack it, and give its folder.")
        return path.stem, 0, stack.enter_context(_STREAMS[suffix](path))
    archive = stack.enter_context(zipfile.ZipFile(path))
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    data = [entry for entry in files if is_data_file(entry.filename, suffixes)] or files
    if len(data) != 1:
        names = format_list([repr(entry.filename) for entry in data]) or "no file"
        raise FedkrError(f"{path} holds {names}. Unpack it, and give one file or the folder.")
    return data[0].filename, data[0].file_size, stack.enter_context(archive.open(data[0]))


def _check_size(path: Path, size: int, limit: int, verb: str) -> None:
    if size > limit:
        raise FedkrError(
            f"{path} {verb} more than the limit of {limit >> 20:,} MiB for its kind. "
            "Split it, or save it as parquet or .npz."
        )


# Modules are named, not imported, so that a client loads only what its own file needs.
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
_LIMITS = dict.fromkeys(("text", "arff", "json_records"), MAX_TEXT_BYTES) | {
    "workbook": MAX_WORKBOOK_BYTES
}
READABLE_SUFFIXES = (*FORMAT_BY_SUFFIX, *COMPRESSED_SUFFIXES)


def size_limit(suffix: str, packed: bool) -> int:
    """Of a file's own size. The formats that can hold more check what it unpacks to."""
    if suffix == ".npy" and not packed:  # it may be mapped, so its header decides
        return sys.maxsize
    return _LIMITS.get(FORMAT_BY_SUFFIX[suffix], MAX_FILE_BYTES)
