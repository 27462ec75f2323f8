"""Finding the few rows, such as mistyped ones, that would outweigh all the others."""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows

_WILD, _LEAST_REST = 100, 100  # times the inertia of the other rows, as if they were so many
_WILD_ANYWHERE = 2  # times the inertia about the middle, which holds that between clusters too
_FEW_WILD, _MOST_WILD = 12, 1000  # beyond a few, or 1% of the rows, they are the data


def inliers_by_distance(
    take: Callable[[Array], Array], distances: Array, floor: int, times: float = _WILD
) -> Array | None:
    """Which rows are not wild; None if all. `take` gives rows by their numbers.

    A wild row outweighs all the tame ones so many `times`, and has too few near it to reach the
    floor. It would drag a centroid away from the others, and show itself in the sum.
    """
    count, top = len(distances), distances.max(initial=0)
    most = max(floor - 1, min(count // 4, max(_FEW_WILD, count // 100), _MOST_WILD))
    if floor == 1 or np.count_nonzero(distances > top / (times * _LEAST_REST)) > most:
        return None
    order = np.argsort(distances)
    ranked, below = distances[order], np.arange(1, count)
    limits = times * np.cumsum(ranked)[:-1] * np.maximum(1, _LEAST_REST / below)
    if not len(
        gaps := np.flatnonzero((ranked[1:] > limits) & (limits > 0) & (count - below <= most))
    ):
        return None
    x = take(far := order[gaps[0] + 1 :])
    near = np.array(
        [np.count_nonzero(((x - own) ** 2).sum(axis=1) <= limits[gaps[0]]) for own in x]
    )
    return ~np.isin(np.arange(count), far[near < floor]) if (near < floor).any() else None


def find_inliers(rows: Rows, floor: int) -> Array:
    """Which rows are not wild, whatever the model, so that all models are judged on the same."""
    if not rows.count:
        return np.ones(0, bool)
    probed = slice(None, None, rows.count // 64 + 1)
    probe = np.sort(
        np.where(rows.known_mask(probed), rows.take(probed), np.nan), axis=0
    )  # gaps go last
    middles = np.count_nonzero(~np.isnan(probe), axis=0) // 2
    centre = np.nan_to_num(np.take_along_axis(probe, middles[None], axis=0))
    distances = rows.distances(Model.from_sets([centre]), np.zeros((1, rows.count), np.int32))

    def filled(which: Array) -> Array:
        return np.where(rows.known_mask(which), rows.take(which), centre)

    found = inliers_by_distance(filled, distances, floor, _WILD_ANYWHERE)
    return np.ones(rows.count, bool) if found is None else found
