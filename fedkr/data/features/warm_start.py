"""Give new rows the columns, the levels and the scaling of the model that `--init` names."""

from collections.abc import Callable
from dataclasses import replace

from fedkr.core.scaling import Scaling
from fedkr.data.names import level_indices
from fedkr.data.sites.agreement import check_site_columns, site_column_indices
from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema


def load_warm_start_model(path: str) -> SavedModel:
    """Load the model of --init, and refuse a deep one."""
    saved = SavedModel.load(path)
    if saved.network_weights:
        raise FedkrError(f"{path} is a deep model, from which --init can't go on. Leave that out.")
    return saved


def conform_schema(data_schema: Schema, model_schema: Schema, has_levels: bool) -> Schema:
    """Return a schema with the model's columns and levels, and the data's counts of those levels.

    Under masks the columns are known before the levels. Until the data's schema `has_levels`, the
    result has none either. Raise FedkrError if the data does not suit the model.
    """
    if data_schema.preparation != model_schema.preparation:
        raise FedkrError("The model of --init was fitted with another --prepare. Give the same.")
    without_levels = replace(
        model_schema, levels={}, level_counts={}, keeps_gaps=data_schema.keeps_gaps
    )

    only_one_has_names = (data_schema.columns is None) != (model_schema.columns is None)
    if data_schema.width > model_schema.width or only_one_has_names:
        raise FedkrError(
            f"The data has the columns {_format_columns(data_schema)}, and the model of --init "
            f"{_format_columns(model_schema)}. Choose the model's with --features."
        )
    check_site_columns("data", data_schema, "the model of --init", without_levels)
    data_columns = site_column_indices(data_schema, without_levels, "The data")
    if not has_levels:
        return without_levels

    _check_same_categorical_columns(data_schema, model_schema, data_columns)
    level_counts = {
        column: _count_model_levels(data_schema, data_columns[column], model_schema, column)
        for column in model_schema.levels
    }
    return replace(without_levels, levels=model_schema.levels, level_counts=level_counts)


def warm_start_scaling(
    init_model: SavedModel | None, make_scaling: Callable[[], Scaling]
) -> Scaling:
    """Return the scaling of the model of --init, or a new one if there is no such model.

    If the model has no means for gaps, it takes any from the new scaling. That is made only where
    it is needed.
    """
    if init_model is None:
        return make_scaling()
    scaling = init_model.scaling
    if scaling.fill is not None:
        return scaling
    return replace(scaling, fill=make_scaling().fill)


def _format_columns(schema: Schema) -> str:
    return format_list(schema.column_titles) if schema.columns else f"{schema.width} unnamed"


def _check_same_categorical_columns(
    data_schema: Schema, model_schema: Schema, data_columns: list[int]
) -> None:
    """Refuse a column that is a category in only one of the two schemas.

    `data_columns` gives each of the model's columns its index in the data, or -1 if it is lacking.
    """
    for model_column, data_column in enumerate(data_columns):
        is_categorical_in_data = data_column in data_schema.levels
        is_categorical_in_model = model_column in model_schema.levels
        if data_column >= 0 and is_categorical_in_data != is_categorical_in_model:
            title = model_schema.column_titles[model_column]
            raise FedkrError(
                f"The data and the model of --init disagree on whether {title!r} is "
                "--categorical. Read it as the model did."
            )


def _count_model_levels(
    data_schema: Schema, data_column: int, model_schema: Schema, model_column: int
) -> tuple[int, ...]:
    """Count the data's rows at each of the model's levels of a column, and note any new level."""
    data_levels = data_schema.levels.get(data_column, ())
    data_counts = data_schema.level_counts.get(data_column, ())
    model_levels = model_schema.levels[model_column]
    model_indices = level_indices(data_levels, model_levels, model_schema.exact_levels)

    counts = [0] * len(model_levels)
    for index, n_rows in zip(model_indices, data_counts, strict=False):
        if index >= 0:
            counts[index] += n_rows

    unseen = [
        repr(level) for level, index in zip(data_levels, model_indices, strict=True) if index < 0
    ]
    if unseen:
        title = model_schema.column_titles[model_column]
        note(
            f"The model of --init has not seen {format_list(unseen)} in {title!r}. Those "
            "rows count as none of its levels."
        )
    return tuple(counts)
