"""From what a user calls the data (a name, a file or a folder) to tables."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse import is_sparse, stacked
from fedkr.data import named
from fedkr.data.agreement import agree, remark_on_levels
from fedkr.data.columns import as_words, column_key
from fedkr.data.encoding import aligned
from fedkr.data.formats.records import is_leaf
from fedkr.data.holdout import hold_out
from fedkr.data.partition import split
from fedkr.data.readers import SUFFIXES, read_file, read_sites, to_table
from fedkr.data.readers.unpack import bare_name, is_data
from fedkr.data.reading import Reading
from fedkr.data.table import Table, natural_order
from fedkr.data.writers import keep_writers
from fedkr.errors import FedkrError, listing, note
from fedkr.limits import check_table_size
from fedkr.settings import NAMED_DATA, DataSettings, PartitionSettings, ReadSettings, Settings


def load_table(settings: DataSettings) -> Table:
    """All the rows, pooled."""
    if settings.data == "digits":
        return to_table(named.digits(), Reading(settings))
    path = data_path(settings.data)
    if not path.is_dir():
        return _noted(read_file(path, settings))
    whole = settings.with_all_writers()
    tables = list(map(_noted, read_files(site_files(path), whole)))
    return keep_writers(pool(tables, str(path), settings.missing), settings)


def data_path(data: str) -> Path:
    return named.femnist_file() if data == "femnist" else Path(data).expanduser()


def load_sites(settings: Settings) -> list[Table]:
    """One table for each client."""
    return to_sites(load_data(settings), settings)


def load_data(settings: PartitionSettings) -> Table | list[Table]:
    """One table that has to be split, or one for each file of a folder."""
    path = Path(settings.data).expanduser()
    if settings.data in NAMED_DATA or not path.is_dir() or _split_anew(settings):
        return load_table(settings)
    files = site_files(path)
    if all(map(is_leaf, files)):
        return load_table(settings)
    check_site_count(settings, len(files), f"{path} has {len(files)} files")
    tables = read_files(files, settings)
    return [
        replace(t, name=t.site or site_name(f, files)) for t, f in zip(tables, files, strict=True)
    ]


def load_given(data: Any, settings: PartitionSettings) -> Table | list[Table]:
    """`load_data` for tables in memory."""
    from fedkr.data.given import read_given  # a site's own file needs none of this

    given = read_given(data, settings)
    if isinstance(given, Table):
        return _noted(given)
    if _split_anew(settings):
        return keep_writers(pool(list(map(_noted, given)), "The data", settings.missing), settings)
    check_site_count(settings, len(given), f"there are {len(given)} tables")
    return [keep_writers(table, settings) for table in given]


def to_sites(data: Table | list[Table], settings: Settings) -> list[Table]:
    sites = split(data, settings) if isinstance(data, Table) else data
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


def site_files(folder: Path) -> list[Path]:
    visible = [p for p in folder.iterdir() if not p.name.startswith((".", "~$"))]
    files = [p for p in visible if p.is_file() and is_data(p.name, SUFFIXES)]
    if not files:
        raise FedkrError(f"{folder} holds no data file. fedkr reads {', '.join(SUFFIXES)}.")
    if others := sorted(p.name for p in visible if p not in files):
        note(f"Not read as data in {folder}: {listing(others)}.")
    return sorted(files, key=lambda file: natural_order(file.name))


def site_name(file: Path, files: list[Path]) -> str:
    alike = sum(bare_name(other) == bare_name(file) for other in files)
    return file.name if alike > 1 else bare_name(file)


def pool(tables: list[Table], name: str, missing: str) -> Table:
    tables = [table for table in tables if len(table.x)] or tables[:1]
    schema = agree(sites := [(table.name, table.schema()) for table in tables], missing)
    remark_on_levels(schema, sites)
    itemsize = 0 if any(is_sparse(t.x) for t in tables) else max(t.x.itemsize for t in tables)
    check_table_size(name, sum(len(t.x) for t in tables), schema.width, itemsize)
    labels = [table.y.astype(str) for table in tables if table.y is not None]
    groups = [
        np.full(len(t.x), Path(t.name).name) if t.groups is None else t.groups for t in tables
    ]
    writers = [table.writers.astype(str) for table in tables if table.writers is not None]
    persons = [table.persons for table in tables if table.persons is not None]
    return Table(
        name,
        stacked([aligned(table, schema) for table in tables]),
        np.concatenate(labels) if len(labels) == len(tables) else None,
        np.concatenate([part.astype(str) for part in groups]),
        schema.columns,
        positions=schema.positions,
        levels=schema.levels,
        exact_levels=schema.exact_levels,
        grouped_by_site=tables[0].grouped_by_site,
        writers=np.concatenate(writers) if len(writers) == len(tables) else None,
        persons=np.concatenate(persons) if len(persons) == len(tables) else None,
        described=_pooled_described(tables),
    )


def _pooled_described(tables: list[Table]) -> dict[str, Array]:
    """A column that is words in one table is words in all. Where it is lacking, it is gaps."""
    titles = {column_key(title): title for table in tables[::-1] for title in table.described}
    by_key = [{column_key(title): own for title, own in t.described.items()} for t in tables]
    pooled = {}
    for key, title in titles.items():
        pairs = zip(by_key, tables, strict=True)
        parts = [own.get(key, np.full(len(table.x), np.nan)) for own, table in pairs]
        worded = any(part.dtype.kind == "U" for part in parts)
        pooled[title] = np.concatenate(list(map(as_words, parts)) if worded else parts)
    return pooled


def _noted(table: Table) -> Table:
    for message in table.notes:
        note(message)
    return table
