"""A parsed copy of a site's file. Under a SuperNode every message is a new process.

The copy is the first reading, field for field, and nothing is checked or read anew. Otherwise a
row could make the second message end differently from the first.
"""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fedkr import __version__
from fedkr.cache import cache_folder
from fedkr.core.sparse_matrix import SparseMatrix, is_sparse
from fedkr.data.reader.driver import read_file
from fedkr.data.sites.reading import read_sites
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings
from fedkr.storage.archive import read_versioned_npz, write_versioned_npz

_FORMAT, _VERSION = "fedkr cached table", 1


def read_through_cache(path: Path, reading: ReadSettings) -> Table:
    """Only this user can read the copy."""
    if not path.is_file():
        return read_file(path, reading)
    stat, folder = path.stat(), cache_folder("sites")
    facts = (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, reading, __version__)
    place, version = (
        hashlib.sha256(repr(f).encode()).hexdigest()[:20] for f in (path.resolve(), facts)
    )
    copy = folder / f"{place}-{version}.npz"
    with suppress(FedkrError, OSError):
        header, arrays = read_versioned_npz(copy, _FORMAT, _VERSION)
        return Table(**_restored(header["table"], arrays))
    [table] = read_sites([(str(path), lambda: read_file(path, reading))])
    if table.site is None and not table.mapped:
        with suppress(OSError):  # without a cache it is only slower
            folder.mkdir(0o700, parents=True, exist_ok=True)
            for outdated in folder.glob(f"{place}-*"):
                outdated.unlink()
            arrays = {}
            write_versioned_npz(
                copy, _FORMAT, _VERSION, {"table": _stored(vars(table), arrays)}, arrays
            )
    return table


def _stored(value: Any, arrays: dict[str, Any]) -> Any:
    """For JSON. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if is_sparse(value):
        csr = value.csr
        return {"sparse": _stored(((csr.data, csr.indices, csr.indptr), csr.shape), arrays)}
    if isinstance(value, Mapping):
        return {"pairs": _stored(tuple(value.items()), arrays)}
    if isinstance(value, tuple):
        return [_stored(own, arrays) for own in value]
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any, arrays: Mapping[str, Any]) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"sparse": parts}:
            from scipy.sparse import csr_array  # slow to load

            return SparseMatrix(csr_array(*_restored(parts, arrays)))
        case {"pairs": pairs}:
            return dict(_restored(pairs, arrays))
        case list():
            return tuple(_restored(own, arrays) for own in value)
    return value
