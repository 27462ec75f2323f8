"""Find the few rows, such as mistyped ones, that would outweigh all the others."""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows

# An outlier has over so many times the inertia of all the nearer rows. Lower leaves more rows out.
_INERTIA_FACTOR = 100
# The factor for the inertia about the rows' median, which holds that between clusters too.
_INERTIA_FACTOR_ABOUT_MEDIAN = 2
# Where the nearer rows are fewer than this, their inertia is scaled up as if they were so many.
_MIN_NEARER_ROWS = 100

# A site may have a few outliers, or 1% of its rows up to a cap. Beyond that, they are the data.
_FEW_OUTLIERS = 12
_MAX_OUTLIERS = 1000

# The median is taken from at most so many evenly spaced rows. More is more exact, and slower.
_MAX_MEDIAN_ROWS = 64


def inliers_by_distance(
    take_rows: Callable[[Array], Array],
    distances: Array,
    min_cluster_size: int,
    inertia_factor: float = _INERTIA_FACTOR,
) -> Array | None:
    """Return a mask of the rows that are no outliers, or None if there is no outlier.

    `distances` are squared, and have shape (n_rows,). `take_rows` gives rows by their numbers.

    An outlier outweighs all the inliers `inertia_factor` times, and has too few near it to reach
    the minimum size. It would drag a centroid away from the others, and show itself in the sum.
    """
    n_rows = len(distances)
    largest = distances.max(initial=0)
    max_outliers = _max_outliers(n_rows, min_cluster_size)
    if min_cluster_size == 1:
        return None

    # A quick test spares the sort: with too many rows this far out, none can stand out enough.
    inlier_limit = largest / (inertia_factor * _MIN_NEARER_ROWS)
    if np.count_nonzero(distances > inlier_limit) > max_outliers:
        return None

    # Look for a jump in the sorted distances, to a row that outweighs all those before it.
    order = np.argsort(distances)
    ranked = distances[order]
    n_nearer = np.arange(1, n_rows)
    limits = inertia_factor * np.cumsum(ranked)[:-1] * np.maximum(1, _MIN_NEARER_ROWS / n_nearer)
    is_jump = (ranked[1:] > limits) & (limits > 0) & (n_rows - n_nearer <= max_outliers)
    jumps = np.flatnonzero(is_jump)
    if not len(jumps):
        return None

    # Of the rows beyond the first jump, those with enough company are a cluster, and stay.
    far_rows = order[jumps[0] + 1 :]
    n_near = _count_near_each(take_rows(far_rows), limits[jumps[0]])
    is_alone = n_near < min_cluster_size
    if not is_alone.any():
        return None
    return ~np.isin(np.arange(n_rows), far_rows[is_alone])


def find_inliers(rows: Rows, min_cluster_size: int) -> Array:
    """Return a mask of the rows that are no outliers, whatever the model.

    Distances are taken from the rows' median, so that all models are judged on the same rows.
    """
    if not rows.count:
        return np.ones(0, bool)
    median = _approximate_median(rows)
    distances = rows.distances(Model.from_sets([median]), np.zeros((1, rows.count), np.int32))

    def take_filled(selection: Array) -> Array:
        return np.where(rows.known_mask(selection), rows.take(selection), median)

    inliers = inliers_by_distance(
        take_filled, distances, min_cluster_size, _INERTIA_FACTOR_ABOUT_MEDIAN
    )
    return np.ones(rows.count, bool) if inliers is None else inliers


def _max_outliers(n_rows: int, min_cluster_size: int) -> int:
    """Return how many rows may be outliers. Fewer than the minimum size always may."""
    few_or_one_percent = max(_FEW_OUTLIERS, n_rows // 100)
    capped = min(n_rows // 4, few_or_one_percent, _MAX_OUTLIERS)
    return max(min_cluster_size - 1, capped)


def _count_near_each(x: Array, max_squared_distance: float) -> Array:
    """Count, for each row of `x`, the rows within that distance of it, itself included."""
    counts = []
    for row in x:
        squared_distances = ((x - row) ** 2).sum(axis=1)
        counts.append(np.count_nonzero(squared_distances <= max_squared_distance))
    return np.array(counts)


def _approximate_median(rows: Rows) -> Array:
    """Return each column's median over a few rows, or 0 for only gaps: shape (1, n_features)."""
    spaced = slice(None, None, rows.count // _MAX_MEDIAN_ROWS + 1)
    sample = np.where(rows.known_mask(spaced), rows.take(spaced), np.nan)
    sample = np.sort(sample, axis=0)  # gaps go last
    middles = np.count_nonzero(~np.isnan(sample), axis=0) // 2
    return np.nan_to_num(np.take_along_axis(sample, middles[None], axis=0))
