"""Keeping the floor: no mean of fewer rows than the minimum size leaves a site."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.statistics import protocentroid_counts


def min_size_mask(
    model: Model, codes: Codes, floor: int, only: int | None = None, among: Array | None = None
) -> Array:
    """1 for a row that takes part, and 0 for one that sits out. `only` is the one set to mind.

    Leaving out a row can take another of its protocentroids under the floor, so it repeats.
    With `among`, only those rows are looked at. If that marks values, each column goes apart.
    """
    weights = np.ones(codes.shape[1]) if among is None else among.astype(np.float64)
    while True:
        counts = protocentroid_counts(model.sizes, codes, weights)
        thin = (counts > 0) & (counts < floor)
        if not thin.any():
            return weights
        lines = protocentroid_indices(model, codes)
        leaving = thin[lines if only is None else lines[only, None]].any(axis=0) & (weights > 0)
        if not leaving.any():
            return weights
        weights[leaving] = 0


def min_size_weights(
    rows: Rows,
    model: Model,
    codes: Codes,
    floor: int,
    only: int | None = None,
    inliers: Array | None = None,
) -> Array:
    """The weights of the rows, or with gaps of their values, with 0 for those that sit out.

    The floor counts distinct rows, however much each weighs.
    """
    weights = rows.value_weights
    if inliers is not None:
        weights = (weights.T * inliers).T
    if floor == 1:
        return weights
    return weights * min_size_mask(model, codes, floor, only, weights > 0)


def min_size_for_variances(floor: int) -> int:
    """For a mean that comes with a variance, since those of two values give both."""
    return 1 if floor == 1 else max(floor, 3)
