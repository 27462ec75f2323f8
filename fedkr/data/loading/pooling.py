"""TODO37"""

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
    tables = [table for table in tables if len(table.x)] or tables[:1]
    schema = agree_on_schema(sites := [(table.name, table.schema()) for table in tables], missing)
    warn_about_levels(schema, sites)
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
        stack_rows([align_columns(table, schema) for table in tables]),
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
        pooled[title] = np.concatenate(list(map(numbers_as_levels, parts)) if worded else parts)
    return pooled
