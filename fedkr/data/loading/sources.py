"""From what a user calls the data (a name, a file or a folder) to tables."""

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


def load_pooled_table(settings: DataSettings) -> Table:
    """All the rows, pooled."""
    if settings.data == "digits":
        return to_table(named_datasets.digits_table(), ReadContext(settings))
    path = data_path(settings.data)
    if not path.is_dir():
        return _noted(read_file(path, settings))
    whole = settings.with_all_writers()
    tables = list(map(_noted, read_files(list_site_files(path), whole)))
    return select_writers(pool_tables(tables, str(path), settings.missing), settings)


def data_path(data: str) -> Path:
    return named_datasets.femnist_file() if data == "femnist" else Path(data).expanduser()


def load_sites(settings: Settings) -> list[Table]:
    """One table for each client."""
    return split_and_hold_out(load_data(settings), settings)


def load_data(settings: PartitionSettings) -> Table | list[Table]:
    """One table that has to be split, or one for each file of a folder."""
    path = Path(settings.data).expanduser()
    if settings.data in NAMED_DATASETS or not path.is_dir() or _split_anew(settings):
        return load_pooled_table(settings)
    files = list_site_files(path)
    if all(map(is_leaf_file, files)):
        return load_pooled_table(settings)
    check_site_count(settings, len(files), f"{path} has {len(files)} files")
    tables = read_files(files, settings)
    return [
        replace(t, name=t.site or site_name(f, files)) for t, f in zip(tables, files, strict=True)
    ]


def load_in_memory(data: Any, settings: PartitionSettings) -> Table | list[Table]:
    """`load_data` for tables in memory."""
    from fedkr.data.loading.python_data import (
        read_python_data,  # a site's own file needs none of this
    )

    given = read_python_data(data, settings)
    if isinstance(given, Table):
        return _noted(given)
    if _split_anew(settings):
        return select_writers(
            pool_tables(list(map(_noted, given)), "The data", settings.missing), settings
        )
    check_site_count(settings, len(given), f"there are {len(given)} tables")
    return [select_writers(table, settings) for table in given]


def split_and_hold_out(data: Table | list[Table], settings: Settings) -> list[Table]:
    sites = partition_table(data, settings) if isinstance(data, Table) else data
    return hold_out(sites, settings.holdout, settings.seed)


def _split_anew(settings: PartitionSettings) -> bool:
    return settings.partition != "auto" or bool(settings.site)


def check_site_count(settings: PartitionSettings, count: int, fact: str) -> None:
    if settings.clients not in (None, count):
        raise FedkrError(
            f"--clients is {settings.clients}, but {fact}, one a client. "
            "Leave out --clients, or pool and split them anew with --partition iid."
        )


def read_files(files: list[Path], settings: ReadSettings) -> list[Table]:
    return read_sites((str(file), partial(read_file, file, settings)) for file in files)


def list_site_files(folder: Path) -> list[Path]:
    visible = [p for p in folder.iterdir() if not p.name.startswith((".", "~$"))]
    files = [p for p in visible if p.is_file() and is_data_file(p.name, READABLE_SUFFIXES)]
    if not files:
        raise FedkrError(
            f"{folder} holds no data file. fedkr reads {', '.join(READABLE_SUFFIXES)}."
        )
    if others := sorted(p.name for p in visible if p not in files):
        note(f"Not read as data in {folder}: {format_list(others)}.")
    return sorted(files, key=lambda file: natural_sort_key(file.name))


def site_name(file: Path, files: list[Path]) -> str:
    alike = sum(name_without_suffixes(other) == name_without_suffixes(file) for other in files)
    return file.name if alike > 1 else name_without_suffixes(file)


def _noted(table: Table) -> Table:
    for message in table.notes:
        note(message)
    return table
