"""Load what a user calls the data (a name, a file, a folder, or tables in memory) as tables.

A run needs one table for each site. Data that comes site by site stays so, unless the options ask
for a new split. Any other data is loaded as one table, and then split.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fedkr.data.loading import named_datasets
from fedkr.data.loading.pooling import pool_tables
from fedkr.data.reader.driver import read_file, to_table
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.step1_bytes.unpack import (
    READABLE_SUFFIXES,
    is_data_file,
    name_without_suffixes,
)
from fedkr.data.reader.step2_cells.leaf import is_leaf_file
from fedkr.data.sites.holdout import hold_out
from fedkr.data.sites.partition import partition_table
from fedkr.data.sites.reading import read_sites
from fedkr.data.table import Table, natural_sort_key
from fedkr.data.writers import select_writers
from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.settings import NAMED_DATASETS, DataSettings, PartitionSettings, ReadSettings, Settings


def load_sites(settings: Settings) -> list[Table]:
    """Load the data of a run as one table for each site, with any held-out rows set apart."""
    return split_and_hold_out(load_data(settings), settings)


def load_data(settings: PartitionSettings) -> Table | list[Table]:
    """Load one table that has yet to be split, or one for each file of a folder."""
    path = Path(settings.data).expanduser()
    if settings.data in NAMED_DATASETS or not path.is_dir() or _asks_for_new_split(settings):
        return load_pooled_table(settings)

    files = list_site_files(path)
    # A file of LEAF's holds many writers, and is no site.
    if all(map(is_leaf_file, files)):
        return load_pooled_table(settings)

    check_site_count(settings, len(files), f"{path} has {len(files)} files")
    tables = read_files(files, settings)
    return [
        replace(table, name=table.site or site_name(file, files))
        for table, file in zip(tables, files, strict=True)
    ]


def load_in_memory(data: Any, settings: PartitionSettings) -> Table | list[Table]:
    """Load the data of a Python call as one table that has yet to be split, or one a site."""
    # It is imported here, since a site that reads only its file needs none of it.
    from fedkr.data.loading.python_data import read_python_data

    loaded = read_python_data(data, settings)
    if isinstance(loaded, Table):
        _show_notes(loaded)
        return loaded
    if _asks_for_new_split(settings):
        return _pool(loaded, "The data", settings)
    check_site_count(settings, len(loaded), f"there are {len(loaded)} tables")
    return [select_writers(table, settings) for table in loaded]


def load_pooled_table(settings: DataSettings) -> Table:
    """Load all the rows as one table, in which a folder's files are pooled."""
    if settings.data == "digits":
        return to_table(named_datasets.digits_table(), ReadContext(settings))

    path = data_path(settings.data)
    if not path.is_dir():
        table = read_file(path, settings)
        _show_notes(table)
        return table

    # The writers are chosen among those of all the files, once they are pooled.
    file_settings = settings.with_all_writers()
    tables = read_files(list_site_files(path), file_settings)
    return _pool(tables, str(path), settings)


def split_and_hold_out(data: Table | list[Table], settings: Settings) -> list[Table]:
    """Split one table among the sites, unless it is split already, and apply --holdout to each."""
    sites = partition_table(data, settings) if isinstance(data, Table) else data
    return hold_out(sites, settings.holdout, settings.seed)


def check_site_count(settings: PartitionSettings, n_sites: int, reason: str) -> None:
    """Refuse a --clients other than the data's `n_sites`. `reason` says why it has so many."""
    if settings.clients not in (None, n_sites):
        raise FedkrError(
            f"--clients is {settings.clients}, but {reason}, one a client. "
            "Leave out --clients, or pool and split them anew with --partition iid."
        )


def data_path(data: str) -> Path:
    """Return the file or folder that --data names. For `femnist` that may start a download."""
    return named_datasets.femnist_file() if data == "femnist" else Path(data).expanduser()


def list_site_files(folder: Path) -> list[Path]:
    """Return a folder's data files, with site-2 before site-10, and note what else it shows."""
    # "~$" begins the name of the lock file of an open spreadsheet.
    visible = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    files = [
        path for path in visible if path.is_file() and is_data_file(path.name, READABLE_SUFFIXES)
    ]
    if not files:
        raise FedkrError(
            f"{folder} holds no data file. fedkr reads {', '.join(READABLE_SUFFIXES)}."
        )
    if others := sorted(path.name for path in visible if path not in files):
        note(f"Not read as data in {folder}: {format_list(others)}.")
    return sorted(files, key=lambda file: natural_sort_key(file.name))


def read_files(files: list[Path], settings: ReadSettings) -> list[Table]:
    """Read each file as one site's table. One error tells of the faults in all their columns."""
    readers = ((str(file), partial(read_file, file, settings)) for file in files)
    return read_sites(readers)


def site_name(file: Path, files: list[Path]) -> str:
    """Name a site after its file, with the ending only if another of `files` has the same stem."""
    stem = name_without_suffixes(file)
    stems = [name_without_suffixes(other) for other in files]
    return file.name if stems.count(stem) > 1 else stem


def _asks_for_new_split(settings: PartitionSettings) -> bool:
    """Say whether the options split the rows anew, even where they come site by site."""
    return settings.partition != "auto" or bool(settings.site)


def _pool(tables: list[Table], name: str, settings: ReadSettings) -> Table:
    """Show the tables' notes, pool their rows, and keep the chosen writers."""
    for table in tables:
        _show_notes(table)
    pooled = pool_tables(tables, name, settings.missing)
    return select_writers(pooled, settings)


def _show_notes(table: Table) -> None:
    for message in table.notes:
        note(message)
