"""Give a table's columns as a profile sees them: the observed values, in the data's own units."""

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

# A level that can be read as a number.
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")


class ProfileVariable(NamedTuple):
    """A variable is one column of the profile, at one site.

    `values` has shape (n_rows,). It holds numbers, or indices among the `levels` if there are any.
    A gap is not finite.
    """

    values: Array
    levels: tuple[str, ...] | None = None

    @classmethod
    def from_column(
        cls, column: Array | None, n_rows: int, as_levels: bool = False
    ) -> "ProfileVariable":
        """Make a variable from a column of numbers, or of words with empty text for a gap.

        Floats stay numbers, unless `as_levels`. A column that the site lacks is None, and gives
        `n_rows` gaps.
        """
        if column is None:
            return cls(np.broadcast_to(np.nan, n_rows))
        if column.dtype.kind == "f" and not as_levels:
            return cls(column)

        distinct, indices = np.unique(column, return_inverse=True)
        levels = tuple(map(str, distinct.tolist()))
        # Empty text sorts first.
        has_gaps = levels[:1] == ("",)
        if not has_gaps:
            return cls(indices.astype(np.float64), levels)
        return cls(np.where(indices > 0, indices - 1.0, np.nan), levels[1:])

    def indices_among(self, levels: Sequence[str], exact: bool) -> Array:
        """Return each row's index among other `levels`: -1 if it has none of them, NaN for a gap.

        With `exact`, case and spacing tell levels apart.
        """
        categorical = self
        if self.levels is None:
            categorical = self.from_column(numbers_as_levels(self.values), len(self.values))
        return categorical._map_levels(level_indices(categorical.levels or (), levels, exact))

    def as_numbers(self) -> Array:
        """Return each row's value as a float, with NaN for a gap or a level that is no number."""
        if self.levels is None:
            return np.where(np.isfinite(self.values), self.values.astype(np.float64), np.nan)
        return self._map_levels([_level_as_number(level) for level in self.levels])

    def _map_levels(self, value_by_level: Sequence[float]) -> Array:
        """Return the value of each row's level, and NaN for a gap."""
        # A gap gets the index -1, and so the NaN at the end.
        indices = np.nan_to_num(self.values, nan=-1).astype(int)
        return np.array([*value_by_level, np.nan])[indices]


def described_names(settings: ReadSettings) -> list[str]:
    """Return the names of the columns of --describe, each once, and without the label."""
    name_by_key = {column_key(name): name for name in split_option_list(settings.describe)}
    label_key = column_key(settings.label or "")
    return [name for key, name in name_by_key.items() if key != label_key]


def clustered_variables(table: Table, agreed: Schema) -> list[ProfileVariable]:
    """Return a variable for each agreed column, in order. One that the table lacks is all gaps."""
    n_rows = len(table.x)
    if n_rows:
        table_columns = site_column_indices(table.schema(), agreed, table.name)
    else:
        table_columns = [-1] * agreed.width

    variables = []
    for column in table_columns:
        if column >= 0:
            variables.append(ProfileVariable(table.x[:, column], table.levels.get(column)))
        else:
            variables.append(ProfileVariable.from_column(None, n_rows))
    return variables


def unclustered_variables(
    table: Table, names: Sequence[str], uses_labels: bool
) -> list[ProfileVariable]:
    """Return a variable for the label, and then one for each of the described columns' `names`.

    The label is all gaps unless `uses_labels`.
    """
    n_rows = len(table.x)
    column_by_key = {column_key(title): column for title, column in table.described.items()}

    labels = table.y if uses_labels else None
    variables = [ProfileVariable.from_column(labels, n_rows, as_levels=True)]
    for name in names:
        column = column_by_key.get(column_key(name))
        variables.append(ProfileVariable.from_column(column, n_rows))
    return variables


def _level_as_number(level: str) -> float:
    """Return the number that a level spells, or NaN."""
    # A level has the spelling that most rows use. Its key is the same, whichever that is.
    key = level_key(level)
    return float(key) if _PLAIN_NUMBER.fullmatch(key) else np.nan
