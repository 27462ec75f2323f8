"""Leave rows out, so that no mean of fewer rows than the minimum size leaves a site."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.statistics import protocentroid_counts

# A mean and a variance of two values would give both values away.
_MIN_VALUES_FOR_VARIANCE = 3


def min_size_mask(
    model: Model,
    codes: Codes,
    min_cluster_size: int,
    only_set: int | None = None,
    among: Array | None = None,
) -> Array:
    """Return 1.0 for each row that takes part, and 0.0 for each that sits out.

    A row sits out if one of its protocentroids has fewer than `min_cluster_size` rows. That can
    take another of its protocentroids under the minimum, so the check repeats.

    With `only_set`, just that set's protocentroids are minded. With the mask `among`, only those
    rows are looked at. If it marks values, with shape (n_rows, n_features), each column goes apart
    and the result has that shape too. Otherwise the result has shape (n_rows,).
    """
    weights = np.ones(codes.shape[1]) if among is None else among.astype(np.float64)
    while True:
        counts = protocentroid_counts(model.sizes, codes, weights)
        is_too_small = (counts > 0) & (counts < min_cluster_size)
        if not is_too_small.any():
            return weights

        protocentroids = protocentroid_indices(model, codes)
        if only_set is not None:
            protocentroids = protocentroids[only_set, None]
        sits_out = is_too_small[protocentroids].any(axis=0) & (weights > 0)
        if not sits_out.any():
            return weights
        weights[sits_out] = 0


def min_size_weights(
    rows: Rows,
    model: Model,
    codes: Codes,
    min_cluster_size: int,
    only_set: int | None = None,
    inliers: Array | None = None,
) -> Array:
    """Return the weights of the rows, or with gaps of their values, with 0 for those that sit out.

    The minimum size counts distinct rows, however much each weighs. Rows that are not in the mask
    `inliers`, of shape (n_rows,), sit out too. `only_set` is as in `min_size_mask`.
    """
    weights = rows.value_weights
    if inliers is not None:
        weights = (weights.T * inliers).T
    if min_cluster_size == 1:
        return weights
    return weights * min_size_mask(model, codes, min_cluster_size, only_set, among=weights > 0)


def min_size_for_variances(min_cluster_size: int) -> int:
    """Return the minimum size for a mean that comes with a variance. A minimum of 1 stays 1."""
    if min_cluster_size == 1:
        return 1
    return max(min_cluster_size, _MIN_VALUES_FOR_VARIANCE)
