"""Keeping runs that start at once out of each other's folders."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from fedkr.errors import FedkrError

_LOCK = ".lock"
_held: set[tuple[int, Path]] = set()  # by thread


@contextmanager
def claim_output_folder(out: str | None, stem: str) -> Iterator[Path]:
    """`out`, or else the first of runs/STEM, runs/STEM-2 and so on that this can make."""
    if out:
        yield Path(out)
        return
    for number in count(1):
        with suppress(FileExistsError):
            (path := Path("runs", stem if number == 1 else f"{stem}-{number}")).mkdir(parents=True)
            break
        if not Path("runs").is_dir():
            raise FedkrError("There is a file called runs here. Give --out a folder.")
    try:
        yield path
    finally:
        with suppress(OSError):  # unless the run has written to it
            path.rmdir()
            path.parent.rmdir()


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Refuse a folder that another run is writing. A thread may claim its own again."""
    from filelock import FileLock, Timeout

    if (claim := (threading.get_ident(), folder.resolve())) in _held:
        yield
        return
    if folder.exists() and not folder.is_dir():
        raise FedkrError(f"{folder} is a file. Give --out a folder.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise FedkrError(f"Another run is writing {folder}. Give another --out.") from None
    with lock:
        _held.add(claim)
        try:
            yield
        finally:
            _held.remove(claim)
            with suppress(OSError):
                if [path.name for path in folder.iterdir()] == [_LOCK]:  # nothing came of the run
                    (folder / _LOCK).unlink()
                    if is_new:
                        folder.rmdir()
