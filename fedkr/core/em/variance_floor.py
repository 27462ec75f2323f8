"""Keeping a mixture's clusters from collapsing onto a value that many rows share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import format_list
from fedkr.notes import note

# Each is a share of a column's variance.
DEFAULT_SHARE, RAISED_SHARE = 1e-6, 0.2
_COLLAPSED, _LEAST = 1e-7, 1e-14
_LEAST_ROWS, _MANY = 4, 0.25


@dataclass
class VarianceFloor:
    """The least variance that a cluster may have. All the candidates of a search share one."""

    columns: Array  # each number's variance over all the rows
    shares: Array  # of that
    varies: Array  # which numbers are no constants
    adapts: bool  # the user has set none, so a column's is raised where a cluster collapses

    @classmethod
    def from_variances(cls, variances: Array, share: float | None) -> "VarianceFloor":
        shares = np.full(len(variances), DEFAULT_SHARE if share is None else max(share, _LEAST))
        return cls(np.where(variances > 0, variances, 1.0), shares, variances > 0, share is None)

    @classmethod
    def from_state(cls, arrays: Mapping[str, Array]) -> "VarianceFloor | None":
        """The one among a checkpoint's arrays. A file or a message has none."""
        if "floor.columns" not in arrays:
            return None
        columns, shares, varies, adapts = (arrays[f"floor.{own.name}"] for own in fields(cls))
        return cls(columns, shares, varies, bool(adapts))

    def state(self) -> dict[str, Array]:
        """For a checkpoint."""
        return {f"floor.{name}": np.asarray(value) for name, value in vars(self).items()}

    def detect_collapse(self, variances: Array, rows: Array) -> Array:
        """The numbers in which some cluster has collapsed. Both are clusters × numbers.

        Where many rows share the value, every start would find it, so the floor is raised at once.
        """
        flat = (variances < _COLLAPSED * self.columns) & (rows >= _LEAST_ROWS) & self.varies
        self.raise_floor((flat & (rows > _MANY * rows.sum(axis=0))).any(axis=0))
        return np.logical_and(flat.any(axis=0), self.adapts & (self.shares < RAISED_SHARE))

    def raise_floor(self, which: Array) -> None:
        self.shares = np.where(which & self.adapts, RAISED_SHARE, self.shares)

    @property
    def raised_columns(self) -> list[int]:
        """The numbers in which a cluster would have collapsed."""
        return np.flatnonzero(self.shares == RAISED_SHARE).tolist() if self.adapts else []

    def warn_if_raised(self, names: Sequence[str]) -> None:
        """Tell the user where it was raised. `names` are the numbers'."""
        if raised := [repr(names[number]) for number in self.raised_columns]:
            note(
                f"A cluster would collapse onto one value of {format_list(raised)}, so its variance "
                f"there is at least {RAISED_SHARE:g} of the column's. See --variance-floor."
            )

    def apply(self, covariances: Array) -> Array:
        """The likeliest covariances that have at least the floor, in every direction."""
        least = self.columns * self.shares
        if covariances.ndim == 2:
            return np.maximum(covariances, least)
        units = np.sqrt(np.outer(least, least))
        # Only what lacks is added, so that a matrix above the floor keeps every digit.
        values, axes = np.linalg.eigh(covariances / units)
        lacking = axes * np.maximum(1 - values, 0)[:, None, :] @ axes.transpose(0, 2, 1)
        return covariances + lacking * units
