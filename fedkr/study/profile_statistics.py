"""A profile's exact figures, as the server has them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedkr.core.em.cluster_model import NamedSums, divide_or_zero
from fedkr.core.model import Array

_ROUNDING = 1e-12  # of a sum of squares: less than that is left of equal values


class ProfileColumn(NamedTuple):
    """One variable of a profile, as all the sites have it."""

    title: str
    levels: tuple[str, ...]
    role: str  # clustered, label or described


@dataclass
class ProfileStatistics:
    """One model's figures, for each cell and last for all the rows. Most are groups × variables."""

    rows: Array
    missing: Array
    number_counts: Array  # numbers
    level_counts: list[Array]  # for each variable, groups × its levels and then any other
    means: Array
    squared_deviations: Array  # about those
    quartile_ranks: Array  # groups × variables × 6, as `search_quartile_ranks` gives them

    @classmethod
    def from_total(
        cls, total: NamedSums, about: Array, columns: Sequence[ProfileColumn]
    ) -> "ProfileStatistics":
        """The total's sums are `about` those means."""
        rows, missing, known, levels = (
            np.concatenate([total[name], total[name].sum(axis=0)[None]]).astype(np.int64)
            for name in ("rows", "missing", "known", "levels")
        )
        shifts = divide_or_zero(total["sums"], known[:-1])
        means = about + shifts
        squares = total["squares"] - known[:-1] * shifts**2
        squares = np.where(squares > _ROUNDING * np.abs(total["squares"]), squares, 0)
        pivot = means[known[:-1].argmax(axis=0), np.arange(len(columns))]
        mean = pivot + divide_or_zero((known[:-1] * (means - pivot)).sum(axis=0), known[-1])
        whole = (squares + known[:-1] * (means - mean) ** 2).sum(axis=0)
        tables = np.split(levels, np.cumsum([len(own.levels) + 1 for own in columns])[:-1], axis=1)
        figures = np.vstack([means, mean]), np.vstack([squares, whole]), np.zeros((*known.shape, 6))
        return cls(rows, missing, known, tables, *figures)


def is_within_binary_pair(known: Array, means: Array, squares: Array, lower_codes: Array) -> Array:
    """Which groups' values are all their lower code or the next, such as 0 and 1."""
    shares = means - lower_codes
    rounding = 1e-9 + known.max() * (1e-11 + 1e-13 * np.abs(means))  # a long code costs digits
    return np.isclose(squares, known * shares * (1 - shares), 1e-9, rounding)


def has_both_binary_values(known: Array, means: Array, squares: Array) -> Array:
    """Which groups have both of two neighbouring codes, and no other value."""
    is_mixed = squares > 0.25  # one row of the other code makes at least 0.5
    return is_mixed & is_within_binary_pair(known, means, squares, np.floor(means))
