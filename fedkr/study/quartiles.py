"""Quartiles from counts alone: each trip narrows the intervals that hold their ranks."""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array
from fedkr.queries.profile import N_RANK_THRESHOLDS, rank_thresholds

# For lines of a group, and of an interval's low, high and roundest number: the values under its
# thresholds. Both come sorted by group.
CountUnder = Callable[[Array, Array], Array]

_TOLERANCE, _MOST_TRIPS = 0.01, 24  # of the interquartile range
_REACH = 1.8  # deviations from the mean, within which a quartile's two ranks lie, by Cantelli
_QUARTILES = np.array([0.25, 0.5, 0.75])


def bounds_on_quartiles(means: Array, deviations: Array) -> tuple[Array, Array]:
    """Lows and highs that hold all three. The sites see them, so they are rounded outwards."""
    reach = _REACH * deviations + 1e-9 * np.abs(means) + 1e-30
    step = np.ldexp(0.25, np.frexp(reach)[1])  # a quarter to a half of it
    return np.floor((means - reach) / step) * step, np.ceil((means + reach) / step) * step


def search_quartile_ranks(
    under: CountUnder, counts: Array, lows: Array, highs: Array, wholes: Array
) -> Array:
    """Find the values just under each group's three quartiles, and then those just over them.

    Each group has at least one value. `wholes` gives, for each group, the one that has all the
    values of its column.
    """
    places = np.outer(counts - 1, _QUARTILES)
    ranks = np.hstack([np.floor(places), np.ceil(places)]) + 1
    # The value of a rank lies above its low, and at most at its high.
    low, high = (np.repeat(end[:, None], 6, axis=1) for end in (lows, highs))
    for _ in range(_MOST_TRIPS):
        least = np.maximum(_between(low, places)[:, 2] - _between(high, places)[:, 0], 0)
        tolerance = _TOLERANCE * np.minimum(least, least[wholes])
        wide = (high - low > tolerance[:, None]) & (np.nextafter(low, np.inf) < high)
        if not wide.any():
            break
        asked = np.column_stack([np.nonzero(wide)[0], low[wide], high[wide]])
        distinct, index = np.unique(asked, axis=0, return_inverse=True)
        ends = np.column_stack(
            [distinct[:, 1:], roundest_number_between(distinct[:, 1], distinct[:, 2])]
        )
        found = under(distinct[:, 0].astype(int), ends).reshape(-1, N_RANK_THRESHOLDS)[
            index.ravel()
        ]
        limits, reached = rank_thresholds(ends)[index.ravel()], found >= ranks[wide][:, None]
        low[wide] = np.maximum(low[wide], np.where(reached, -np.inf, limits).max(axis=1))
        high[wide] = np.minimum(high[wide], np.where(reached, limits, np.inf).min(axis=1))
    return roundest_number_between(low, high)


def interpolate_quartiles(ranked: Array, count: int) -> Array:
    """Give the quartiles of `count` values as NumPy and pandas do, from their `search_quartile_ranks`."""
    return _between(ranked[None], (count - 1) * _QUARTILES)[0]


def roundest_number_between(low: Array, high: Array) -> Array:
    """The number with the fewest digits in (low, high]. Values as people write them are hit."""
    digits, found = np.floor(np.log10(np.maximum(high - low, 1e-290))), high
    for power in (digits, digits + 1):
        up, down = 10.0 ** np.maximum(power, 0), 10.0 ** np.maximum(-power, 0)
        guess = np.rint((low / 2 + high / 2) * down / up) * up / down + 0.0
        found = np.where((low < guess) & (guess <= high), guess, found)
    return found


def _between(ranked: Array, places: Array) -> Array:
    return ranked[:, :3] + (ranked[:, 3:] - ranked[:, :3]) * (places % 1)
