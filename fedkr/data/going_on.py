"""Going on from a model with --init: new rows take its columns, its levels and its scaling."""

from collections.abc import Callable
from dataclasses import replace

from fedkr.core.scaling import Scaling
from fedkr.data.agreement import check_columns, order
from fedkr.data.columns import level_numbers
from fedkr.errors import FedkrError, listing, note
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema


def first_model(path: str) -> SavedModel:
    saved = SavedModel.load(path)
    if saved.network:
        raise FedkrError(f"{path} is a deep model, from which --init can't go on. Leave that out.")
    return saved


def conformed(found: Schema, wanted: Schema, has_levels: bool) -> Schema:
    """The model's columns and levels, with the counts that were `found` for those.

    Under masks the columns are known before the levels, and then it `has_levels` only later.
    """
    if found.preparation != wanted.preparation:
        raise FedkrError("The model of --init was fitted with another --prepare. Give the same.")
    columns = replace(wanted, levels={}, counts={}, gaps=found.gaps)
    if found.width > wanted.width or (found.columns is None) != (wanted.columns is None):
        theirs, its = (
            listing(own.titles) if own.columns else f"{own.width} unnamed"
            for own in (found, wanted)
        )
        raise FedkrError(
            f"The data has the columns {theirs}, and the model of --init {its}. Choose the "
            "model's with --features."
        )
    check_columns("data", found, "the model of --init", columns)
    places, counts = order(found, columns, "The data"), {}
    if not has_levels:
        return columns
    for at, place in enumerate(places):
        if place >= 0 and (place in found.levels) != (at in wanted.levels):
            raise FedkrError(
                f"The data and the model of --init disagree on whether {wanted.titles[at]!r} is "
                "--categorical. Read it as the model did."
            )
    for at, levels in wanted.levels.items():
        own, rows = found.levels.get(places[at], ()), [0] * len(levels)
        numbers = level_numbers(own, levels, wanted.exact_levels)
        for number, count in zip(numbers, found.counts.get(places[at], ()), strict=False):
            rows[number] += count if number >= 0 else 0
        if new := [repr(level) for level, number in zip(own, numbers, strict=True) if number < 0]:
            note(
                f"The model of --init has not seen {listing(new)} in {wanted.titles[at]!r}. Those "
                "rows count as none of its levels."
            )
        counts[at] = tuple(rows)
    return replace(columns, levels=wanted.levels, counts=counts)


def kept_scaling(first: SavedModel | None, new: Callable[[], Scaling]) -> Scaling:
    """That of the `first` model if there is one, with the `new` means for gaps if it has none."""
    if first is None:
        return new()
    own = first.scaling
    return own if own.fill is not None else replace(own, fill=new().fill)
