"""Sparse rows, which skip the sheet and its steps: their columns, and what they can't do."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedkr.core.sparse import is_sparse
from fedkr.data.columns import column_order
from fedkr.data.reading import Reading, split_list
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.options import flag
from fedkr.settings import ModelSettings, Settings

_FOR_CELLS = ("label", "site", "group", "person", "categorical", "describe", "na")


def with_chosen_columns(table: Table, reading: Reading) -> Table:
    """Those of a model, or of --features and --exclude, by name or position."""
    if schema := reading.schema:
        if schema.levels:
            raise FedkrError(f"{table.name} is sparse, and the model has categories. Give a table.")
        named = schema.columns and table.columns
        wanted = schema.columns if named else tuple(map(str, schema.positions or ()))
        return _kept(table, _places(table, wanted, by_name=bool(named))) if wanted else table
    for name in (name for name in _FOR_CELLS if getattr(reading.settings, name)):
        raise FedkrError(
            f"{table.name} is sparse, and has no column for {flag(name)}. Leave that out. Labels "
            "can be the array y of an .npz file, a column of an .h5ad file's obs, or y in (x, y)."
        )
    for own in filter(None, (reading.settings, reading.wishes)):
        places = _places(table, split_list(own.features)) or range(table.x.shape[1])
        left_out = set(_places(table, split_list(own.exclude)))
        table = _kept(table, [at for at in dict.fromkeys(places) if at not in left_out])
    return table


def _places(table: Table, wanted: list[str] | tuple[str, ...], by_name: bool = False) -> list[int]:
    numbered = not (by_name and table.columns) and all(own.isdecimal() for own in wanted)
    numbers = [str(place) for place in table.schema().places]
    return column_order(wanted, numbers if numbered else table.columns or numbers, table.name)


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
        positions=None if names else tuple(np.array(schema.places)[places].tolist()),
    )


def check_sparse(table: Table, settings: ModelSettings) -> None:
    """Refuse what would make the rows dense."""
    for asked, what in _needing_dense(settings) if is_sparse(table.x) else ():
        if asked:
            raise FedkrError(
                f"{table.name} is sparse, and {what} needs dense rows. Leave that out, or make the "
                "rows dense, as by keeping their leading principal components."
            )


def _needing_dense(own: ModelSettings) -> Iterator[tuple[object, str]]:
    yield own.keeps_gaps, "--missing keep"
    yield own.site_effects, "--site-effects"
    yield own.prepares, "--prepare handwriting"
    yield len(own.shapes) > 1, "a range of --sets"
    yield own.stability, "--stability"
    yield own.profile == "on" or own.describe, "a profile"
    yield own.strategy == "mixture", "--strategy mixture"
    if isinstance(own, Settings):
        yield own.epsilon, "--epsilon"
        yield own.strategy not in ("exact", "fkm", "kfed"), f"--strategy {own.strategy_name}"
