"""Work on a large .npy file where it lies, so that it need not fit in memory."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import NATIVE_DTYPES
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAPPED_BYTES, check_copy_size, check_table_size
from fedkr.storage.archive import read_npy_header

# A smaller array is loaded, since a map holds its file open, and there may be thousands of sites.
MIN_MAPPED_BYTES = 2**26


@dataclass(frozen=True)
class MappedFile:
    """A mapped file remembers how it was when it was opened, so that a change can be noticed."""

    path: Path
    opened: os.stat_result

    def check_unchanged(self) -> None:
        """Raise a FedkrError if the file has been written into since it was mapped.

        A file that was deleted or replaced stays mapped as it was, and so does no harm.
        """
        with suppress(OSError):
            now = self.path.stat()
            then = self.opened
            has_changed = (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns)
            if has_changed and os.path.samestat(now, then):
                raise FedkrError(
                    f"{self.path.name} has changed since the run began. Put it back, and start "
                    "again with --resume or the same join command."
                )


def map_npy(file: IO[bytes], path: Path, name: str) -> tuple[Array, MappedFile] | None:
    """Map an open .npy file as a read-only array, or return None if it has to be loaded."""
    shape, is_fortran_order, dtype = read_npy_header(file)
    n_bytes = math.prod(shape) * dtype.itemsize
    status = os.fstat(file.fileno())
    if n_bytes < MIN_MAPPED_BYTES or dtype.hasobject or len(shape) < 2:
        return None
    check_table_size(name, shape[0], math.prod(shape[1:]), dtype.itemsize, MAX_MAPPED_BYTES)

    offset = file.tell()
    if is_fortran_order or dtype not in NATIVE_DTYPES or offset % dtype.itemsize:
        hint = "Split it, or save it in C order as float32, float64 or uint8, which can be mapped."
        check_copy_size(name, n_bytes, "Its type or order", hint)
        return None
    if status.st_size < offset + n_bytes:
        raise ValueError("it ends early")

    array = np.asarray(np.memmap(file, dtype, "r", offset, shape))
    return array, MappedFile(path, status)
