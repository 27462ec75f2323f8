"""Keep a mixture's clusters from collapsing onto a value that many rows share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import format_list
from fedkr.notes import note

# The next four are shares of a column's variance. A higher floor guards better against a collapse,
# and widens clusters that are truly narrow.
DEFAULT_SHARE = 1e-6
RAISED_SHARE = 0.2  # for a column in which a cluster would collapse
_MIN_SHARE = 1e-14  # even if the user asks for less, so that no variance is zero
_COLLAPSED_SHARE = 1e-7  # a cluster whose variance is less has collapsed

# A cluster needs this many known values to count as collapsed. Fewer would flag more tiny ones.
_MIN_COLLAPSED_ROWS = 4
# A collapsed cluster with more than this share of a column's values raises the floor at once.
_COMMON_VALUE_SHARE = 0.25


@dataclass
class VarianceFloor:
    """A variance floor is the least variance that a cluster may have in each numeric feature.

    All the models of a search share one, so raising it holds for all of them. Its arrays have
    shape (n_numeric,), and a checkpoint stores its fields by name.
    """

    columns: Array  # each feature's variance over all the rows, or 1 for a constant
    shares: Array  # the floor, as a share of `columns`
    varies: Array  # marks the features that are not constant
    adapts: bool  # whether a collapse raises it, which is so if the user has set no floor

    @classmethod
    def from_variances(cls, variances: Array, share: float | None) -> "VarianceFloor":
        """Make a floor at a `share` of the columns' `variances`, or for None one that adapts."""
        first_share = DEFAULT_SHARE if share is None else max(share, _MIN_SHARE)
        varies = variances > 0
        return cls(
            columns=np.where(varies, variances, 1.0),
            shares=np.full(len(variances), first_share),
            varies=varies,
            adapts=share is None,
        )

    @classmethod
    def from_state(cls, arrays: Mapping[str, Array]) -> "VarianceFloor | None":
        """Read the floor from a checkpoint's arrays. Those of a file or a message give None."""
        if "floor.columns" not in arrays:
            return None
        columns, shares, varies, adapts = (arrays[f"floor.{field.name}"] for field in fields(cls))
        return cls(columns, shares, varies, bool(adapts))

    def state(self) -> dict[str, Array]:
        """Return the arrays that a checkpoint holds of the floor."""
        return {f"floor.{name}": np.asarray(value) for name, value in vars(self).items()}

    def apply(self, covariances: Array) -> Array:
        """Return the likeliest covariances that have at least the floor, in every direction.

        `covariances` holds diagonals, in shape (n_clusters, n_numeric), or else a stack of
        matrices.
        """
        min_variances = self.columns * self.shares
        if covariances.ndim == 2:
            return np.maximum(covariances, min_variances)

        # In these units the floor is the identity matrix, so no eigenvalue may be under 1.
        units = np.sqrt(np.outer(min_variances, min_variances))
        eigenvalues, axes = np.linalg.eigh(covariances / units)
        # Only the shortfall is added, so that a matrix above the floor keeps every digit.
        shortfalls = np.maximum(1 - eigenvalues, 0)
        correction = (axes * shortfalls[:, None, :]) @ axes.transpose(0, 2, 1)
        return covariances + correction * units

    def detect_collapse(self, variances: Array, known: Array) -> Array:
        """Mark the features in which a cluster has collapsed, and whose floor could yet be raised.

        `variances` and `known`, the weight of the known values, have shape (n_clusters, n_numeric).
        Where many rows share the value, every start would find it, so the floor is raised at once.
        """
        is_flat = variances < _COLLAPSED_SHARE * self.columns
        is_collapsed = is_flat & (known >= _MIN_COLLAPSED_ROWS) & self.varies

        is_large = known > _COMMON_VALUE_SHARE * known.sum(axis=0)
        self.raise_floor((is_collapsed & is_large).any(axis=0))

        can_be_raised = self.adapts & (self.shares < RAISED_SHARE)
        return np.logical_and(is_collapsed.any(axis=0), can_be_raised)

    def raise_floor(self, is_collapsed: Array) -> None:
        """Raise the floor of the marked features in place, if it adapts."""
        self.shares = np.where(is_collapsed & self.adapts, RAISED_SHARE, self.shares)

    @property
    def raised_columns(self) -> list[int]:
        """Return the indices of the numeric features in which a cluster would have collapsed."""
        if not self.adapts:
            return []
        return np.flatnonzero(self.shares == RAISED_SHARE).tolist()

    def warn_if_raised(self, numeric_names: Sequence[str]) -> None:
        """Tell the user in which of the numeric features the floor was raised, if in any."""
        if raised := [repr(numeric_names[index]) for index in self.raised_columns]:
            note(
                f"A cluster would collapse onto one value of {format_list(raised)}, so its "
                f"variance there is at least {RAISED_SHARE:g} of the column's. "
                "See --variance-floor."
            )
