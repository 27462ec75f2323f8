"""Read the data that a Python call is given: one table, or one for each site.

A table may come as a pair (x, y) with its labels. Sites come as a dict, a list, an iterator, or the
partitions of flwr-datasets, and a site may also be a file's path. Most of this module tells those
forms apart.
"""

import math
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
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

# What the settings of such a run have as their `data`, in place of a path.
IN_MEMORY = "in memory"

# A list is taken for sites if one of so many first items is a table. Looking at more is slower.
_INSPECTED_ITEMS = 3


def is_path(data: Any) -> bool:
    """Say whether `data` names the data, as opposed to holding it."""
    return isinstance(data, str | os.PathLike)


def read_python_data(data: Any, settings: ReadSettings) -> Table | list[Table]:
    """Read one table, or a list with one for each site, in the order given."""
    if _is_labelled_pair(data):
        x, y = data
        return read_in_memory(x, "The data", ReadContext(settings), y)
    named_sites = _named_sites(data)
    if named_sites is None:
        return read_in_memory(data, "The data", ReadContext(settings))

    # The caller chooses the writers, since it may pool the sites first.
    site_settings = settings.with_all_writers()
    readers = ((name, partial(_read_site, site, name, site_settings)) for name, site in named_sites)
    tables = read_sites(readers)
    if not tables:
        raise FedkrError(f"The data is an empty {type(data).__name__}. Give a table for each site.")
    return tables


def name_in_memory(data: Table | list[Table]) -> str:
    """Make a name for tables that have no path. It holds a checksum, which tells them apart."""
    tables = [data] if isinstance(data, Table) else data
    digests = "".join(table.digest() for table in tables)
    return f"{IN_MEMORY} {zlib.crc32(digests.encode()):08x}"


def _read_site(site: Any, name: str, settings: ReadSettings) -> Table:
    """Read one site's data: a file's path, a pair (x, y), or a table."""
    if is_path(site):
        table = read_file(Path(site).expanduser(), settings)
        return replace(table, name=name)
    if _is_labelled_pair(site, is_one_site=True):
        x, y = site
        return read_in_memory(x, name, ReadContext(settings), y)
    return read_in_memory(site, name, ReadContext(settings))


def _is_labelled_pair(data: Any, is_one_site: bool = False) -> bool:
    """Say whether `data` is a pair of rows and their labels, and not two sites or two rows.

    A pair that could be either is taken for two sites, with a note.
    """
    if not (isinstance(data, list | tuple) and len(data) == 2):
        return False
    x, y = data
    if is_path(x) or not _is_table(x) or _is_table(y) or not hasattr(y, "__len__"):
        return False

    shape = x.shape if hasattr(x, "shape") else np.shape(x[:1])
    has_several_features = math.prod(shape[1:]) > 1
    if is_one_site or has_several_features or np.asarray(y).dtype.kind not in "iuf":
        return True

    # Here `x` has one feature, and `y` has numbers. They may be a second site's, since a site with
    # one feature can be given as a vector too.
    is_sparse_matrix = hasattr(x, "toarray")
    if is_sparse_matrix:
        return True
    if len(y) != len(x):
        return False
    is_integers_beside_floats = np.asarray(y).dtype.kind != "f" and np.asarray(x).dtype.kind == "f"
    if is_integers_beside_floats:
        return True
    note("The pair is read as two sites with one feature. For labels, give y as text.")
    return False


def _is_table(data: Any) -> bool:
    """Say whether `data` is a whole table or its path, as opposed to one row."""
    if is_path(data) or hasattr(data, "column_names") or _is_labelled_pair(data, is_one_site=True):
        return True
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], list | tuple | np.ndarray)
    return len(data.shape) > 1 if hasattr(data, "shape") else has_columns(data)


def _named_sites(data: Any) -> Iterator[tuple[str, Any]] | None:
    """Return each site's name and data, or None if `data` is one table."""
    if isinstance(data, Mapping):
        for name, site in data.items():
            if not _is_table(site):
                raise FedkrError(
                    f"A dict gives a table for each site, but {name!r} is no table of rows × "
                    "features. If the entries are columns, make a pandas DataFrame of them."
                )
        return ((str(name), site) for name, site in data.items())

    if hasattr(data, "load_partition"):
        return _name_by_index(_load_partitions(data))
    if isinstance(data, Iterator) or _is_dict_view(data):
        return _name_by_index(list(data))
    if isinstance(data, list | tuple):
        holds_tables = any(map(_is_table, data[:_INSPECTED_ITEMS]))
        if holds_tables or not data:
            return _name_by_index(data)
    return None


def _is_dict_view(data: Any) -> bool:
    """Say whether `data` is such as a dict's `values()`."""
    return hasattr(data, "mapping") and hasattr(data, "__iter__")


def _name_by_index(sites: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    return ((f"site-{index}", site) for index, site in enumerate(sites))


def _load_partitions(data: Any) -> Iterator[Any]:
    """Yield the partitions of a Partitioner or a FederatedDataset of flwr-datasets."""
    by_split = getattr(data, "partitioners", None)
    partitioners = [data] if by_split is None else list(by_split.values())
    if len(partitioners) != 1:
        raise FedkrError(
            'The data set has several splits. Give one, as data.partitioners["train"].'
        )
    try:
        yield from map(data.load_partition, range(partitioners[0].num_partitions))
    except AttributeError as error:
        raise FedkrError(f"The partitioner has no data ({error}). Set its `dataset`.") from None
