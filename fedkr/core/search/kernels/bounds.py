"""Bounds on distances, which spare most rows the search once the centroids move little.

By the triangle inequality a distance changes by no more than its centroid moved. Every rounding
widens a bound, so a row is spared only if a full search would leave it in its cell.

    cells   rows          each row's cell
    unsure  span's rows   filled from the start with the rows that need a full search
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.records import DistanceBounds, KernelRows, ScoreTables
from fedkr.core.search.kernels.uint16_lanes import MAX_BOUND

ROUND_UP, _DOWN = np.float32(1 + 2**-21), np.float32(1 - 2**-21)


@kernel(inline=True)
def lower_distance(square: float, margin: float) -> np.float32:
    return np.sqrt(max(np.float32(square), np.float32(0))) * (_DOWN - np.float32(margin))


@kernel(inline=True)
def upper_distance(square: float, margin: float) -> np.float32:
    return np.sqrt(max(np.float32(square), np.float32(0))) * (ROUND_UP + np.float32(margin))


@kernel(inline=True)
def bound_in_steps(lower: np.float32, steps: float) -> np.uint16:
    """Rounded down."""
    return np.uint16(np.int32(min(lower * np.float32(steps) * _DOWN, np.float32(MAX_BOUND))))


@kernel(allocates=False)
def store_leads(
    source: KernelRows, bounds: DistanceBounds, ids: Array, count: int, found: Array, cells: Array
) -> None:
    """For the first `count` rows of a strip that was just searched; see exact.py.

    A near tie gives a lead under 0, whichever cell won on measuring.
    """
    margin = bounds.margin
    for lane in range(count):
        r = ids[lane]
        base, error = source.radii[r] ** 2, bounds.error[source.bands[r]]
        upper = upper_distance(found[0, lane] * bounds.inverse_score_scale + base + error, margin)
        lower = lower_distance(found[1, lane] * bounds.inverse_score_scale + base - error, margin)
        bounds.leads[r] = (bounds.total_drift[cells[r]] + lower - upper) * _DOWN


@kernel(allocates=False)
def store_cell_bounds(
    source: KernelRows,
    tables: ScoreTables,
    bounds: DistanceBounds,
    ids: Array,
    count: int,
    scores: Array,
    found: Array,
    cells: Array,
) -> None:
    """Likewise, with a bound for each cell."""
    margin = bounds.margin
    for lane in range(count):
        r = ids[lane]
        base, error, line = source.radii[r] ** 2, bounds.error[source.bands[r]], bounds.lower[r]
        bounds.upper[r] = upper_distance(
            found[0, lane] * bounds.inverse_score_scale + base + error, margin
        )
        stretch, rest = np.float32(bounds.inverse_score_scale), np.float32(base - error)
        for j in range(len(tables.table)):
            square = (scores[j, lane] + tables.table[j, 0]) * stretch + rest
            line[j] = bound_in_steps(lower_distance(square, margin), bounds.steps_per_unit)
        line[cells[r]] = MAX_BOUND


@kernel(allocates=False)
def sift_by_lead(bounds: DistanceBounds, cells: Array, start: int, unsure: Array) -> int:
    """With one bound for each row, on its lead over the runner-up (Hamerly 2010)."""
    count, leads, cells = 0, bounds.leads[start:], cells[start:]
    for at in range(len(unsure)):
        unsure[np.uintp(count)] = start + at
        count += leads[at] <= bounds.total_drift[np.uint32(cells[at])]
    return count
