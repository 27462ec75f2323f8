"""Hold --bounds: each column's range or levels, which the user states since the data must not."""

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

_FORMAT_HINT = (
    "Give LOW:HIGH, such as 0:255, or a table with the columns column, low, high and levels."
)
_PADDED_NUMBER = rf"\s*({PLAIN_NUMBER})\s*"


@dataclass(frozen=True)
class ColumnBounds:
    """Column bounds are the levels and the ranges, in the data's units, that a user declares."""

    source: str  # what messages call them: their file, or the option
    ranges: dict[str | None, tuple[float, float]]  # by `column_key`; None stands for every column
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by `column_key`

    def with_levels(self, schema: Schema, categorical: set[int]) -> Schema:
        """Return the schema with the declared levels for the columns that are `categorical`."""
        levels = {
            column: self.levels.get(self._key(schema, column), ()) for column in sorted(categorical)
        }
        if lacking := [
            repr(schema.column_titles[column]) for column in levels if not levels[column]
        ]:
            raise undeclared_levels_error(format_list(lacking))

        for column, names in levels.items():
            if not are_distinct_levels(names, schema.exact_levels):
                title = schema.column_titles[column]
                raise FedkrError(f"{self.source} has a level of {title!r} twice. Keep one.")
        return replace(schema, levels=levels, level_counts={})

    def feature_ranges(self, schema: Schema) -> Array:
        """Return each feature's low and high, with shape (2, n_features)."""
        if schema.handwriting or schema.has_unit_rows:
            # The features of these lie here, whatever the columns do.
            low = -1.0 if schema.has_unit_rows else -0.0  # equals 0, but is sent with its sign
            return np.outer([low, 1.0], np.ones(schema.n_features))

        ranges = [self._column_range(schema, column) for column in range(schema.width)]
        lacking = [
            repr(title)
            for title, value_range in zip(schema.column_titles, ranges, strict=True)
            if not value_range
        ]
        if lacking:
            raise FedkrError(
                f"{self.source} has no bounds for {format_list(lacking)}. Add a row each, with a "
                "low and a high; or name a column of levels in --categorical."
            )
        return np.array(ranges).T[:, schema.feature_columns]

    def for_column(self, title: str) -> tuple[tuple[str, ...], tuple[float, ...]]:
        """Return the levels and the range that a table gives for that column. Each may be empty."""
        key = column_key(title)
        return self.levels.get(key, ()), self.ranges.get(key, ())

    def matches(self, schema: Schema, feature_ranges: Array | None) -> bool:
        """Return whether the schema's levels, and `feature_ranges`, are just the declared ones."""
        try:
            has_same_levels = self.with_levels(schema, set(schema.levels)).levels == schema.levels
            if not has_same_levels or feature_ranges is None:
                return False
            return np.array_equal(self.feature_ranges(schema), feature_ranges)
        except FedkrError:
            return False

    def to_list(self) -> list[list[Any]]:
        """List the bounds for JSON, as [column, low, high] or [column, levels].

        The column is None for a range that holds for all.
        """
        ranges: list[list[Any]] = [[column, *ends] for column, ends in self.ranges.items()]
        return ranges + [[column, list(levels)] for column, levels in self.levels.items()]

    @classmethod
    def from_list(cls, source: str, entries: list[list[Any]]) -> "ColumnBounds":
        """Read what `to_list` has written, and check it."""
        range_entries = [entry for entry in entries if len(entry) != 2]
        level_entries = [entry for entry in entries if len(entry) == 2]
        ranges = {entry[0]: checked_range(source, *entry[1:]) for entry in range_entries}
        levels = {entry[0]: checked_levels(source, entry[1]) for entry in level_entries}
        return cls(source, ranges, levels)

    def _column_range(self, schema: Schema, column: int) -> tuple[float, float] | None:
        """Return a column's declared range, or that of its indicators if it has levels."""
        if column in schema.levels:
            return (0.0, 1.0)
        return self.ranges.get(None) or self.ranges.get(self._key(schema, column))

    def _key(self, schema: Schema, column: int) -> str:
        """Return the key of a column's bounds. A column without a name may go by its position."""
        key = column_key(schema.column_titles[column])
        if schema.columns or key in self.ranges or key in self.levels:
            return key
        return str(schema.column_positions[column])


def read_bounds(text: str) -> ColumnBounds:
    """Read the value of --bounds, which is one range for all the columns, or a table's path."""
    if is_range(text):
        low, high = map(float, text.replace("−", "-").split(":"))
        return ColumnBounds("--bounds", {None: checked_range("--bounds", low, high)})

    path = Path(text).expanduser()
    if not path.is_file():
        raise FedkrError(f"--bounds is {text!r}, which is no range and no file. {_FORMAT_HINT}")
    return _read_bounds_table(path)


def is_range(text: str) -> bool:
    """Return whether the value of --bounds has the form LOW:HIGH."""
    return bool(re.fullmatch(f"{_PADDED_NUMBER}:{_PADDED_NUMBER}", text.replace("−", "-")))


def checked_range(where: str, low: float, high: float) -> tuple[float, float]:
    """Return a range as floats, or refuse one that is empty, too large or too narrow."""
    is_ordered = -MAX_MAGNITUDE <= low < high <= MAX_MAGNITUDE
    if not (is_ordered and math.isfinite(1e100 / (high - low))):
        raise FedkrError(
            f"{where} goes from {low:g} to {high:g}. Give a low that is under the high, "
            f"both within ±{MAX_MAGNITUDE:g}."
        )
    return float(low), float(high)


def checked_levels(where: str, levels: list[str]) -> tuple[str, ...]:
    """Check declared levels, and spell them as the reader does a cell: stripped, and 3 for 3.0."""
    names = tuple(re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", level.strip()) for level in levels)
    if not (0 < len(names) <= MAX_LEVELS and all(name and name.isprintable() for name in names)):
        raise FedkrError(f"{where} needs 1 to {MAX_LEVELS} levels, none blank, as in East|West.")
    return names


def undeclared_levels_error(columns: str) -> FedkrError:
    """Make the error for categorical `columns` whose levels --epsilon needs, but does not have."""
    return FedkrError(
        f"Under --epsilon the levels of {columns} must be declared, since a level's name may come "
        "from one row. Give --bounds a table with a column levels, such as East|West. "
        "`fedkr inspect --write-bounds` writes one to fill in."
    )


def _read_bounds_table(path: Path) -> ColumnBounds:
    # A server needs the reader for nothing else, so it is loaded only here.
    from fedkr.data.sites.bounds_file import read_bounds_file

    ranges: dict[str | None, tuple[float, float]] = {}
    levels: dict[str, tuple[str, ...]] = {}
    for name, low, high, level_text in read_bounds_file(path, _FORMAT_HINT):
        where = f"{path}, column {name!r},"
        key = column_key(name)
        if key in ranges or key in levels:
            raise FedkrError(f"{path} has the column {name!r} twice. Keep one row for it.")

        if level_text:
            levels[key] = checked_levels(where, level_text.split("|"))
        elif math.isnan(low) != math.isnan(high):
            raise FedkrError(f"{where} can't be read: it has a low or a high alone. Give both.")
        elif not math.isnan(low):  # a row that is left blank declares nothing
            ranges[key] = checked_range(where, low, high)

    if not (ranges or levels):
        raise FedkrError(f"{path} is not filled in. Give each column a low and a high, or levels.")
    return ColumnBounds(str(path), ranges, levels)
