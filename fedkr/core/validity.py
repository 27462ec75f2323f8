"""Measure how well clusters stand apart, from what adds up over sites.

The silhouette is by Rousseeuw (1987), here with squared distances: a row's mean distance to a
cluster then follows from that cluster's mean and variance. The other two indices are by Caliński
and Harabasz (1974), and by Davies and Bouldin (1979).

A study's other measures are here too: stability, the association of site and cluster, and the BIC.

Throughout, `x` has shape (n_rows, n_features), with NaN for a gap. `labels` has shape (n_rows,),
`means` (n_clusters, n_features), and `cluster_sizes` (n_clusters,).
"""

import math

import numpy as np

from fedkr.core.model import Array

# `mean_silhouette` measures up to so many rows at a time. Larger takes more memory.
_BLOCK_ROWS = 1024
# It takes a sample of the rows beyond so many multiplications. Larger is more exact, and slower.
_MAX_MULTIPLICATIONS = 2**33
# The BIC takes no logarithm of less than this, and divides by no less.
_TINY = 1e-300


def distances_to_means(x: Array, means: Array) -> Array:
    """Compute each row's squared distance to each mean, over the values that the row has.

    The result has shape (n_rows, n_clusters).
    """
    is_known = ~np.isnan(x)
    distances = np.empty((len(x), len(means)))
    # A matrix product would lose the digits of a tight cluster.
    for cluster, mean in enumerate(means):
        differences = np.where(is_known, x - mean, 0)
        distances[:, cluster] = (differences * differences).sum(axis=1)
    return distances


def silhouettes(
    x: Array, labels: Array, means: Array, variances: Array, cluster_sizes: Array
) -> Array:
    """Compute each row's silhouette, among clusters that may have other rows too.

    `variances` has shape (n_clusters,): each cluster's variance, averaged over its columns.
    """
    n_known = (~np.isnan(x)).sum(axis=1)
    mean_distances = distances_to_means(x, means) + np.outer(n_known, variances)
    return _silhouettes_from_distances(mean_distances, labels, cluster_sizes)


