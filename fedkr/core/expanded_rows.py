"""Rows with an indicator for each level, which are made only as they are asked for."""

from dataclasses import dataclass, replace

import numpy as np

from fedkr.core.model import Array


@dataclass(frozen=True, eq=False)
class ExpandedRows:
    """Indexed like an array of rows × features. `x` has a level's number where it has a level."""

    x: Array
    columns: Array  # for each feature: its column of `x`, or -1 if it is all gaps
    levels: Array  # and the level that it indicates, or -1 for a number

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), len(self.columns)

    def select(self, which: Array) -> "ExpandedRows":
        """Some of the rows, which are not yet expanded."""
        return replace(self, x=self.x[which])

    def __getitem__(self, which: Array | slice) -> Array:
        found = self.x[which].take(self.columns, axis=1).astype(np.float64, copy=False)
        found[:, self.columns < 0] = np.nan
        coded = (self.levels >= 0) & ~np.isnan(found)
        np.copyto(found, found == self.levels, where=coded)
        return found
