"""--bounds: each column's range or levels, which the user states since the data must not."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.cell_syntax import PLAIN_NUMBER
from fedkr.data.names import are_distinct_levels, column_key
from fedkr.errors import FedkrError, format_list
from fedkr.limits import MAX_LEVELS, MAX_MAGNITUDE
from fedkr.storage.schema import Schema

FORM = "Give LOW:HIGH, such as 0:255, or a table with the columns column, low, high and levels."
_NUMBER = rf"\s*({PLAIN_NUMBER})\s*"


@dataclass(frozen=True)
class ColumnBounds:
    source: str
    ranges: dict[str | None, tuple[float, float]]  # by column; None stands for every column
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by column

    def with_levels(self, schema: Schema, categorical: set[int]) -> Schema:
        """The columns, with the declared levels for those that are `categorical`."""
        levels = {at: self.levels.get(self._key(schema, at), ()) for at in sorted(categorical)}
        if lacking := [repr(schema.column_titles[at]) for at in levels if not levels[at]]:
            raise undeclared_levels_error(format_list(lacking))
        for at in (
            at for at, own in levels.items() if not are_distinct_levels(own, schema.exact_levels)
        ):
            raise FedkrError(
                f"{self.source} has a level of {schema.column_titles[at]!r} twice. Keep one."
            )
        return replace(schema, levels=levels, level_counts={})

    def feature_ranges(self, schema: Schema) -> Array:
        """Each feature's low and high. A column without a name goes by its position."""
        if (
            schema.handwriting or schema.has_unit_rows
        ):  # its features lie here, whatever the columns do
            return np.outer([-float(schema.has_unit_rows), 1.0], np.ones(schema.features))
        found = [
            (0.0, 1.0)
            if at in schema.levels
            else self.ranges.get(None) or self.ranges.get(self._key(schema, at))
            for at in range(schema.width)
        ]
        if lacking := [
            repr(t) for t, own in zip(schema.column_titles, found, strict=True) if not own
        ]:
            raise FedkrError(
                f"{self.source} has no bounds for {format_list(lacking)}. Add a row each, with a low "
                "and a high; or name a column of levels in --categorical."
            )
        return np.array(found).T[:, schema.feature_columns]

    def for_column(self, title: str) -> tuple[tuple[str, ...], tuple[float, ...]]:
        """The levels and the range that a table gives for that column; each may be empty."""
        return self.levels.get(key := column_key(title), ()), self.ranges.get(key, ())

    def matches(self, schema: Schema, given: Array | None) -> bool:
        """Whether those columns have these levels, and `given` holds these bounds for them."""
        try:
            same = self.with_levels(schema, set(schema.levels)).levels == schema.levels
            return same and given is not None and np.array_equal(self.feature_ranges(schema), given)
        except FedkrError:
            return False

    def to_list(self) -> list[list[Any]]:
        """For JSON: each column, or None for all, with its low and its high, or its levels."""
        ranges: list[list[Any]] = [[column, *ends] for column, ends in self.ranges.items()]
        return ranges + [[column, list(levels)] for column, levels in self.levels.items()]

    @classmethod
    def from_list(cls, source: str, listed: list[list[Any]]) -> "ColumnBounds":
        ranges = {own[0]: checked_range(source, *own[1:]) for own in listed if len(own) != 2}
        levels = {own[0]: checked_levels(source, own[1]) for own in listed if len(own) == 2}
        return cls(source, ranges, levels)

    def _key(self, schema: Schema, at: int) -> str:
        key = column_key(schema.column_titles[at])
        return (
            key
            if schema.columns or key in (*self.ranges, *self.levels)
            else str(schema.column_positions[at])
        )


def undeclared_levels_error(columns: str) -> FedkrError:
    return FedkrError(
        f"Under --epsilon the levels of {columns} must be declared, since a level's name may come "
        "from one row. Give --bounds a table with a column levels, such as East|West. "
        "`fedkr inspect --write-bounds` writes one to fill in."
    )


def is_range(text: str) -> bool:
    return bool(re.fullmatch(f"{_NUMBER}:{_NUMBER}", text.replace("−", "-")))


def checked_range(where: str, low: float, high: float) -> tuple[float, float]:
    if not (-MAX_MAGNITUDE <= low < high <= MAX_MAGNITUDE and math.isfinite(1e100 / (high - low))):
        raise FedkrError(
            f"{where} goes from {low:g} to {high:g}. Give a low that is under the high, "
            f"both within ±{MAX_MAGNITUDE:g}."
        )
    return float(low), float(high)


def checked_levels(where: str, levels: list[str]) -> tuple[str, ...]:
    """As the reader has a cell: without spaces around it, and with 3 for 3.0."""
    names = tuple(re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", own.strip()) for own in levels)
    if not (0 < len(names) <= MAX_LEVELS and all(own and own.isprintable() for own in names)):
        raise FedkrError(f"{where} needs 1 to {MAX_LEVELS} levels, none blank, as in East|West.")
    return names


def read_bounds(text: str) -> ColumnBounds:
    if is_range(text):
        low, high = map(float, text.replace("−", "-").split(":"))
        return ColumnBounds("--bounds", {None: checked_range("--bounds", low, high)})
    if not (path := Path(text).expanduser()).is_file():
        raise FedkrError(f"--bounds is {text!r}, which is no range and no file. {FORM}")
    from fedkr.data.sites.bounds_file import (
        read_bounds_file,  # a server needs the readers for nothing else
    )

    ranges: dict[str | None, tuple[float, float]] = {}
    levels: dict[str, tuple[str, ...]] = {}
    for name, low, high, names in read_bounds_file(path, FORM):
        where, key = f"{path}, column {name!r},", column_key(name)
        if key in ranges or key in levels:
            raise FedkrError(f"{path} has the column {name!r} twice. Keep one row for it.")
        if names:
            levels[key] = checked_levels(where, names.split("|"))
        elif math.isnan(low) != math.isnan(high):
            raise FedkrError(f"{where} can't be read: it has a low or a high alone. Give both.")
        elif not math.isnan(low):  # a row that is left blank declares nothing
            ranges[key] = checked_range(where, low, high)
    if not (ranges or levels):
        raise FedkrError(f"{path} is not filled in. Give each column a low and a high, or levels.")
    return ColumnBounds(str(path), ranges, levels)
