"""Reading new rows as a saved model's own data was read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.features.encoding import encode_features
from fedkr.data.names import level_indices, level_key
from fedkr.data.reader.driver import read_in_memory
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.sites.agreement import common_units
from fedkr.data.table import Table
from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.options import Config
from fedkr.settings import ReadSettings
from fedkr.storage.model_file import SavedModel

_CARRIED = ("missing", "censored", "also-read", "leave-out")  # whatever the new file shows


@dataclass(frozen=True)
class EncodedFeatures:
    """Rows that have a model's features already, and need no reading."""

    x: Array


def read_context_for_model(saved: SavedModel, given: Config | None = None) -> ReadContext:
    """`given` are the user's options now. What is missing stays as it was, unless they say."""
    can_fill = saved.scaling.fill is not None
    rule = (
        {"missing": "keep"} if saved.schema.keeps_gaps else {"missing": "mean"} if can_fill else {}
    )
    hints = ReadSettings.from_config(saved.reading_options | rule)
    carried = {key: value for key, value in hints.to_config().items() if key in _CARRIED}
    settings = ReadSettings.from_config(carried | (given or {}))
    if settings.missing == "mean" and not can_fill:
        raise FedkrError(
            "This model holds no means. Fit it with --missing mean, or pass --missing drop."
        )
    if settings.keeps_gaps and not saved.schema.keeps_gaps:
        raise FedkrError("This model keeps no gaps. Fit it with --missing keep, or drop them.")
    codes = ",".join(filter(None, [hints.na, settings.na]))
    return ReadContext(replace(settings, na=codes), saved.schema, hints)


def read_model_features(saved: SavedModel, data: Any) -> Array:
    """From an array or a table in memory. Gaps are left for the estimator to fill or refuse."""
    reading = replace(read_context_for_model(saved, {"missing": "drop"}), checks_summary_rows=False)
    if isinstance(data, np.ndarray | list) and np.ndim(data) < 2:
        raise FedkrError("The rows must be a table of rows × features. Reshape them.")
    return encode_for_model(read_in_memory(data, "The table", reading), saved)


def encode_for_model(table: Table, saved: SavedModel) -> Array:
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
        title = (table.columns or schema.column_titles)[at]
        own = next(
            (n for n, t in enumerate(schema.column_titles) if level_key(t) == level_key(title)), at
        )
        numbers = level_indices(levels, schema.levels.get(own, ()), schema.exact_levels)
        if unseen := [n for n, number in enumerate(numbers) if number < 0]:
            words, rows = [repr(levels[n]) for n in unseen], np.isin(table.x[:, at], unseen).sum()
            note(
                f"{table.name}: the model has not seen {format_list(words)} in {title!r}. "
                f"Those {rows:,} rows count as none of its levels."
            )
    return encode_features(table, schema)
