"""Keeping the floor: no vector from fewer than min-cluster-size rows leaves a client."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows, members
from fedkr.core.statistics import count_rows

_FAR = 100  # times the median squared distance
_WILD, _LEAST_REST = 100, 100  # times the inertia of the other rows, as if they were so many
_FEW_WILD, _MOST_WILD = 12, 1000  # beyond a few, or 1% of the rows, they are the data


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


def rows_left_out(counted: Array, distances: Array, floor: int) -> Array:
    """The rows that the floor keeps from a centroid: those not `counted`, and lone far ones."""
    left_out = counted == 0
    if distances.max() > _FAR * distances.min():
        far = distances > _FAR * np.median(distances)
        left_out[np.flatnonzero(far)[np.argsort(-distances[far])[: floor - 1]]] = True
    return left_out


def tame_rows(rows: Rows, distances: Array, floor: int) -> Array | None:
    """Which rows are not wild; None if all.

    A wild row outweighs all the tame ones together, and has too few near it to reach the floor.
    It would drag a centroid away from the others, and show itself in the sum.
    """
    count, top = len(distances), distances.max(initial=0)
    most = max(floor - 1, min(count // 4, max(_FEW_WILD, count // 100), _MOST_WILD))
    if floor == 1 or np.count_nonzero(distances > top / (_WILD * _LEAST_REST)) > most:
        return None
    order = np.argsort(distances)
    ranked, below = distances[order], np.arange(1, count)
    limits = _WILD * np.cumsum(ranked)[:-1] * np.maximum(1, _LEAST_REST / below)
    if not len(
        gaps := np.flatnonzero((ranked[1:] > limits) & (limits > 0) & (count - below <= most))
    ):
        return None
    x = rows.take(far := order[gaps[0] + 1 :])
    near = np.array(
        [np.count_nonzero(((x - own) ** 2).sum(axis=1) <= limits[gaps[0]]) for own in x]
    )
    return ~np.isin(np.arange(count), far[near < floor]) if (near < floor).any() else None


def steering_inertia(whole: float, counted: float) -> float:
    """What sets rounding steps and thresholds: the inertia, but not of rows that swamp it."""
    return counted if 0 < 4 * counted < whole else whole
