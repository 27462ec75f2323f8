"""Keeping a mixture's clusters from collapsing onto a value that many rows share."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array

# Each is a share of a column's variance.
USUAL, RAISED = 1e-6, 0.2
_COLLAPSED, _LEAST = 1e-7, 1e-14
_LEAST_ROWS = 4


@dataclass
class VarianceFloor:
    """The least variance that a cluster may have. All the candidates of a search share one."""

    columns: Array  # each number's variance over all the rows
    shares: Array  # of that
    adapts: bool  # the user has set none, so a column's is raised where a cluster collapses

    @classmethod
    def of(cls, variances: Array, share: float | None) -> "VarianceFloor":
        shares = np.full(len(variances), USUAL if share is None else max(share, _LEAST))
        return cls(np.where(variances > 0, variances, 1.0), shares, share is None)

    def watch(self, variances: Array, rows: Array) -> None:
        """Both are clusters × numbers, before the floor."""
        collapsed = (variances < _COLLAPSED * self.columns) & (rows >= _LEAST_ROWS)
        self.shares = np.where(self.adapts & collapsed.any(axis=0), RAISED, self.shares)

    def applied(self, covariances: Array) -> Array:
        """The likeliest covariances that have at least the floor, in every direction."""
        least = self.columns * self.shares
        if covariances.ndim == 2:
            return np.maximum(covariances, least)
        units = np.sqrt(np.outer(least, least))
        # Only what lacks is added, so that a matrix above the floor keeps every digit.
        values, axes = np.linalg.eigh(covariances / units)
        lacking = axes * np.maximum(1 - values, 0)[:, None, :] @ axes.transpose(0, 2, 1)
        return covariances + lacking * units
