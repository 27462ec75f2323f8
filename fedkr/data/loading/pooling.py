"""Join several sites' tables into one, on the columns and levels that a run would agree on."""

from pathlib import Path

import numpy as np

from fedkr.core.model import Array
from fedkr.core.sparse_matrix import is_sparse, stack_rows
from fedkr.data.features.encoding import align_columns
from fedkr.data.names import column_key, numbers_as_levels
from fedkr.data.sites.agreement import agree_on_schema, warn_about_levels
from fedkr.data.table import Table
from fedkr.limits import check_table_size


def pool_tables(tables: list[Table], name: str, missing: str) -> Table:
    """Stack the tables' rows in one table of that `name`. `missing` is the value of --missing.

    Tables without rows are left out. Labels, writers and persons are kept only if all the rest
    have them. The rows of a table without groups become one group, named after it.
    """
    tables = [table for table in tables if len(table.x)] or tables[:1]
    site_schemas = [(table.name, table.schema()) for table in tables]
    schema = agree_on_schema(site_schemas, missing)
    warn_about_levels(schema, site_schemas)
    _check_pooled_size(tables, name, schema.width)

    labels = [table.y.astype(str) for table in tables if table.y is not None]
    groups = [_groups_as_text(table) for table in tables]
    writers = [table.writers.astype(str) for table in tables if table.writers is not None]
    persons = [table.persons for table in tables if table.persons is not None]
    return Table(
        name,
        stack_rows([align_columns(table, schema) for table in tables]),
        y=np.concatenate(labels) if len(labels) == len(tables) else None,
        groups=np.concatenate(groups),
        columns=schema.columns,
        positions=schema.positions,
        levels=schema.levels,
        exact_levels=schema.exact_levels,
        grouped_by_site=tables[0].grouped_by_site,
        writers=np.concatenate(writers) if len(writers) == len(tables) else None,
        persons=np.concatenate(persons) if len(persons) == len(tables) else None,
        described=_pool_described_columns(tables),
    )


def _check_pooled_size(tables: list[Table], name: str, n_columns: int) -> None:
    if any(is_sparse(table.x) for table in tables):
        # The bytes of sparse rows don't follow from their shape.
        itemsize = 0
    else:
        itemsize = max(table.x.itemsize for table in tables)
    n_rows = sum(len(table.x) for table in tables)
    check_table_size(name, n_rows, n_columns, itemsize)


def _groups_as_text(table: Table) -> Array:
    """Return each row's group, which is the table's file name if it has no groups."""
    if table.groups is None:
        return np.full(len(table.x), Path(table.name).name)
    return table.groups.astype(str)


def _pool_described_columns(tables: list[Table]) -> dict[str, Array]:
    """Pool the columns of --describe, each under the first table's spelling of its title.

    A column that is words in one table is words in all. Where it is lacking, it is gaps.
    """
    titles = {column_key(title): title for table in reversed(tables) for title in table.described}
    columns_by_table = [
        {column_key(title): column for title, column in table.described.items()} for table in tables
    ]

    pooled = {}
    for key, title in titles.items():
        parts = [
            columns.get(key, np.full(len(table.x), np.nan))
            for table, columns in zip(tables, columns_by_table, strict=True)
        ]
        if any(part.dtype.kind == "U" for part in parts):
            parts = [numbers_as_levels(part) for part in parts]
        pooled[title] = np.concatenate(parts)
    return pooled
