"""What becomes of the inertia of the rows that the floor keeps out of the sums."""

import numpy as np

from fedkr.core.model import Array

_FAR = 100  # times the median squared distance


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
