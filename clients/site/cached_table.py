"""Keep a parsed copy of a site's file, since under a SuperNode every message is a new process.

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

_FORMAT = "fedkr cached table"
_FORMAT_VERSION = 1
# The hex digits of each hash in a copy's name. More make a clash less likely, and the name longer.
_HASH_DIGITS = 20


def read_through_cache(path: Path, reading: ReadSettings) -> Table:
    """Read a site's table from its parsed copy, or from the file if there is no current copy.

    A copy holds for one state of the file, one way of reading it, and one version of fedkr.
    Only this user can read it.
    """
    if not path.is_file():
        return read_file(path, reading)

    stat = path.stat()
    folder = cache_folder("sites")
    path_hash = _short_hash(path.resolve())
    version_hash = _short_hash(
        (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, reading, __version__)
    )
    copy_path = folder / f"{path_hash}-{version_hash}.npz"
    with suppress(FedkrError, OSError):
        header, arrays = read_versioned_npz(copy_path, _FORMAT, _FORMAT_VERSION)
        return Table(**_from_json(header["table"], arrays))

    [table] = read_sites([(str(path), lambda: read_file(path, reading))])
    if table.site is None and not table.mapped:
        with suppress(OSError):  # without a cache it is only slower
            folder.mkdir(0o700, parents=True, exist_ok=True)
            for outdated in folder.glob(f"{path_hash}-*"):
                outdated.unlink()
            _write_copy(copy_path, table)
    return table


def _short_hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_HASH_DIGITS]


def _write_copy(path: Path, table: Table) -> None:
    arrays: dict[str, Any] = {}
    header = {"table": _to_json(vars(table), arrays)}
    write_versioned_npz(path, _FORMAT, _FORMAT_VERSION, header, arrays)


def _to_json(value: Any, arrays: dict[str, Any]) -> Any:
    """Return a value in a form that JSON can hold. Its arrays go into `arrays`, under numbers."""
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {"array": name}
    if is_sparse(value):
        csr = value.csr
        csr_arguments = ((csr.data, csr.indices, csr.indptr), csr.shape)
        return {"sparse": _to_json(csr_arguments, arrays)}
    if isinstance(value, Mapping):  # as pairs, since JSON would turn every key into a string
        return {"pairs": _to_json(tuple(value.items()), arrays)}
    if isinstance(value, tuple):
        return [_to_json(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_json(value: Any, arrays: Mapping[str, Any]) -> Any:
    """Return the value that `_to_json` was given."""
    match value:
        case {"array": name}:
            return arrays[name]
        case {"sparse": csr_arguments}:
            from scipy.sparse import csr_array  # slow to load

            return SparseMatrix(csr_array(*_from_json(csr_arguments, arrays)))
        case {"pairs": pairs}:
            return dict(_from_json(pairs, arrays))
        case list():
            return tuple(_from_json(item, arrays) for item in value)
    return value
