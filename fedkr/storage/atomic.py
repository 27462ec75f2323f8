"""Write files so that a crash leaves the old version or the new one, never half."""

import errno
import glob
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

# A longer number in a partial file's name is taken for no process. This many digits fit an int32.
_MAX_PID_DIGITS = 9


class DiskFull(OSError):
    """The disk is full, and the message names the file that could not be written."""


@contextmanager
def open_atomically(
    path: PathLike, private: bool = False, durable: bool = False
) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once the block has succeeded.

    A link is followed, and an earlier file's mode is kept. But a `private` file is always a plain
    one, and its owner's alone from its first byte. A `durable` one survives a power cut from the
    moment that the block is left. A pipe or a device is written to directly, unless `private`.
    """
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    try:
        if is_pipe_or_device(path) and not private:
            with open(path, "ab") as stream:
                yield stream
        else:
            target = Path(path if private else os.path.realpath(path))
            with _open_replacement(target, private, durable) as file:
                yield file
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise DiskFull(f"The disk is full, so {path} can't be written. Make room there.") from None


def write_text(path: PathLike, text: str, private: bool = False, durable: bool = False) -> None:
    """Write text as UTF-8, in the way of `open_atomically`."""
    with open_atomically(path, private, durable) as file:
        file.write(text.encode())


def make_private_folder(folder: Path) -> None:
    """Make a folder for its owner alone, and those above it, so that they survive a power cut."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for path in missing:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Put a folder's list of files on the disk. Windows can't, and journals that itself."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def is_disk_full(error: BaseException) -> bool:
    """Return whether an error comes of a full disk, or of a quota that is used up."""
    if isinstance(error, DiskFull):
        return True
    quota_code = getattr(errno, "EDQUOT", errno.ENOSPC)  # not every system has it
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, quota_code)


def is_pipe_or_device(path: PathLike) -> bool:
    """Return whether a path is a pipe or a device, which can be written to but not replaced."""
    # /dev/stdout, for one, looks like a plain file while the output is redirected to one.
    is_in_dev = Path(path).absolute().parent in (Path("/dev"), Path("/dev/fd"))
    if not os.path.exists(path) or os.path.isdir(path):
        return False
    return is_in_dev or not os.path.isfile(path)


@contextmanager
def _open_replacement(target: Path, private: bool, durable: bool) -> Iterator[BinaryIO]:
    """Open a partial file beside `target`, and rename it to that if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    old_status = target.stat() if not private and target.exists() else None
    # A replacement is its owner's alone until it gets the old file's permissions.
    mode = 0o600 if private or old_status else 0o666

    try:
        partial.unlink(missing_ok=True)
        _remove_stale_partials(target)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

        if old_status:
            _copy_permissions(partial, old_status)
        os.replace(partial, target)
        if durable:
            sync_folder(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(path: Path, old_status: os.stat_result) -> None:
    """Give a file the old one's owner, group and mode, as far as that is allowed.

    No other group gets the old group's rights.
    """
    if hasattr(os, "chown"):
        for owner in (old_status.st_uid, -1):  # -1 changes the group alone
            with suppress(OSError):
                os.chown(path, owner, old_status.st_gid)
                break

    mode = stat.S_IMODE(old_status.st_mode)
    with suppress(OSError):  # some file systems have no modes
        if path.stat().st_gid != old_status.st_gid:
            mode &= ~stat.S_IRWXG
        path.chmod(mode)


def _remove_stale_partials(target: Path) -> None:
    """Remove the partial files for `target` that a killed process has left."""
    for partial in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        import psutil

        pid = partial.name.split(".")[-2]
        if pid.isdecimal() and (len(pid) > _MAX_PID_DIGITS or not psutil.pid_exists(int(pid))):
            with suppress(OSError):
                partial.unlink()
