"""Keep bounds on distances, which spare most rows the search once the centroids move little.

By the triangle inequality a distance changes by no more than its centroid moved. Every rounding
widens a bound, so a row is spared only if a full search would leave it in its cell.

Throughout, `cells` has shape (n_rows,) and holds each row's cell.
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.records import (
    BEST_SCORE,
    SECOND_SCORE,
    DistanceBounds,
    KernelRows,
    ScoreTables,
)
from fedkr.core.search.kernels.uint16_lanes import MAX_BOUND

# These factors widen a bound by four float32 epsilons, to cover the rounding of its own arithmetic.
ROUND_UP = np.float32(1 + 2**-21)
_ROUND_DOWN = np.float32(1 - 2**-21)


@kernel(inline=True)
def lower_distance(square: float, margin: float) -> np.float32:
    """Return the root of a squared distance, rounded down and less a share `margin` of itself."""
    distance = np.sqrt(max(np.float32(square), np.float32(0)))
    return distance * (_ROUND_DOWN - np.float32(margin))


@kernel(inline=True)
def upper_distance(square: float, margin: float) -> np.float32:
    """Return the root of a squared distance, rounded up and plus a share `margin` of itself."""
    distance = np.sqrt(max(np.float32(square), np.float32(0)))
    return distance * (ROUND_UP + np.float32(margin))


@kernel(inline=True)
def bound_in_steps(lower: np.float32, steps_per_unit: float) -> np.uint16:
    """Convert a lower bound from units to whole steps, rounded down and at most MAX_BOUND."""
    steps = lower * np.float32(steps_per_unit) * _ROUND_DOWN
    return np.uint16(np.int32(min(steps, np.float32(MAX_BOUND))))


@kernel(allocates=False)
def store_leads(
    rows: KernelRows,
    bounds: DistanceBounds,
    row_indices: Array,
    n_rows: int,
    ranking: Array,
    cells: Array,
) -> None:
    """Store the lead of each of the first `n_rows` rows of a strip that was just searched.

    `row_indices` and `ranking` are those of exact.py's `StripBuffers`. A near tie gives a lead
    under 0, whichever cell won on measuring.
    """
    margin = bounds.margin
    for lane in range(n_rows):
        row = row_indices[lane]
        squared_radius = rows.radii[row] ** 2
        error = bounds.error[rows.bands[row]]
        best = ranking[BEST_SCORE, lane] * bounds.inverse_score_scale + squared_radius
        upper = upper_distance(best + error, margin)
        second = ranking[SECOND_SCORE, lane] * bounds.inverse_score_scale + squared_radius
        lower = lower_distance(second - error, margin)
        bounds.leads[row] = (bounds.total_drift[cells[row]] + lower - upper) * _ROUND_DOWN


@kernel(allocates=False)
def store_cell_bounds(
    rows: KernelRows,
    tables: ScoreTables,
    bounds: DistanceBounds,
    row_indices: Array,
    n_rows: int,
    scores: Array,
    ranking: Array,
    cells: Array,
) -> None:
    """Store a bound for every cell, for the first `n_rows` rows of a strip that was just searched.

    The model has one set. `row_indices`, `scores` and `ranking` are those of exact.py's
    `StripBuffers`.
    """
    margin = bounds.margin
    for lane in range(n_rows):
        row = row_indices[lane]
        squared_radius = rows.radii[row] ** 2
        error = bounds.error[rows.bands[row]]
        lower_bounds = bounds.lower[row]
        best = ranking[BEST_SCORE, lane] * bounds.inverse_score_scale + squared_radius
        bounds.upper[row] = upper_distance(best + error, margin)

        inverse_score_scale = np.float32(bounds.inverse_score_scale)
        row_term = np.float32(squared_radius - error)
        for cell in range(len(tables.table)):
            square = (scores[cell, lane] + tables.table[cell, 0]) * inverse_score_scale + row_term
            lower = lower_distance(square, margin)
            lower_bounds[cell] = bound_in_steps(lower, bounds.steps_per_unit)
        lower_bounds[cells[row]] = MAX_BOUND  # a row's own cell is no rival


@kernel(allocates=False)
def sift_by_lead(bounds: DistanceBounds, cells: Array, start: int, unsure: Array) -> int:
    """List the rows whose lead over the runner-up may be used up, and return their number.

    This is the one bound for each row of Hamerly (2010). It looks at `len(unsure)` rows from
    `start` on, and fills `unsure` from its beginning with those that need a full search.
    """
    n_unsure = 0
    leads = bounds.leads[start:]
    cells = cells[start:]
    for i in range(len(unsure)):
        # To spare a branch, every row is written, and the comparison counts as 0 or 1. Unsigned
        # indices spare numba's check for a negative one.
        unsure[np.uintp(n_unsure)] = start + i
        n_unsure += leads[i] <= bounds.total_drift[np.uint32(cells[i])]
    return n_unsure
