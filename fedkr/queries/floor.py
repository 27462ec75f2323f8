"""Keeping the floor: no vector from fewer than min-cluster-size rows leaves a client."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import members
from fedkr.core.statistics import count_rows

_FAR = 100  # times the median squared distance


def rows_that_count(
    model: Model, codes: Codes, floor: int, only: int | None = None, among: Array | None = None
) -> Array:
    """1 for a row that takes part, and 0 for one that sits out. `only` is the one set to mind.

    Leaving out a row can take another of its protocentroids under the floor, so it repeats.
    With `among`, only those rows are looked at.
    """
    weights = np.ones(codes.shape[1]) if among is None else among.astype(np.float64)
    while True:
        counts = count_rows(model.sizes, codes, weights)
        if not (thin := (counts > 0) & (counts < floor)).any():
            return weights
        lines = members(model, codes)
        leaving = thin[lines if only is None else lines[only, None]].any(axis=0) & (weights > 0)
        if not leaving.any():
            return weights
        weights[leaving] = 0


def floor_for_spreads(floor: int) -> int:
    """For a mean that comes with a variance, since those of two values give both."""
    return 1 if floor == 1 else max(floor, 3)


def rows_left_out(counted: Array, distances: Array, floor: int) -> Array:
    """The rows that the floor keeps from a centroid: those not `counted`, and lone far ones."""
    left_out = counted == 0
    if distances.max() > _FAR * distances.min():
        far = distances > _FAR * np.median(distances)
        left_out[np.flatnonzero(far)[np.argsort(-distances[far])[: floor - 1]]] = True
    return left_out


def steering_inertia(whole: float, counted: float) -> float:
    """What sets rounding steps and thresholds: the inertia, but not of rows that swamp it."""
    return counted if 0 < 4 * counted < whole else whole
