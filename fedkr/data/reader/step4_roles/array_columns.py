"""Sparse rows, which skip the sheet and its steps: their columns, and what they can't do."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fedkr.data.names import column_key, require_columns, split_option_list
from fedkr.data.persons import person_keys
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.options import flag_name

if TYPE_CHECKING:
    pass


_FOR_CELLS = ("label", "site", "group", "person", "categorical", "describe", "na")


def select_sparse_columns(table: Table, reading: ReadContext) -> Table:
    """Those of a model, or of --features and --exclude, by name or position."""
    if schema := reading.model_schema:
        if schema.levels:
            raise FedkrError(f"{table.name} is sparse, and the model has categories. Give a table.")
        named = schema.columns and table.columns
        wanted = schema.columns if named else tuple(map(str, schema.positions or ()))
        return _kept(table, _places(table, wanted, by_name=bool(named))) if wanted else table
    for name in (name for name in _FOR_CELLS if getattr(reading.settings, name)):
        raise FedkrError(
            f"{table.name} is sparse, and has no column for {flag_name(name)}. Leave that out. Labels "
            "can be the array y of an .npz file, a column of an .h5ad file's obs, or y in (x, y)."
        )
    for own in filter(None, (reading.settings, reading.run_settings)):
        places = _places(table, split_option_list(own.features)) or range(table.x.shape[1])
        left_out = set(_places(table, split_option_list(own.exclude)))
        table = _kept(table, [at for at in dict.fromkeys(places) if at not in left_out])
    return table


def _places(table: Table, wanted: list[str] | tuple[str, ...], by_name: bool = False) -> list[int]:
    numbered = not (by_name and table.columns) and all(own.isdecimal() for own in wanted)
    numbers = [str(place) for place in table.schema().column_positions]
    return require_columns(wanted, numbers if numbered else table.columns or numbers, table.name)


def _kept(table: Table, places: list[int]) -> Table:
    if places == list(range(table.x.shape[1])):
        return table
    if not places:
        raise FedkrError(f"{table.name} has no feature columns left. Leave out fewer.")
    schema, names = table.schema(), table.columns
    return replace(
        table,
        x=table.x[:, np.array(places)],
        columns=names and tuple(names[at] for at in places),
        positions=None if names else tuple(np.array(schema.column_positions)[places].tolist()),
    )


_OF_A_FORMAT = ("writer", "writer_id", "user", "users")  # what files of arrays call their groups


def resolve_array_persons(table: Table, reading: ReadContext) -> tuple[Table, ReadContext]:
    """For a file that keeps its persons beside its columns. The reading then has none to find."""
    if not (name := reading.settings.person):
        return table, reading
    key, ids = column_key(name), table.groups if table.site is None else table.writers
    is_column = key in map(column_key, table.columns or ())
    if (
        table.persons is None
        and ids is not None
        and key in map(column_key, _OF_A_FORMAT)
        and not is_column
    ):
        table = replace(table, persons=person_keys(ids, table.name, name, np.arange(len(ids)) + 1))
    if table.persons is not None:
        return table, replace(reading, settings=replace(reading.settings, person=None))
    if table.site is not None:
        raise FedkrError(f"{table.name} has no persons. Give --person to `fedkr partition` too.")
    return table, reading


def needs_column_choice(table: Table, reading: ReadContext) -> bool:
    schema = reading.model_schema
    if reading.options_name_columns:
        return True
    if schema is None:
        return False
    plain = schema.width == table.x.shape[1] and not schema.positions and not schema.levels
    return not plain or table.columns not in (None, schema.columns)
