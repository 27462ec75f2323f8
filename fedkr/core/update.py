"""Find the best protocentroids for a fixed assignment, by Proposition 1 of the paper."""

import numpy as np

from fedkr.core.model import MIN_DENOMINATOR, MIN_DENOMINATOR_SHARE, Array, Model
from fedkr.core.statistics import ClusterSums, pair_matrix

# In the pseudo-inverse, an eigenvalue up to this is taken for zero. The system is first scaled by
# the counts, so this does not depend on the number of rows.
_MIN_EIGENVALUE = 1e-10


def update_sum(model: Model, statistics: ClusterSums, damping: float = 0.0) -> Model:
    """Update all the sets of a sum model at once, by least squares.

    Unused protocentroids stay put. `damping` holds back the nearly singular directions, which
    would magnify rounded statistics.
    """
    if statistics.known is not None:
        return _update_by_column(model, statistics, damping)

    counts = statistics.counts
    inverse_counts = np.divide(1, counts, out=np.zeros(len(counts)), where=counts > 0)
    # Each protocentroid's mean residual is its best step, if no other set moves.
    step = statistics.sums * inverse_counts[:, None]
    if len(model.sizes) > 1:
        _solve_sets_jointly(step, model, statistics, inverse_counts, damping)
    return model.replace(model.vectors + step)


def update_product(model: Model, set_index: int, numerators: Array, denominators: Array) -> Model:
    """Update one set of a product, and hold the others fixed.

    `numerators` and `denominators` have shape (set_size, n_features), and their ratio is the step.
    Where the other sets are zero no value is better, and the old one stays.
    """
    is_usable = denominators > MIN_DENOMINATOR_SHARE * denominators.max(axis=0) + MIN_DENOMINATOR
    step = np.divide(numerators, denominators, out=np.zeros(numerators.shape), where=is_usable)
    vectors = model.vectors.copy()
    vectors[model.set_slice(set_index)] += step
    return model.replace(vectors)


def centroid_shift(old: Model, new: Model) -> float:
    """Compute the centroids' mean squared shift, times the number of protocentroids.

    No cell is listed. With one set this is the measure that scikit-learn stops on.
    """
    if len(old.sizes) == 1:
        change = new.vectors - old.vectors
        return float(np.vdot(change, change))
    if old.is_product:
        mean_shift = _mean_shift_of_products(old, new)
    else:
        mean_shift = _mean_shift_of_sums(old, new)
    return mean_shift * len(old.vectors)


def _solve_sets_jointly(
    step: Array, model: Model, statistics: ClusterSums, inverse_counts: Array, damping: float
) -> None:
    """Turn `step`, in place, from each set's best step alone into the best step of all together.

    The first set's block of the normal equations is diagonal, so it is eliminated. What remains
    is singular, since an offset can move between sets, so it takes a pseudo-inverse.
    """
    first = slice(None, model.sizes[0])
    rest = slice(model.sizes[0], None)

    # Eliminate the first set.
    shared_weights = pair_matrix(model.sizes, statistics.pairs)
    cross = shared_weights[first, rest]
    coupling = cross * inverse_counts[first, None]
    system = shared_weights[rest, rest] + np.diag(statistics.counts[rest]) - cross.T @ coupling
    right_side = statistics.sums[rest] - cross.T @ step[first]

    # Solve for the other sets, in the directions that are not singular.
    scale = np.sqrt(inverse_counts[rest])[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(scale * system * scale.T)
    is_solvable = eigenvalues > _MIN_EIGENVALUE
    basis = scale * eigenvectors[:, is_solvable]
    eigenvalues = eigenvalues[is_solvable, None]
    coordinates = basis.T @ right_side
    step[rest] = basis @ (coordinates * eigenvalues / (eigenvalues**2 + damping**2))

    # The first set takes what their steps leave.
    step[first] -= coupling @ step[rest]


def _update_by_column(model: Model, statistics: ClusterSums, damping: float) -> Model:
    """Update a sum model from rows with gaps, where each column is a problem of its own.

    Columns with the same counts share a solve.
    """
    known = statistics.divisors
    sums = statistics.sums
    if len(model.sizes) == 1:
        step = np.divide(sums, known, out=np.zeros(sums.shape), where=known > 0)
        return model.replace(model.vectors + step)

    all_counts = np.vstack([known, statistics.pairs]).astype(np.float64)
    patterns, pattern_of_column = np.unique(all_counts.T, axis=0, return_inverse=True)
    vectors = model.vectors.copy()
    for index, pattern in enumerate(patterns):
        columns = pattern_of_column.ravel() == index
        counts = pattern[: len(known)]
        pairs = pattern[len(known) :]
        submodel = model.replace(vectors[:, columns])
        updated = update_sum(submodel, ClusterSums(sums[:, columns], counts, pairs), damping)
        vectors[:, columns] = updated.vectors
    return model.replace(vectors)


def _mean_shift_of_sums(old: Model, new: Model) -> float:
    """Compute the mean squared shift over a sum's cells.

    Over the cells the sets vary independently. So it is the variance of the change within each
    set, plus the square of the mean change of a centroid.
    """
    change = new.vectors - old.vectors
    mean_changes = old.set_means(change)
    variance = old.set_means(change**2).sum() - np.vdot(mean_changes, mean_changes)
    return float(variance + (mean_changes.sum(axis=0) ** 2).sum())


def _mean_shift_of_products(old: Model, new: Model) -> float:
    """Compute the mean squared shift over a product's cells.

    It is built from the changes, set by set: a difference of squares would cancel far from zero.

    With P the old product of the sets so far and D its change, a further set that goes from a to
    b = a + d turns D into D·b + P·d. The loop keeps the means of P², P·D and D² over the cells.
    The variables are named for these letters, and `ab` is one set's mean of a·b.
    """
    a = old.vectors
    b = new.vectors
    d = b - a
    set_means = map(old.set_means, (a * a, a * b, b * b, a * d, b * d, d * d))

    product_squared = np.ones(old.features)
    product_times_change = np.zeros(old.features)
    change_squared = np.zeros(old.features)
    for aa, ab, bb, ad, bd, dd in zip(*set_means, strict=True):
        change_squared = change_squared * bb + 2 * product_times_change * bd + product_squared * dd
        product_times_change = product_times_change * ab + product_squared * ad
        product_squared = product_squared * aa
    return abs(float(change_squared.sum()))
