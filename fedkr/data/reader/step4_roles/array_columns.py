"""Settle the columns and persons of an array, which is step 4 for a file with no sheet.

A dense array goes through a sheet after all if `needs_column_choice` says so. Sparse rows never
do, so they can only have columns left out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedkr.data.names import column_key, require_columns, split_option_list
from fedkr.data.persons import person_keys
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.options import flag_name
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema

# The options that read a column's cells, which sparse rows don't have.
_OPTIONS_NEEDING_CELLS = ("label", "site", "group", "person", "categorical", "describe", "na")

# What files of arrays call their groups.
_GROUP_ARRAY_NAMES = ("writer", "writer_id", "user", "users")


def resolve_array_persons(table: Table, context: ReadContext) -> tuple[Table, ReadContext]:
    """Apply --person to a file that keeps its persons beside its columns.

    If the table then has persons, the context that is returned no longer asks for their column.
    """
    name = context.settings.person
    if not name:
        return table, context

    key = column_key(name)
    is_column = key in map(column_key, table.columns or ())
    names_groups = key in map(column_key, _GROUP_ARRAY_NAMES) and not is_column
    groups = table.groups if table.site is None else table.writers
    if table.persons is None and groups is not None and names_groups:
        row_numbers = np.arange(len(groups)) + 1
        table = replace(table, persons=person_keys(groups, table.name, name, row_numbers))

    if table.persons is not None:
        settings = replace(context.settings, person=None)
        return table, replace(context, settings=settings)
    if table.site is not None:
        raise FedkrError(f"{table.name} has no persons. Give --person to `fedkr partition` too.")
    return table, context


def needs_column_choice(table: Table, context: ReadContext) -> bool:
    """Say whether an option or a model needs a dense array's columns one by one."""
    if context.options_name_columns:
        return True

    schema = context.model_schema
    if schema is None:
        return False
    if schema.width != table.x.shape[1] or schema.positions or schema.levels:
        return True
    return table.columns not in (None, schema.columns)


def select_sparse_columns(table: Table, context: ReadContext) -> Table:
    """Keep the columns of a model, or those of --features and --exclude, by name or position."""
    if context.model_schema:
        return _select_model_columns(table, context.model_schema)

    for option in _OPTIONS_NEEDING_CELLS:
        if getattr(context.settings, option):
            raise FedkrError(
                f"{table.name} is sparse, and has no column for {flag_name(option)}. Leave that "
                "out. Labels can be the array y of an .npz file, a column of an .h5ad file's obs, "
                "or y in (x, y)."
            )

    table = _select_by_options(table, context.settings)
    if context.run_settings:
        table = _select_by_options(table, context.run_settings)
    return table


def _select_model_columns(table: Table, schema: Schema) -> Table:
    if schema.levels:
        raise FedkrError(f"{table.name} is sparse, and the model has categories. Give a table.")

    if schema.columns and table.columns:
        return _keep_columns(table, require_columns(schema.columns, table.columns, table.name))
    if schema.positions:
        positions = [str(position) for position in schema.positions]
        return _keep_columns(table, _column_indices(table, positions))
    return table


def _select_by_options(table: Table, settings: ReadSettings) -> Table:
    """Keep the columns of --features, or else all, without those of --exclude."""
    named = _column_indices(table, split_option_list(settings.features))
    excluded = set(_column_indices(table, split_option_list(settings.exclude)))
    candidates = dict.fromkeys(named or range(table.x.shape[1]))
    return _keep_columns(table, [index for index in candidates if index not in excluded])


def _column_indices(table: Table, wanted: Sequence[str]) -> list[int]:
    """Find columns by their positions in the file if all are numbers, and otherwise by name."""
    if table.columns and not all(name.isdecimal() for name in wanted):
        return require_columns(wanted, table.columns, table.name)

    positions = [str(position) for position in table.schema().column_positions]
    return require_columns(wanted, positions, table.name)


def _keep_columns(table: Table, indices: list[int]) -> Table:
    """Keep these columns, with their names, or else with their positions in the file."""
    if indices == list(range(table.x.shape[1])):
        return table
    if not indices:
        raise FedkrError(f"{table.name} has no feature columns left. Leave out fewer.")

    x = table.x[:, np.array(indices)]
    if table.columns:
        names = tuple(table.columns[index] for index in indices)
        return replace(table, x=x, columns=names, positions=None)

    positions = np.array(table.schema().column_positions)[indices]
    return replace(table, x=x, positions=tuple(positions.tolist()))
