"""Which of a table's columns are clustered, and the levels of those that hold categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedkr.core import handwriting
from fedkr.core.model import Array
from fedkr.limits import MAX_FEATURES, MAX_LEVELS, MAX_ROWS


@dataclass(frozen=True)
class Schema:
    """A column of numbers is one feature. One of categories is a feature for each level."""

    width: int  # how many columns
    columns: tuple[str, ...] | None = None
    positions: tuple[int, ...] | None = None  # in a file without names, if not 1, 2, 3 and so on
    blank_positions: tuple[
        int, ...
    ] = ()  # the positions of unnamed columns that were empty, and left out
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # by index among columns
    level_counts: Mapping[int, tuple[int, ...]] = field(default_factory=dict)  # each level's rows
    handwriting: bool = False  # the columns are pixels, and the features are made from them
    exact_levels: bool = False  # levels that differ in case or spacing are two
    units: Mapping[int, str] = field(default_factory=dict)  # those that the cells gave
    keeps_gaps: bool = False  # they are kept, and a table may lack whole columns
    has_unit_rows: bool = False  # each row is brought to a length of 1

    @property
    def column_positions(self) -> tuple[int, ...]:
        return self.positions or tuple(range(1, self.width + 1))

    @property
    def n_unexpanded_features(self) -> int:
        """How many values a row has before its categories are spelt out."""
        return handwriting.N_GRADIENT_FEATURES if self.handwriting else self.width

    @property
    def features(self) -> int:
        return self.n_unexpanded_features + sum(len(levels) - 1 for levels in self.levels.values())

    @property
    def column_titles(self) -> tuple[str, ...]:
        return self.columns or tuple(f"column_{place}" for place in self.column_positions)

    @property
    def feature_names(self) -> list[str]:
        if self.handwriting:
            return handwriting.feature_names()
        return [
            name
            for at, title in enumerate(self.column_titles)
            for name in (
                [f"{title}={v}" for v in self.levels[at]] if at in self.levels else [title]
            )
        ]

    @property
    def feature_columns(self) -> Array:
        """Each feature's column."""
        sizes = np.ones(self.n_unexpanded_features, int)
        sizes[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        return np.repeat(np.arange(self.n_unexpanded_features), sizes)

    @property
    def is_indicator(self) -> Array:
        """Which features stand for a level."""
        return np.isin(self.feature_columns, list(self.levels))

    @property
    def numeric_feature_names(self) -> list[str]:
        """Of the features that are no levels."""
        names = self.feature_names
        return [names[at] for at in np.flatnonzero(~self.is_indicator)]

    @property
    def level_columns(self) -> Array:
        """For each feature, the column whose level it is, or -1 for a number."""
        return np.where(self.is_indicator, self.feature_columns, -1)

    @property
    def preparation(self) -> str:
        """As --prepare names it."""
        return "handwriting" if self.handwriting else "unit" if self.has_unit_rows else "none"

    def with_preparation(self, prepare: str) -> "Schema":
        return replace(self, handwriting=prepare == "handwriting", has_unit_rows=prepare == "unit")

    def without_counts(self) -> "Schema":
        return replace(self, level_counts={})

    def to_details(self) -> dict[str, Any]:
        """All but the width and the names, for JSON. It is empty for a plain table."""
        levels = [[at, names, self.level_counts.get(at, ())] for at, names in self.levels.items()]
        details: dict[str, Any] = {
            "positions": self.positions,
            "blank": self.blank_positions,
            "levels": levels,
            "units": list(self.units.items()),
        }
        details |= {
            "handwriting": self.handwriting,
            "exact_levels": self.exact_levels,
            "gaps": self.keeps_gaps,
            "unit": self.has_unit_rows,
        }
        return {key: value for key, value in details.items() if value}

    @classmethod
    def from_details(cls, width: int, columns: tuple[str, ...] | None, details: Any) -> "Schema":
        """Raises ValueError for details that make no sense."""
        try:
            positions, blank = (tuple(details.get(key, ())) for key in ("positions", "blank"))
            images, exact, gaps, unit = (
                details.get(key) is True for key in ("handwriting", "exact_levels", "gaps", "unit")
            )
            levels = {at: tuple(names) for at, names, _ in details.get("levels", ())}
            counts = {at: tuple(rows) for at, _, rows in details.get("levels", ()) if rows}
            units = dict(details.get("units", ()))
        except (TypeError, AttributeError) as error:
            raise ValueError(error) from None
        sound = (
            len(set(positions)) == len(positions) in (0, width)
            and all(type(place) is int and 0 < place <= MAX_FEATURES for place in positions + blank)
            and not ((images or unit) and levels)
            and all(type(at) is int and 0 <= at < width for at in (*levels, *units))
            and all(
                type(own) is str and own.isprintable() and len(own) < 20 for own in units.values()
            )
            and all(len(names) <= MAX_LEVELS for names in levels.values())
            and all(type(name) is str for names in levels.values() for name in names)
            and all(len(rows) == len(levels[at]) for at, rows in counts.items())
            and all(type(n) is int and 0 <= n <= MAX_ROWS for rows in counts.values() for n in rows)
        )
        if not sound:
            raise ValueError("its columns make no sense")
        return cls(
            width,
            columns,
            positions or None,
            blank,
            levels,
            counts,
            images,
            exact,
            units,
            gaps,
            unit,
        )
