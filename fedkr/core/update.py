"""Proposition 1 of the paper: the best protocentroids for a fixed assignment."""

import numpy as np

from fedkr.core.model import MIN_DENOMINATOR, MIN_DENOMINATOR_SHARE, Array, Model
from fedkr.core.statistics import ClusterSums, pair_matrix


def update_sum(model: Model, statistics: ClusterSums, damping: float = 0.0) -> Model:
    """Solve for all sets at once, by least squares. Unused protocentroids stay put.

    The first set's block of the normal equations is diagonal, so it is eliminated. What remains
    is singular, since an offset can move between sets, so it takes a pseudo-inverse.
    `damping` holds back the nearly singular directions, which would magnify rounded statistics.
    """
    if statistics.known is not None:
        return _update_by_column(model, statistics, damping)
    first, counts, residuals = model.sizes[0], statistics.counts, statistics.sums
    inverse = np.divide(1, counts, out=np.zeros(len(counts)), where=counts > 0)
    step = residuals * inverse[:, None]
    if len(model.sizes) > 1:
        shared = pair_matrix(model.sizes, statistics.pairs)
        cross = shared[:first, first:]
        pull = cross * inverse[:first, None]
        system = shared[first:, first:] + np.diag(counts[first:]) - cross.T @ pull
        root = np.sqrt(inverse[first:])[:, None]
        values, basis = np.linalg.eigh(root * system * root.T)
        solvable = values > 1e-10
        basis = root * basis[:, solvable]
        target = basis.T @ (residuals[first:] - cross.T @ step[:first])
        values = values[solvable, None]
        step[first:] = basis @ (target * values / (values**2 + damping**2))
        step[:first] -= pull @ step[first:]
    return model.replace(model.vectors + step)


def _update_by_column(model: Model, statistics: ClusterSums, damping: float) -> Model:
    """With gaps, each column is a problem of its own. Those with the same counts share a solve."""
    known, sums = statistics.divisors, statistics.sums
    if len(model.sizes) == 1:
        step = np.divide(sums, known, out=np.zeros(sums.shape), where=known > 0)
        return model.replace(model.vectors + step)
    vectors = model.vectors.copy()
    counts = np.vstack([known, statistics.pairs]).astype(np.float64)
    patterns, of_column = np.unique(counts.T, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        columns = of_column.ravel() == number
        alike = ClusterSums(sums[:, columns], pattern[: len(known)], pattern[len(known) :])
        vectors[:, columns] = update_sum(model.replace(vectors[:, columns]), alike, damping).vectors
    return model.replace(vectors)


def update_product(model: Model, which: int, numerators: Array, denominators: Array) -> Model:
    """Update one set. Where the other sets are zero no value is better, and the old one stays."""
    vectors = model.vectors.copy()
    usable = denominators > MIN_DENOMINATOR_SHARE * denominators.max(axis=0) + MIN_DENOMINATOR
    vectors[model.set_slice(which)] += np.divide(
        numerators, denominators, out=np.zeros(numerators.shape), where=usable
    )
    return model.replace(vectors)


def centroid_shift(old: Model, new: Model) -> float:
    """The centroids' mean squared shift, times the number of protocentroids.

    No cell is listed. With one set this is the measure that scikit-learn stops on.
    """
    a, b, means = old.vectors, new.vectors, old.set_means
    if len(old.sizes) == 1:
        return float(np.vdot(change := b - a, change))
    if old.is_product:
        shift = _shift_of_products(old, new)
    else:
        drift = means(change := b - a)
        shift = means(change**2).sum() - np.vdot(drift, drift) + (drift.sum(axis=0) ** 2).sum()
    return float(shift) * len(a)


def _shift_of_products(old: Model, new: Model) -> float:
    """Built from the changes, set by set: a difference of squares would cancel far from zero.

    With P the old product of the sets so far and D its change, a further set that goes from a to
    b = a + d turns D into D·b + P·d. The loop keeps the means of P², P·D and D² over the cells.
    """
    a, b = old.vectors, new.vectors
    d = b - a
    means = map(old.set_means, (a * a, a * b, b * b, a * d, b * d, d * d))
    square, cross, shift = np.ones(old.features), np.zeros(old.features), np.zeros(old.features)
    for aa, ab, bb, ad, bd, dd in zip(*means, strict=True):
        shift = shift * bb + 2 * cross * bd + square * dd
        cross = cross * ab + square * ad
        square = square * aa
    return abs(float(shift.sum()))
