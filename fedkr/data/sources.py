"""From what a user calls the data (a name, a file or a folder) to tables."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fedkr.data import named
from fedkr.data.columns import agree_on_columns, column_order
from fedkr.data.partition import split
from fedkr.data.readers import SUFFIXES, as_table, keep_writers, read_file, with_column_options
from fedkr.data.table import Table, natural_order
from fedkr.errors import FedkrError, listing, note
from fedkr.limits import check_table_size
from fedkr.settings import NAMED_DATA, DataSettings, PartitionSettings


def load_table(settings: DataSettings) -> Table:
    """All the rows, pooled."""
    if settings.data == "digits":
        return as_table(with_column_options(named.digits(), settings), settings)
    path = data_path(settings.data)
    if not path.is_dir():
        return _noted(read_file(path, settings))
    whole = replace(settings, writers=None)
    tables = [_noted(read_file(file, whole)) for file in site_files(path)]
    return keep_writers(pool(tables, str(path)), settings.writers)


def data_path(data: str) -> Path:
    return named.femnist_file() if data == "femnist" else Path(data).expanduser()


def load_sites(settings: PartitionSettings) -> list[Table]:
    """One table for each client."""
    files = client_files(settings)
    if files is None:
        return split(load_table(settings), settings)
    tables = [read_file(file, settings) for file in files]
    return [
        replace(t, name=t.site or site_name(f, files)) for t, f in zip(tables, files, strict=True)
    ]


def client_files(settings: PartitionSettings) -> list[Path] | None:
    """One file for each client, or None where the data is one table that has to be split."""
    path, anew = Path(settings.data).expanduser(), settings.partition != "auto" or settings.site
    if settings.data in NAMED_DATA or not path.is_dir() or anew:
        return None
    files = site_files(path)
    if all(file.suffix.lower() == ".json" for file in files):
        return None  # LEAF's files each hold many writers, and are no sites
    if settings.clients not in (None, len(files)):
        raise FedkrError(
            f"--clients is {settings.clients}, but {path} has {len(files)} files, one a client. "
            "Leave out --clients, or pool and split them anew with --partition iid."
        )
    return files


def site_files(folder: Path) -> list[Path]:
    # Hidden files and the lock files of open spreadsheets are nobody's data.
    visible = [p for p in folder.iterdir() if not p.name.startswith((".", "~$"))]
    files = [p for p in visible if p.is_file() and p.suffix.lower() in SUFFIXES]
    files = [p for p in files if p.stem.lower() not in ("readme", "license")]
    if not files:
        raise FedkrError(f"{folder} holds no data file. fedkr reads {', '.join(SUFFIXES)}.")
    if others := sorted(p.name for p in visible if p not in files):
        note(f"Not read as data in {folder}: {listing(others)}.")
    return sorted(files, key=lambda file: natural_order(file.name))


def site_name(file: Path, files: list[Path]) -> str:
    return file.name if sum(other.stem == file.stem for other in files) > 1 else file.stem


def pool(tables: list[Table], name: str) -> Table:
    tables = [table for table in tables if len(table.x)] or tables[:1]
    columns = agree_on_columns([(t.name, t.x.shape[1], t.columns) for t in tables])
    itemsize = max(table.x.itemsize for table in tables)
    check_table_size(name, sum(len(t.x) for t in tables), tables[0].x.shape[1], itemsize)
    labels = [table.y.astype(str) for table in tables if table.y is not None]
    groups = [
        np.full(len(t.x), Path(t.name).name) if t.groups is None else t.groups for t in tables
    ]
    return Table(
        name,
        np.concatenate([in_order(table, columns) for table in tables]),
        np.concatenate(labels) if len(labels) == len(tables) else None,
        np.concatenate([part.astype(str) for part in groups]),
        columns,
        grouped_by_site=tables[0].grouped_by_site,
    )


def in_order(table: Table, columns: tuple[str, ...] | None) -> np.ndarray:
    """The table's rows, with its columns in the agreed order."""
    if columns is None or table.columns is None or columns == table.columns:
        return table.x
    return table.x[:, column_order(columns, table.columns, table.name)]


def _noted(table: Table) -> Table:
    for message in table.notes:
        note(message)
    return table
