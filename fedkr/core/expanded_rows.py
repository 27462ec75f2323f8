"""Expand categorical columns into an indicator for each level, only as rows are asked for."""

from dataclasses import dataclass, replace

import numpy as np

from fedkr.core.model import Array


@dataclass(frozen=True, eq=False)
class ExpandedRows:
    """Expanded rows are indexed like an array of shape (n_rows, n_features), which is not stored.

    `x` has shape (n_rows, n_columns), and holds a level's number where a column is categorical.

    `columns` and `levels` have shape (n_features,). `columns` gives each feature's column of `x`,
    or -1 if the feature is all gaps. `levels` gives the level that it indicates, or -1 for a
    number.
    """

    x: Array
    columns: Array
    levels: Array

    @property
    def shape(self) -> tuple[int, int]:
        """Return (n_rows, n_features), the shape once all is expanded."""
        return len(self.x), len(self.columns)

    def select(self, selection: Array) -> "ExpandedRows":
        """Pick some of the rows, without expanding them yet."""
        return replace(self, x=self.x[selection])

    def __getitem__(self, selection: Array | slice) -> Array:
        """Expand the selected rows, in float64 and with NaN for a gap."""
        expanded = self.x[selection].take(self.columns, axis=1).astype(np.float64, copy=False)
        expanded[:, self.columns < 0] = np.nan
        holds_level = (self.levels >= 0) & ~np.isnan(expanded)
        np.copyto(expanded, expanded == self.levels, where=holds_level)
        return expanded
