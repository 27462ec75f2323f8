"""The data that a Python call is given: one table, or one for each site."""

import math
import os
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.data.reader.driver import read_file, read_in_memory
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.step2_cells.in_memory import has_columns
from fedkr.data.sites.reading import read_sites
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.settings import ReadSettings

IN_MEMORY = "in memory"  # what such a run's settings have as their data


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def read_python_data(data: Any, settings: ReadSettings) -> Table | list[Table]:
    """A list holds the sites, in the order given."""
    if (labelled := _labelled(data)) or (parts := _sites(data)) is None:
        x, y = labelled or (data, None)
        return read_in_memory(x, "The data", ReadContext(settings), y)
    whole = settings.with_all_writers()

    def read(name: str, part: Any) -> Table:
        if is_path(part):
            return replace(read_file(Path(part).expanduser(), whole), name=name)
        x, y = _labelled(part, is_site=True) or (part, None)
        return read_in_memory(x, name, ReadContext(whole), y)

    sites = read_sites((name, partial(read, name, part)) for name, part in parts)
    if not sites:
        raise FedkrError(f"The data is an empty {type(data).__name__}. Give a table for each site.")
    return sites


def name_in_memory(data: Table | list[Table]) -> str:
    digests = (table.digest() for table in ([data] if isinstance(data, Table) else data))
    return f"{IN_MEMORY} {zlib.crc32(''.join(digests).encode()):08x}"


def _labelled(data: Any, is_site: bool = False) -> tuple[Any, Any] | None:
    """The rows and their labels, if `data` is such a pair, and not two sites or two rows."""
    if not (isinstance(data, list | tuple) and len(data) == 2):
        return None
    x, y = data
    if is_path(x) or not _is_table(x) or _is_table(y) or not hasattr(y, "__len__"):
        return None
    shape = x.shape if hasattr(x, "shape") else np.shape(x[:1])
    if is_site or math.prod(shape[1:]) > 1 or np.asarray(y).dtype.kind not in "iuf":
        return x, y
    # A site with one feature can be given as a vector too.
    if hasattr(x, "toarray"):
        return x, y
    if len(y) == len(x) and np.asarray(y).dtype.kind != "f" and np.asarray(x).dtype.kind == "f":
        return x, y
    if len(y) == len(x):
        note("The pair is read as two sites with one feature. For labels, give y as text.")
    return None


def _sites(data: Any) -> Iterator[tuple[str, Any]] | None:
    if isinstance(data, Mapping):
        for name in (name for name, part in data.items() if not _is_table(part)):
            raise FedkrError(
                f"A dict gives a table for each site, but {name!r} is no table of rows × features. "
                "If the entries are columns, make a pandas DataFrame of them."
            )
        return ((str(name), part) for name, part in data.items())
    if hasattr(data, "load_partition"):  # flwr-datasets: a Partitioner, or a FederatedDataset
        return _numbered(_partitions(data))
    if isinstance(data, Iterator) or (hasattr(data, "mapping") and hasattr(data, "__iter__")):
        return _numbered(list(data))
    if isinstance(data, list | tuple) and (not data or any(map(_is_table, data[:3]))):
        return _numbered(data)
    return None


def _is_table(part: Any) -> bool:
    """As opposed to one row."""
    if is_path(part) or hasattr(part, "column_names") or _labelled(part, is_site=True):
        return True
    if isinstance(part, list | tuple):
        return bool(part) and isinstance(part[0], list | tuple | np.ndarray)
    return len(part.shape) > 1 if hasattr(part, "shape") else has_columns(part)


def _numbered(parts: Any) -> Iterator[tuple[str, Any]]:
    return ((f"site-{at}", part) for at, part in enumerate(parts))


def _partitions(data: Any) -> Iterator[Any]:
    partitioners = list(getattr(data, "partitioners", {None: data}).values())
    if len(partitioners) != 1:
        raise FedkrError(
            'The data set has several splits. Give one, as data.partitioners["train"].'
        )
    try:
        yield from map(data.load_partition, range(partitioners[0].num_partitions))
    except AttributeError as error:
        raise FedkrError(f"The partitioner has no data ({error}). Set its `dataset`.") from None
