"""Step 1, bytes: a file as it lies, or unpacked within the limit for its kind."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fedkr.data.reading import Source
from fedkr.errors import FedkrError, error_quoting, listing

_STREAMS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
PACKED = (*_STREAMS, ".zip")
_CHUNK = 2**22


def is_data(name: str, suffixes: tuple[str, ...]) -> bool:
    """Hidden files, the lock files of open spreadsheets and read-me files are nobody's data."""
    path = PurePosixPath(name)
    unwanted = path.name.startswith((".", "~$")) or path.stem.lower() in ("readme", "license")
    return path.suffix.lower() in suffixes and not unwanted


def bare_name(path: Path) -> str:
    """Without its ending, or two if it is packed."""
    return Path(path.stem).stem if path.suffix.lower() in PACKED else path.stem


@contextmanager
def unpacked(
    path: Path, suffixes: tuple[str, ...], limit_for: Callable[[str, bool], int]
) -> Iterator[Source]:
    """A packed file is unpacked into a private folder. With no known ending inside, it is text."""
    if path.suffix.lower() not in PACKED:
        _check_size(path, path.stat().st_size, limit_for(path.suffix.lower(), False), "is")
        yield Source(str(path), path, path.suffix.lower())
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
        yield Source(str(path), Path(copy.name), suffix, temporary=True)


def _opened(path: Path, suffixes: tuple[str, ...], stack: ExitStack) -> tuple[str, int, IO[bytes]]:
    """The name inside, the size that the file states for it, and its bytes."""
    if (suffix := path.suffix.lower()) in _STREAMS:
        if path.stem.lower().endswith(".tar"):
            raise FedkrError(f"{path} is an archive of files. Unpack it, and give its folder.")
        return path.stem, 0, stack.enter_context(_STREAMS[suffix](path))
    archive = stack.enter_context(zipfile.ZipFile(path))
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    data = [entry for entry in files if is_data(entry.filename, suffixes)] or files
    if len(data) != 1:
        names = listing([repr(entry.filename) for entry in data]) or "no file"
        raise FedkrError(f"{path} holds {names}. Unpack it, and give one file or the folder.")
    return data[0].filename, data[0].file_size, stack.enter_context(archive.open(data[0]))


def _check_size(path: Path, size: int, limit: int, verb: str) -> None:
    if size > limit:
        raise FedkrError(
            f"{path} {verb} more than the limit of {limit >> 20:,} MiB for its kind. "
            "Split it, or save it as parquet or .npz."
        )