def mean_silhouette(x: Array, labels: Array, rng: np.random.Generator) -> float:
    """Compute the mean silhouette of rows that are all at hand, in any number of clusters.

    It is NaN for a single cluster. Where rows times clusters are very many, it is the mean of some
    of the rows.
    """
    _, labels, cluster_sizes = np.unique(labels, return_inverse=True, return_counts=True)
    is_known = ~np.isnan(x)
    centre = np.nansum(x, axis=0) / np.maximum(is_known.sum(axis=0), 1)
    x = np.where(is_known, x - centre, 0)

    means, variances = _cluster_means_and_variances(x, is_known, labels, cluster_sizes)
    mean_squares = means**2 + variances[:, None]

    n_sampled = max(_BLOCK_ROWS, _MAX_MULTIPLICATIONS // means.size)
    sample = rng.permutation(len(x))[:n_sampled]
    by_block = []
    for block in np.array_split(sample, len(sample) // _BLOCK_ROWS + 1):
        # The mean of |x - y|² over a cluster's rows y is |x|² - 2 x·mean + the mean of |y|².
        distances = (x[block] ** 2).sum(axis=1)[:, None] - 2 * x[block] @ means.T
        if is_known[block].all():
            distances += mean_squares.sum(axis=1)
        else:
            distances += is_known[block] @ mean_squares.T
        distances = np.maximum(distances, 0)
        by_block.append(_silhouettes_from_distances(distances, labels[block], cluster_sizes))

    if len(cluster_sizes) <= 1:
        return np.nan
    return float(np.concatenate(by_block).mean())


def calinski_harabasz(
    means: Array, value_counts: Array, cluster_sizes: Array, within_inertia: float
) -> float:
    """Compute the Caliński-Harabasz index of the clusters that have rows. Higher is better.

    `value_counts`, shaped like `means`, counts each cluster's values in each column. The index is
    1 if there is no inertia within the clusters.
    """
    centre = (value_counts * means).sum(axis=0) / np.maximum(value_counts.sum(axis=0), 1)
    between_inertia = float((value_counts * (means - centre) ** 2).sum())
    n_clusters = len(cluster_sizes)
    n_rows = cluster_sizes.sum()
    if within_inertia > 0:
        return between_inertia * (n_rows - n_clusters) / (within_inertia * (n_clusters - 1))
    return 1.0


def davies_bouldin(means: Array, radii: Array) -> float:
    """Compute the Davies-Bouldin index. Lower is better.

    `radii` are each cluster's mean distance from its mean, which is not squared.
    """
    distances = np.sqrt(distances_to_means(means, means))
    summed_radii = np.add.outer(radii, radii)
    ratios = np.divide(summed_radii, distances, out=np.zeros_like(distances), where=distances > 0)
    return float(ratios.max(axis=1).mean())


def best_jaccards(overlap: Array) -> Array:
    """Return each cluster's Jaccard index with its best match in another clustering (Hennig 2007).

    `overlap` has shape (n_clusters, n_other_clusters), and counts the rows that each two share. An
    empty cluster gets NaN.
    """
    sizes = overlap.sum(axis=1)
    other_sizes = overlap.sum(axis=0)
    unions = np.maximum(np.add.outer(sizes, other_sizes) - overlap, 1)
    return np.where(sizes > 0, (overlap / unions).max(axis=1), np.nan)


def cramers_v_part(counts: Array) -> Array:
    """Compute one site's part of `cramers_v`, from the number of its rows in each cluster."""
    return counts.astype(np.float64) ** 2 / max(counts.sum(), 1)


def cramers_v(cluster_sizes: Array, summed_parts: Array, n_sites: int) -> float:
    """Compute Cramér's V, the association of site and cluster, from 0 to 1.

    Both arrays are totals over the sites. `summed_parts` is that of `cramers_v_part`.
    """
    is_used = cluster_sizes > 0
    degrees_of_freedom = min(int(is_used.sum()), n_sites) - 1
    if degrees_of_freedom < 1:
        return 0.0
    phi_squared = (summed_parts[is_used] / cluster_sizes[is_used]).sum() - 1
    return float(np.sqrt(np.clip(phi_squared / degrees_of_freedom, 0, 1)))


def k_means_bic(
    inertia: float, n_values: float, cluster_sizes: Array, n_free_parameters: int
) -> float:
    """Compute the BIC of round Gaussians of one variance, with a share for each cell in use.

    Lower is better. The `inertia` is a sum over `n_values` values. `n_free_parameters` counts those
    of the means alone.
    """
    cluster_sizes = cluster_sizes[cluster_sizes > 0]
    n_rows = cluster_sizes.sum()
    variance = max(inertia / max(n_values, _TINY), _TINY)

    # Both losses are -2 times a log-likelihood.
    gaussian_loss = n_values * (math.log(2 * math.pi * variance) + 1)
    share_loss = -(2 * cluster_sizes @ np.log(cluster_sizes / n_rows))
    penalty = (n_free_parameters + len(cluster_sizes)) * math.log(n_rows)
    return float(gaussian_loss + share_loss + penalty)


def _cluster_means_and_variances(
    x: Array, is_known: Array, labels: Array, cluster_sizes: Array
) -> tuple[Array, Array]:
    """Return each cluster's mean, and its variance over all its values. `x` has 0 in its gaps."""
    order = np.argsort(labels)
    starts = np.cumsum(cluster_sizes) - cluster_sizes
    value_counts = np.add.reduceat(is_known[order], starts, dtype=np.int64)
    means = np.add.reduceat(x[order], starts) / np.maximum(value_counts, 1)

    squared_distances = (((x - means[labels]) * is_known) ** 2).sum(axis=1)
    inertias = np.bincount(labels, squared_distances)
    return means, inertias / np.maximum(value_counts.sum(axis=1), 1)


def _silhouettes_from_distances(distances: Array, labels: Array, cluster_sizes: Array) -> Array:
    """Compute silhouettes from each row's mean distance to each cluster's rows.

    `distances` has shape (n_rows, n_clusters), and is overwritten. A row that is alone in its
    cluster gets 0.
    """
    distances[:, cluster_sizes <= 0] = np.inf
    assigned = (np.arange(len(distances)), labels)
    size = cluster_sizes[labels]
    within = distances[assigned] * size / np.maximum(size - 1, 1)  # without the row itself

    distances[assigned] = np.inf
    nearest_other = distances.min(axis=1, initial=np.inf)
    with np.errstate(invalid="ignore"):
        scores = (nearest_other - within) / np.maximum(nearest_other, within)
    return np.where((size > 1) & np.isfinite(scores), scores, 0)
