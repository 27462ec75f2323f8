"""Going on from a model with --init: new rows take its columns, its levels and its scaling."""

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
    saved = SavedModel.load(path)
    if saved.network_weights:
        raise FedkrError(f"{path} is a deep model, from which --init can't go on. Leave that out.")
    return saved


def conform_schema(found: Schema, wanted: Schema, has_levels: bool) -> Schema:
    """The model's columns and levels, with the counts that were `found` for those.

    Under masks the columns are known before the levels, and then it `has_levels` only later.
    """
    if found.preparation != wanted.preparation:
        raise FedkrError("The model of --init was fitted with another --prepare. Give the same.")
    columns = replace(wanted, levels={}, level_counts={}, keeps_gaps=found.keeps_gaps)
    if found.width > wanted.width or (found.columns is None) != (wanted.columns is None):
        theirs, its = (
            format_list(own.column_titles) if own.columns else f"{own.width} unnamed"
            for own in (found, wanted)
        )
        raise FedkrError(
            f"The data has the columns {theirs}, and the model of --init {its}. Choose the "
            "model's with --features."
        )
    check_site_columns("data", found, "the model of --init", columns)
    places, counts = site_column_indices(found, columns, "The data"), {}
    if not has_levels:
        return columns
    for at, place in enumerate(places):
        if place >= 0 and (place in found.levels) != (at in wanted.levels):
            raise FedkrError(
                f"The data and the model of --init disagree on whether {wanted.column_titles[at]!r} is "
                "--categorical. Read it as the model did."
            )
    for at, levels in wanted.levels.items():
        own, rows = found.levels.get(places[at], ()), [0] * len(levels)
        numbers = level_indices(own, levels, wanted.exact_levels)
        for number, count in zip(numbers, found.level_counts.get(places[at], ()), strict=False):
            rows[number] += count if number >= 0 else 0
        if new := [repr(level) for level, number in zip(own, numbers, strict=True) if number < 0]:
            note(
                f"The model of --init has not seen {format_list(new)} in {wanted.column_titles[at]!r}. Those "
                "rows count as none of its levels."
            )
        counts[at] = tuple(rows)
    return replace(columns, levels=wanted.levels, level_counts=counts)


def warm_start_scaling(first: SavedModel | None, new: Callable[[], Scaling]) -> Scaling:
    """That of the `first` model if there is one, with the `new` means for gaps if it has none."""
    if first is None:
        return new()
    own = first.scaling
    return own if own.fill is not None else replace(own, fill=new().fill)
