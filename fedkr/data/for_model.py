"""Reading new rows as a saved model's own data was read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.agreement import common_units
from fedkr.data.columns import level_key, level_numbers
from fedkr.data.encoding import encoded
from fedkr.data.readers import read_memory
from fedkr.data.reading import Reading
from fedkr.data.table import Table
from fedkr.errors import FedkrError, listing, note
from fedkr.options import Config
from fedkr.settings import ReadSettings
from fedkr.storage.model_file import SavedModel

_CARRIED = ("missing", "censored", "also-read", "leave-out")  # whatever the new file shows


@dataclass(frozen=True)
class Features:
    """Rows that have a model's features already, and need no reading."""

    x: Array


def reading_for(saved: SavedModel, given: Config | None = None) -> Reading:
    """`given` are the user's options now. What is missing stays as it was, unless they say."""
    can_fill = saved.scaling.fill is not None
    rule = {"missing": "keep"} if saved.schema.gaps else {"missing": "mean"} if can_fill else {}
    hints = ReadSettings.from_config(saved.reading | rule)
    carried = {key: value for key, value in hints.to_config().items() if key in _CARRIED}
    settings = ReadSettings.from_config(carried | (given or {}))
    if settings.missing == "mean" and not can_fill:
        raise FedkrError(
            "This model holds no means. Fit it with --missing mean, or pass --missing drop."
        )
    if settings.keeps_gaps and not saved.schema.gaps:
        raise FedkrError("This model keeps no gaps. Fit it with --missing keep, or drop them.")
    codes = ",".join(filter(None, [hints.na, settings.na]))
    return Reading(replace(settings, na=codes), saved.schema, hints)


def features_for(saved: SavedModel, data: Any) -> Array:
    """From an array or a table in memory. Gaps are left for the estimator to fill or refuse."""
    reading = replace(reading_for(saved, {"missing": "drop"}), minds_totals=False)
    if isinstance(data, np.ndarray | list) and np.ndim(data) < 2:
        raise FedkrError("The rows must be a table of rows × features. Reshape them.")
    return to_features(read_memory(data, "The table", reading), saved)


def to_features(table: Table, saved: SavedModel) -> Array:
    """A table that was read for this model has its columns, in its order."""
    schema = saved.schema
    if not (table.columns and schema.columns) and table.x.shape[1] != schema.width:
        raise FedkrError(
            f"{table.name} has {table.x.shape[1]} features, but the model has {schema.width}. "
            "Give the columns that it was fitted on."
        )
    if schema.units:
        common_units([("the model's data", schema), (table.name, table.schema())])
    for at, levels in table.levels.items():
        title = (table.columns or schema.titles)[at]
        own = next((n for n, t in enumerate(schema.titles) if level_key(t) == level_key(title)), at)
        numbers = level_numbers(levels, schema.levels.get(own, ()), schema.exact_levels)
        if unseen := [n for n, number in enumerate(numbers) if number < 0]:
            words, rows = [repr(levels[n]) for n in unseen], np.isin(table.x[:, at], unseen).sum()
            note(
                f"{table.name}: the model has not seen {listing(words)} in {title!r}. "
                f"Those {rows:,} rows count as none of its levels."
            )
    return encoded(table, schema)
