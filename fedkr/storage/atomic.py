"""Writing files so that a crash leaves the old version or the new one, never half."""

import errno
import glob
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


class DiskFull(OSError):
    """Its text names the file that could not be written."""


def is_disk_full(error: BaseException) -> bool:
    full = (errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC))
    return isinstance(error, DiskFull) or (isinstance(error, OSError) and error.errno in full)


def is_pipe_or_device(path: PathLike) -> bool:
    """Whether it is a pipe or a device, which can be written to and must not be replaced."""
    named = Path(path).absolute().parent in (Path("/dev"), Path("/dev/fd"))  # such as /dev/stdout
    return os.path.exists(path) and not os.path.isdir(path) and (named or not os.path.isfile(path))


@contextmanager
def open_atomically(
    path: PathLike, private: bool = False, durable: bool = False
) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once the block has succeeded.

    A link is followed, and an earlier file's mode is kept. But a `private` file is always a plain
    one, and its owner's alone from its first byte. A `durable` one survives a power cut from the
    moment that the block is left.
    """
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    try:
        if is_pipe_or_device(path) and not private:
            with open(path, "ab") as stream:
                yield stream
        else:
            target = Path(path if private else os.path.realpath(path))
            with _replacing(target, private, durable) as file:
                yield file
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise DiskFull(f"The disk is full, so {path} can't be written. Make room there.") from None


@contextmanager
def _replacing(target: Path, private: bool, durable: bool) -> Iterator[BinaryIO]:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    earlier = None if private or not target.exists() else target.stat()
    mode = 0o600 if private or earlier else 0o666
    try:
        partial.unlink(missing_ok=True)
        _remove_stale_partials(target)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if earlier:
            _inherit(partial, earlier)
        os.replace(partial, target)
        if durable:
            sync_folder(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def _inherit(path: Path, earlier: os.stat_result) -> None:
    """The earlier file's owner, group and mode. No other group gets that group's rights."""
    mode = stat.S_IMODE(earlier.st_mode)
    for owner in (earlier.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(path, owner, earlier.st_gid)
            break
    with suppress(OSError):  # some file systems have no modes
        path.chmod(mode if path.stat().st_gid == earlier.st_gid else mode & ~stat.S_IRWXG)


def _remove_stale_partials(target: Path) -> None:
    """Those that a killed process has left."""
    for left in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        import psutil

        process = left.name.split(".")[-2]
        if process.isdecimal() and (len(process) > 9 or not psutil.pid_exists(int(process))):
            with suppress(OSError):
                left.unlink()


def sync_folder(folder: Path) -> None:
    """Put a folder's list of files on the disk. Windows can't, and journals that itself."""
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def make_private_folder(folder: Path) -> None:
    """Make a folder for its owner alone, and those above it, so that they survive a power cut."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for path in missing:
        sync_folder(path.parent)


def write_text(path: PathLike, text: str, private: bool = False, durable: bool = False) -> None:
    with open_atomically(path, private, durable) as file:
        file.write(text.encode())
