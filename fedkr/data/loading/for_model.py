"""Read new rows as a saved model's data was read, and turn them into that model's features."""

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
from fedkr.storage.schema import Schema

# These options of the model carry over to new rows, whatever the new file shows.
_CARRIED_OPTIONS = ("missing", "censored", "also-read", "leave-out")


@dataclass(frozen=True)
class EncodedFeatures:
    """Encoded features are rows that have a model's features already, and need no reading.

    `x` has shape (n_rows, n_features), and is not yet scaled.
    """

    x: Array


def read_context_for_model(saved: SavedModel, user_options: Config | None = None) -> ReadContext:
    """Make the context in which new rows are read for a model.

    What counts as a gap, and what is done with one, stay as they were for the model's data, unless
    the `user_options` of this command say otherwise. Their codes of --na add to the model's.
    """
    can_fill = saved.scaling.fill is not None
    model_options = dict(saved.reading_options)
    if saved.schema.keeps_gaps:
        model_options["missing"] = "keep"
    elif can_fill:
        model_options["missing"] = "mean"
    model_settings = ReadSettings.from_config(model_options)

    carried = {
        key: value for key, value in model_settings.to_config().items() if key in _CARRIED_OPTIONS
    }
    settings = ReadSettings.from_config(carried | (user_options or {}))
    if settings.missing == "mean" and not can_fill:
        raise FedkrError(
            "This model holds no means. Fit it with --missing mean, or pass --missing drop."
        )
    if settings.keeps_gaps and not saved.schema.keeps_gaps:
        raise FedkrError("This model keeps no gaps. Fit it with --missing keep, or drop them.")

    na_codes = ",".join(filter(None, [model_settings.na, settings.na]))
    return ReadContext(replace(settings, na=na_codes), saved.schema, model_settings)


def read_model_features(saved: SavedModel, data: Any) -> Array:
    """Read an array or a table in memory as a model's features, of shape (n_rows, n_features).

    Gaps are left for the estimator to fill or refuse.
    """
    context = read_context_for_model(saved, {"missing": "drop"})
    context = replace(context, checks_summary_rows=False)
    if isinstance(data, np.ndarray | list) and np.ndim(data) < 2:
        raise FedkrError("The rows must be a table of rows × features. Reshape them.")
    table = read_in_memory(data, "The table", context)
    return encode_for_model(table, saved)


def encode_for_model(table: Table, saved: SavedModel) -> Array:
    """Turn a table into a model's features, of shape (n_rows, n_features) and not yet scaled.

    A table that was read for this model has its columns, in its order. Other units are an error,
    and a level that the model has not seen gets a note.
    """
    schema = saved.schema
    is_matched_by_name = table.columns and schema.columns
    if not is_matched_by_name and table.x.shape[1] != schema.width:
        raise FedkrError(
            f"{table.name} has {table.x.shape[1]} features, but the model has {schema.width}. "
            "Give the columns that it was fitted on."
        )
    if schema.units:
        common_units([("the model's data", schema), (table.name, table.schema())])
    for column in table.levels:
        _note_unseen_levels(table, column, schema)
    return encode_features(table, schema)


def _note_unseen_levels(table: Table, column: int, schema: Schema) -> None:
    """Note the levels in a table's column that the model's `schema` lacks, if there are any."""
    title = (table.columns or schema.column_titles)[column]
    model_keys = [level_key(model_title) for model_title in schema.column_titles]
    key = level_key(title)
    model_column = model_keys.index(key) if key in model_keys else column

    levels = table.levels[column]
    model_indices = level_indices(levels, schema.levels.get(model_column, ()), schema.exact_levels)
    if unseen := [index for index, model_index in enumerate(model_indices) if model_index < 0]:
        names = [repr(levels[index]) for index in unseen]
        n_rows = np.isin(table.x[:, column], unseen).sum()
        note(
            f"{table.name}: the model has not seen {format_list(names)} in {title!r}. "
            f"Those {n_rows:,} rows count as none of its levels."
        )
