"""Keep runs that start at once out of each other's folders."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fedkr.errors import FedkrError

_LOCK_FILE = ".lock"
# The locks that this process holds, each as a thread's id and a folder.
_held_locks: set[tuple[int, Path]] = set()


@contextmanager
def claim_output_folder(out: str | None, stem: str) -> Iterator[Path]:
    """Yield the folder `out`, or else a new one under runs/ that is named after `stem`.

    A new folder is removed again if the block writes nothing to it.
    """
    if out:
        yield Path(out)
        return

    path = _make_numbered_folder(stem)
    try:
        yield path
    finally:
        with suppress(OSError):  # only empty folders go
            path.rmdir()
            path.parent.rmdir()


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold a folder for the block, and refuse one that another run is writing.

    A thread may lock a folder that it already holds.
    """
    from filelock import FileLock, Timeout

    claim = (threading.get_ident(), folder.resolve())
    if claim in _held_locks:
        yield
        return

    if folder.exists() and not folder.is_dir():
        raise FedkrError(f"{folder} is a file. Give --out a folder.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK_FILE).acquire(timeout=0)
    except Timeout:
        raise FedkrError(f"Another run is writing {folder}. Give another --out.") from None

    with lock:
        _held_locks.add(claim)
        try:
            yield
        finally:
            _held_locks.remove(claim)
            _tidy_if_unused(folder, is_new)


def _make_numbered_folder(stem: str) -> Path:
    """Make the first of runs/STEM, runs/STEM-2 and so on that does not exist yet."""
    path = Path("runs", stem)
    number = 1
    while True:
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            return path
        if not Path("runs").is_dir():
            raise FedkrError("There is a file called runs here. Give --out a folder.")
        number += 1
        path = Path("runs", f"{stem}-{number}")


def _tidy_if_unused(folder: Path, is_new: bool) -> None:
    """Remove the lock file if nothing came of the run, and then the folder too if it is new."""
    with suppress(OSError):
        if [path.name for path in folder.iterdir()] == [_LOCK_FILE]:
            (folder / _LOCK_FILE).unlink()
            if is_new:
                folder.rmdir()
