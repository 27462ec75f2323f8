"""A table's columns as a profile sees them: the observed values, in the data's own units."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.data.names import (
    column_key,
    level_indices,
    level_key,
    numbers_as_levels,
    split_option_list,
)
from fedkr.data.sites.agreement import site_column_indices
from fedkr.data.table import Table
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema


class ProfileVariable(NamedTuple):
    """One column at one site."""

    values: Array  # numbers, or indices among the levels; a gap is not finite
    levels: tuple[str, ...] | None = None

    @classmethod
    def from_column(
        cls, column: Array | None, rows: int, as_levels: bool = False
    ) -> "ProfileVariable":
        """From numbers or words. A column that the site lacks is all gaps."""
        if column is None:
            return cls(np.broadcast_to(np.nan, rows))
        if column.dtype.kind == "f" and not as_levels:
            return cls(column)
        words, index = np.unique(column, return_inverse=True)
        levels = tuple(map(str, words.tolist()))
        if levels[:1] != ("",):
            return cls(index.astype(np.float64), levels)
        return cls(np.where(index > 0, index - 1.0, np.nan), levels[1:])

    def indices_among(self, levels: Sequence[str], exact: bool) -> Array:
        """Each row's place among those `levels`: -1 for any other, and NaN for a gap."""
        own = (
            self if self.levels is not None else self.from_column(numbers_as_levels(self.values), 0)
        )
        return own._looked_up(level_indices(own.levels or (), levels, exact))

    def as_numbers(self) -> Array:
        """NaN for a gap, and for a level that is no number."""
        if self.levels is None:
            return np.where(np.isfinite(self.values), self.values.astype(np.float64), np.nan)
        keys = map(level_key, self.levels)  # whichever spelling most rows have
        plain = (re.fullmatch(r"-?[0-9]{1,30}(\.[0-9]{1,30})?", own) for own in keys)
        return self._looked_up([float(own[0]) if own else np.nan for own in plain])

    def _looked_up(self, by_level: Sequence[float]) -> Array:
        return np.array([*by_level, np.nan])[np.nan_to_num(self.values, nan=-1).astype(int)]


def described_names(settings: ReadSettings) -> list[str]:
    """The columns of --describe, each once, and without the label."""
    names = {column_key(name): name for name in split_option_list(settings.describe)}
    return [name for key, name in names.items() if key != column_key(settings.label or "")]


def clustered_variables(table: Table, agreed: Schema) -> list[ProfileVariable]:
    places = (
        site_column_indices(table.schema(), agreed, table.name)
        if len(table.x)
        else [-1] * agreed.width
    )
    return [
        ProfileVariable(table.x[:, at], table.levels.get(at))
        if at >= 0
        else ProfileVariable.from_column(None, len(table.x))
        for at in places
    ]


def unclustered_variables(
    table: Table, names: Sequence[str], labelled: bool
) -> list[ProfileVariable]:
    """The label, which is all gaps unless `labelled`, and then the described columns."""
    by_key, rows = {column_key(name): own for name, own in table.described.items()}, len(table.x)
    label = ProfileVariable.from_column(table.y if labelled else None, rows, as_levels=True)
    return [
        label,
        *(ProfileVariable.from_column(by_key.get(column_key(name)), rows) for name in names),
    ]
