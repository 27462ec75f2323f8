"""Working on a large .npy file where it lies, so that it need not fit in memory."""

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

MIN_MAPPED_BYTES = 2**26  # each map holds its file open, and there may be thousands of sites


@dataclass(frozen=True)
class MappedFile:
    path: Path
    opened: os.stat_result

    def check_unchanged(self) -> None:
        """A file that was deleted or replaced stays mapped as it was; one written into does not."""
        with suppress(OSError):
            now, then = self.path.stat(), self.opened
            written = (now.st_size, now.st_mtime_ns) != (then.st_size, then.st_mtime_ns)
            if written and os.path.samestat(now, then):
                raise FedkrError(
                    f"{self.path.name} has changed since the run began. Put it back, and start "
                    "again with --resume or the same join command."
                )


def map_npy(file: IO[bytes], path: Path, name: str) -> tuple[Array, MappedFile] | None:
    """None for a file that has to be loaded."""
    shape, fortran, dtype = read_npy_header(file)
    size, status = math.prod(shape) * dtype.itemsize, os.fstat(file.fileno())
    if size < MIN_MAPPED_BYTES or dtype.hasobject or len(shape) < 2:
        return None
    check_table_size(name, shape[0], math.prod(shape[1:]), dtype.itemsize, MAX_MAPPED_BYTES)
    if fortran or dtype not in NATIVE_DTYPES or file.tell() % dtype.itemsize:
        mend = "Split it, or save it in C order as float32, float64 or uint8, which can be mapped."
        check_copy_size(name, size, "Its type or order", mend)
        return None
    if status.st_size < file.tell() + size:
        raise ValueError("it ends early")
    return np.asarray(np.memmap(file, dtype, "r", file.tell(), shape)), MappedFile(path, status)
