"""Find quartiles from counts alone: each trip narrows the intervals that hold their ranks.

A sample is the values whose quartiles are sought, such as one column's in one cluster. A quartile
lies between two neighbouring ranks, so six values are sought in each sample.
"""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array
from fedkr.queries.profile import N_RANK_THRESHOLDS, rank_thresholds

# Takes each interval's sample (n_intervals,), and its low, high and roundest number
# (n_intervals, 3), both sorted by sample. Gives how many of the sample's values lie under each of
# the interval's thresholds.
CountUnder = Callable[[Array, Array], Array]

# An interval is narrow enough at this share of the interquartile range. Less takes more trips.
_TOLERANCE = 0.01
# Ends the search where the intervals never get that narrow.
_MAX_TRIPS = 24
# By Cantelli's inequality, a quartile's two ranks lie within so many deviations of the mean.
_REACH_SDS = 1.8
_QUARTILES = np.array([0.25, 0.5, 0.75])


def bounds_on_quartiles(means: Array, sds: Array) -> tuple[Array, Array]:
    """Return lows and highs that hold all three quartiles of samples with these means and SDs.

    The sites see them, so they are rounded outwards.
    """
    reach = _REACH_SDS * sds + 1e-9 * np.abs(means) + 1e-30
    _, exponents = np.frexp(reach)
    step = np.ldexp(0.25, exponents)  # a quarter to a half of the reach
    return np.floor((means - reach) / step) * step, np.ceil((means + reach) / step) * step


def search_quartile_ranks(
    count_under: CountUnder, counts: Array, lows: Array, highs: Array, whole_columns: Array
) -> Array:
    """Find the values just under each sample's three quartiles, and then those just over them.

    The arrays have shape (n_samples,), and the result (n_samples, 6). Each sample has at least one
    value. `whole_columns` gives, for each sample, the one that has all the values of its column.
    """
    positions = np.outer(counts - 1, _QUARTILES)
    ranks = np.hstack([np.floor(positions), np.ceil(positions)]) + 1

    # The value of a rank lies above its low, and at most at its high.
    low = np.repeat(lows[:, None], 6, axis=1)
    high = np.repeat(highs[:, None], 6, axis=1)
    for _ in range(_MAX_TRIPS):
        is_wide = _is_too_wide(low, high, positions, whole_columns)
        if not is_wide.any():
            break

        samples = np.nonzero(is_wide)[0]
        thresholds, n_under = _count_in_intervals(count_under, samples, low[is_wide], high[is_wide])
        reaches_rank = n_under >= ranks[is_wide][:, None]
        highest_below = np.where(reaches_rank, -np.inf, thresholds).max(axis=1)
        lowest_reaching = np.where(reaches_rank, thresholds, np.inf).min(axis=1)
        low[is_wide] = np.maximum(low[is_wide], highest_below)
        high[is_wide] = np.minimum(high[is_wide], lowest_reaching)
    return roundest_number_between(low, high)


def interpolate_quartiles(rank_values: Array, count: int) -> Array:
    """Compute the quartiles of `count` values as NumPy and pandas do.

    `rank_values` are the sample's six from `search_quartile_ranks`.
    """
    return _interpolate(rank_values[None], (count - 1) * _QUARTILES)[0]


def roundest_number_between(low: Array, high: Array) -> Array:
    """Return the number with the fewest digits in each (low, high].

    This hits values as people write them.
    """
    width_exponent = np.floor(np.log10(np.maximum(high - low, 1e-290)))
    middle = low / 2 + high / 2
    roundest = high
    for exponent in (width_exponent, width_exponent + 1):
        # The step is a ratio, since a negative power of ten is not exact.
        numerator = 10.0 ** np.maximum(exponent, 0)
        denominator = 10.0 ** np.maximum(-exponent, 0)
        n_steps = np.rint(middle * denominator / numerator)
        guess = n_steps * numerator / denominator + 0.0  # -0 becomes 0
        roundest = np.where((low < guess) & (guess <= high), guess, roundest)
    return roundest


def _is_too_wide(low: Array, high: Array, positions: Array, whole_columns: Array) -> Array:
    """Mark the intervals that are wider than the tolerance, and can still be cut."""
    min_upper_quartile = _interpolate(low, positions)[:, 2]
    max_lower_quartile = _interpolate(high, positions)[:, 0]
    min_range = np.maximum(min_upper_quartile - max_lower_quartile, 0)
    tolerance = _TOLERANCE * np.minimum(min_range, min_range[whole_columns])
    return (high - low > tolerance[:, None]) & (np.nextafter(low, np.inf) < high)


def _count_in_intervals(
    count_under: CountUnder, samples: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return each interval's thresholds and the counts under them. Equal ones are asked once."""
    intervals = np.column_stack([samples, low, high])
    distinct, inverse = np.unique(intervals, axis=0, return_inverse=True)
    inverse = inverse.ravel()

    roundest = roundest_number_between(distinct[:, 1], distinct[:, 2])
    ends = np.column_stack([distinct[:, 1:], roundest])
    n_under = count_under(distinct[:, 0].astype(int), ends).reshape(-1, N_RANK_THRESHOLDS)
    return rank_thresholds(ends)[inverse], n_under[inverse]


def _interpolate(rank_values: Array, positions: Array) -> Array:
    """Interpolate each sample's three quartiles, by the fractions of their `positions`."""
    below = rank_values[:, :3]
    above = rank_values[:, 3:]
    return below + (above - below) * (positions % 1)
