"""Hold a profile's exact figures, as the server has them before anything is hidden or rounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedkr.core.em.cluster_model import NamedSums, divide_or_zero
from fedkr.core.model import Array

# Where all values are equal, rounding leaves less than this share of their sum of squares.
_ROUNDING_SHARE = 1e-12
# Tells two values that lie 1 apart from one value. One row of the other makes at least 0.5.
_MIN_MIXED_SQUARED_DEVIATIONS = 0.25


class ProfileColumn(NamedTuple):
    """A profile column is one variable of a profile, as all the sites have it."""

    title: str
    levels: tuple[str, ...]
    role: str  # clustered, label or described


@dataclass
class ProfileStatistics:
    """These statistics describe one model's clusters exactly, in the data's own units.

    The first axis of each array has an entry for each cell, and a last one for all the rows. The
    shape is (n_cells + 1, n_columns) unless a comment gives another.
    """

    row_counts: Array  # (n_cells + 1,)
    gap_counts: Array  # how many values are gaps
    number_counts: Array  # how many values are numbers
    level_counts: list[Array]  # for each column (n_cells + 1, n_levels + 1); any other level last
    means: Array
    squared_deviations: Array  # summed, about `means`
    quartile_ranks: Array  # (n_cells + 1, n_columns, 6), as `search_quartile_ranks` gives them

    @classmethod
    def from_total(
        cls, total: NamedSums, reference_means: Array, columns: Sequence[ProfileColumn]
    ) -> "ProfileStatistics":
        """Compute all but the quartiles from the total of `ProfileSums`.

        Its sums are about `reference_means`, which has shape (n_cells, n_columns).
        """
        number_counts = _with_column_totals(total["known"])
        cell_counts = number_counts[:-1]
        shifts = divide_or_zero(total["sums"], cell_counts)
        means = reference_means + shifts
        squares = total["squares"] - cell_counts * shifts**2
        squares = np.where(squares > _ROUNDING_SHARE * np.abs(total["squares"]), squares, 0)

        # Summing about the mean of the largest cell keeps the digits of the mean of all the rows.
        pivot = means[cell_counts.argmax(axis=0), np.arange(len(columns))]
        sums_about_pivot = (cell_counts * (means - pivot)).sum(axis=0)
        overall_mean = pivot + divide_or_zero(sums_about_pivot, number_counts[-1])
        overall_squares = (squares + cell_counts * (means - overall_mean) ** 2).sum(axis=0)

        table_ends = np.cumsum([len(column.levels) + 1 for column in columns])
        return cls(
            row_counts=_with_column_totals(total["rows"]),
            gap_counts=_with_column_totals(total["missing"]),
            number_counts=number_counts,
            level_counts=np.split(_with_column_totals(total["levels"]), table_ends[:-1], axis=1),
            means=np.vstack([means, overall_mean]),
            squared_deviations=np.vstack([squares, overall_squares]),
            quartile_ranks=np.zeros((*number_counts.shape, 6)),
        )


def is_within_binary_pair(
    counts: Array, means: Array, squared_deviations: Array, lower_values: Array
) -> Array:
    """Mark the samples whose values are all their lower value or one more, such as 0 and 1.

    The variance of such values follows from their mean. The arrays go entry by entry.
    """
    higher_shares = means - lower_values
    expected = counts * higher_shares * (1 - higher_shares)
    # A value with many digits leaves fewer for its deviations.
    tolerance = 1e-9 + counts.max() * (1e-11 + 1e-13 * np.abs(means))
    return np.isclose(squared_deviations, expected, rtol=1e-9, atol=tolerance)


def has_both_binary_values(counts: Array, means: Array, squared_deviations: Array) -> Array:
    """Mark the samples that have both of two neighbouring whole numbers, and no other value."""
    is_mixed = squared_deviations > _MIN_MIXED_SQUARED_DEVIATIONS
    return is_mixed & is_within_binary_pair(counts, means, squared_deviations, np.floor(means))


def _with_column_totals(counts: Array) -> Array:
    """Append the sum over the cells to counts that go by cell."""
    return np.concatenate([counts, counts.sum(axis=0)[None]]).astype(np.int64)
