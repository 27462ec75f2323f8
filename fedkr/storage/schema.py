"""Record which of a table's columns are clustered, and the levels of the categorical ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedkr.core import handwriting
from fedkr.core.model import Array
from fedkr.limits import MAX_FEATURES, MAX_LEVELS, MAX_ROWS

# A stored unit, such as mg/dl, may have this many characters. Longer text counts as damage.
_MAX_UNIT_LENGTH = 19


@dataclass(frozen=True)
class Schema:
    """A schema says how a table's clustered columns become features.

    A column of numbers is one feature. One of categories is a feature for each level. A column's
    index counts from 0 among the clustered columns, and its position from 1 in the file.
    """

    # How many columns are clustered, and their names if they have any.
    width: int
    columns: tuple[str, ...] | None = None
    # Their positions in a file without names, if those are not 1, 2, 3 and so on.
    positions: tuple[int, ...] | None = None
    # The positions of unnamed columns that were empty, and were left out.
    blank_positions: tuple[int, ...] = ()
    # Each categorical column's levels, and how many rows have each level, by the column's index.
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    level_counts: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    # Whether the columns are pixels, from which the features are made.
    handwriting: bool = False
    # Whether levels that differ in case or spacing are two.
    exact_levels: bool = False
    # The units that were written beside the values, by the column's index.
    units: Mapping[int, str] = field(default_factory=dict)
    # Whether gaps are kept, so that a table may also lack whole columns.
    keeps_gaps: bool = False
    # Whether each row is brought to a length of 1.
    has_unit_rows: bool = False

    @property
    def column_positions(self) -> tuple[int, ...]:
        """Return each column's position in a file without names, counted from 1."""
        return self.positions or tuple(range(1, self.width + 1))

    @property
    def column_titles(self) -> tuple[str, ...]:
        """Return each column's name, or for unnamed columns column_1, column_2 and so on."""
        return self.columns or tuple(f"column_{position}" for position in self.column_positions)

    @property
    def n_unexpanded_features(self) -> int:
        """Return how many values a row has before its categories are expanded into indicators."""
        return handwriting.N_GRADIENT_FEATURES if self.handwriting else self.width

    @property
    def n_features(self) -> int:
        """Return how many features a row has, with an indicator for each level."""
        return self.n_unexpanded_features + sum(len(levels) - 1 for levels in self.levels.values())

    @property
    def feature_names(self) -> list[str]:
        """Return each feature's name, which for an indicator is COLUMN=LEVEL."""
        if self.handwriting:
            return handwriting.feature_names()

        names: list[str] = []
        for index, title in enumerate(self.column_titles):
            if index in self.levels:
                names.extend(f"{title}={level}" for level in self.levels[index])
            else:
                names.append(title)
        return names

    @property
    def numeric_feature_names(self) -> list[str]:
        """Return the names of the features that are numbers, and no indicators."""
        names = self.feature_names
        return [names[feature] for feature in np.flatnonzero(~self.is_indicator)]

    @property
    def feature_columns(self) -> Array:
        """Return the index of each feature's column, with shape (n_features,)."""
        n_features_by_column = np.ones(self.n_unexpanded_features, int)
        n_features_by_column[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        return np.repeat(np.arange(self.n_unexpanded_features), n_features_by_column)

    @property
    def is_indicator(self) -> Array:
        """Mark the features that stand for a level, with shape (n_features,)."""
        return np.isin(self.feature_columns, list(self.levels))

    @property
    def level_columns(self) -> Array:
        """Return the index of each indicator's column, or -1 for a number, as (n_features,)."""
        return np.where(self.is_indicator, self.feature_columns, -1)

    @property
    def preparation(self) -> str:
        """Return how the rows are prepared, as --prepare names it."""
        if self.handwriting:
            return "handwriting"
        return "unit" if self.has_unit_rows else "none"

    def with_preparation(self, prepare: str) -> "Schema":
        """Return a copy whose rows are prepared as this value of --prepare says."""
        return replace(self, handwriting=prepare == "handwriting", has_unit_rows=prepare == "unit")

    def without_counts(self) -> "Schema":
        """Return a copy that does not tell how many rows have each level."""
        return replace(self, level_counts={})

    def to_details(self) -> dict[str, Any]:
        """Return all but the width and the names, for JSON. A plain table gives an empty dict."""
        levels = [
            [index, names, self.level_counts.get(index, ())] for index, names in self.levels.items()
        ]
        details: dict[str, Any] = {
            "positions": self.positions,
            "blank": self.blank_positions,
            "levels": levels,
            "units": list(self.units.items()),
            "handwriting": self.handwriting,
            "exact_levels": self.exact_levels,
            "gaps": self.keeps_gaps,
            "unit": self.has_unit_rows,
        }
        return {key: value for key, value in details.items() if value}

    @classmethod
    def from_details(cls, width: int, columns: tuple[str, ...] | None, details: Any) -> "Schema":
        """Rebuild a schema from `to_details`, or raise ValueError if the details make no sense."""
        try:
            stored_levels = details.get("levels", ())  # each has an index, names and counts
            schema = cls(
                width,
                columns,
                positions=tuple(details.get("positions", ())) or None,
                blank_positions=tuple(details.get("blank", ())),
                levels={index: tuple(names) for index, names, _ in stored_levels},
                level_counts={index: tuple(counts) for index, _, counts in stored_levels if counts},
                handwriting=details.get("handwriting") is True,
                exact_levels=details.get("exact_levels") is True,
                units=dict(details.get("units", ())),
                keeps_gaps=details.get("gaps") is True,
                has_unit_rows=details.get("unit") is True,
            )
        except (TypeError, AttributeError) as error:
            raise ValueError(error) from None

        if not (
            _has_valid_positions(schema)
            and _has_valid_column_indices(schema)
            and all(map(_is_valid_unit, schema.units.values()))
            and _has_valid_levels(schema)
        ):
            raise ValueError("its columns make no sense")
        return schema


def _has_valid_positions(schema: Schema) -> bool:
    """Check that there is one position for each column or none at all, and each within limits."""
    positions = schema.positions or ()
    if len(set(positions)) != len(positions) or len(positions) not in (0, schema.width):
        return False
    return all(
        type(position) is int and 0 < position <= MAX_FEATURES
        for position in positions + schema.blank_positions
    )


def _has_valid_column_indices(schema: Schema) -> bool:
    """Check that levels and units belong to columns that exist, and that can have them."""
    is_prepared = schema.handwriting or schema.has_unit_rows
    if is_prepared and schema.levels:
        return False
    indices = (*schema.levels, *schema.units)
    return all(type(index) is int and 0 <= index < schema.width for index in indices)


def _is_valid_unit(unit: object) -> bool:
    return type(unit) is str and unit.isprintable() and len(unit) <= _MAX_UNIT_LENGTH


def _has_valid_levels(schema: Schema) -> bool:
    """Check that the levels are text, not too many, and have one count each if they have any."""
    for names in schema.levels.values():
        if len(names) > MAX_LEVELS or not all(type(name) is str for name in names):
            return False
    for index, counts in schema.level_counts.items():
        if len(counts) != len(schema.levels[index]):
            return False
        if not all(type(count) is int and 0 <= count <= MAX_ROWS for count in counts):
            return False
    return True
