"""How well clusters stand apart, from what adds up over sites.

The silhouette is by Rousseeuw (1987), here with squared distances: a row's mean distance to a
cluster then follows from that cluster's mean and variance. The other two indices are by Caliński
and Harabasz (1974), and by Davies and Bouldin (1979).
"""

import math

import numpy as np

from fedkr.core.model import Array

_BLOCK, _MOST_PRODUCTS = 1024, 2**33


def distances_to_means(x: Array, means: Array) -> Array:
    """Rows × clusters: the squared distance, over the values that a row has."""
    known, table = ~np.isnan(x), np.empty((len(x), len(means)))
    for at, mean in enumerate(means):  # a matrix product would lose the digits of a tight cluster
        apart = np.where(known, x - mean, 0)
        table[:, at] = (apart * apart).sum(axis=1)
    return table


def silhouettes(x: Array, labels: Array, means: Array, variances: Array, rows: Array) -> Array:
    """Each row's. `variances` are each cluster's, averaged over its columns."""
    spreads = np.outer((~np.isnan(x)).sum(axis=1), variances)
    return _silhouettes(distances_to_means(x, means) + spreads, labels, rows)


def mean_silhouette(x: Array, labels: Array, rng: np.random.Generator) -> float:
    """Of rows that are all at hand, in any number of clusters. NaN for a single one.

    Where rows times clusters are very many, it is the mean of some of the rows.
    """
    _, labels, rows = np.unique(labels, return_inverse=True, return_counts=True)
    known = ~np.isnan(x)
    x = np.where(known, x - np.nansum(x, axis=0) / np.maximum(known.sum(axis=0), 1), 0)
    order, starts = np.argsort(labels), np.cumsum(rows) - rows
    values = np.add.reduceat(known[order], starts, dtype=np.int64)
    means = np.add.reduceat(x[order], starts) / np.maximum(values, 1)
    within = np.bincount(labels, (((x - means[labels]) * known) ** 2).sum(axis=1))
    squares = means**2 + (within / np.maximum(values.sum(axis=1), 1))[:, None]
    some = rng.permutation(len(x))[: max(_BLOCK, _MOST_PRODUCTS // means.size)]
    found = []
    for at in np.array_split(some, len(some) // _BLOCK + 1):
        table = (x[at] ** 2).sum(axis=1)[:, None] - 2 * x[at] @ means.T
        table += squares.sum(axis=1) if known[at].all() else known[at] @ squares.T
        found.append(_silhouettes(np.maximum(table, 0), labels[at], rows))
    return float(np.concatenate(found).mean()) if len(rows) > 1 else np.nan


def _silhouettes(table: Array, labels: Array, rows: Array) -> Array:
    """From each row's mean distance to each cluster's rows."""
    table[:, rows <= 0] = np.inf
    index, size = (np.arange(len(table)), labels), rows[labels]
    own = table[index] * size / np.maximum(size - 1, 1)  # without the row itself
    table[index] = np.inf
    nearest = table.min(axis=1, initial=np.inf)
    with np.errstate(invalid="ignore"):
        found = (nearest - own) / np.maximum(nearest, own)
    return np.where((size > 1) & np.isfinite(found), found, 0)


def calinski_harabasz(means: Array, values: Array, rows: Array, within: float) -> float:
    """Of the clusters that have rows. `values` counts each one's in each column."""
    centre = (values * means).sum(axis=0) / np.maximum(values.sum(axis=0), 1)
    between = float((values * (means - centre) ** 2).sum())
    return between * (rows.sum() - len(rows)) / (within * (len(rows) - 1)) if within > 0 else 1.0


def davies_bouldin(means: Array, radii: Array) -> float:
    """`radii` are each cluster's mean distance from its mean, which is not squared."""
    apart = np.sqrt(distances_to_means(means, means))
    ratios = np.divide(np.add.outer(radii, radii), apart, np.zeros_like(apart), where=apart > 0)
    return float(ratios.max(axis=1).mean())


def best_jaccards(overlap: Array) -> Array:
    """For each line of a table of two clusterings: its best match (Hennig 2007). NaN if empty."""
    own, others = overlap.sum(axis=1), overlap.sum(axis=0)
    unions = np.maximum(np.add.outer(own, others) - overlap, 1)
    return np.where(own > 0, (overlap / unions).max(axis=1), np.nan)


def cramers_v_part(counts: Array) -> Array:
    """One site's part of `cramers_v`, from its rows in each cluster."""
    return counts.astype(np.float64) ** 2 / max(counts.sum(), 1)


def cramers_v(rows: Array, concentrations: Array, sites: int) -> float:
    """The association of site and cluster, from 0 to 1. Both arrays are totals over the sites."""
    used = rows > 0
    if (freedom := min(int(used.sum()), sites) - 1) < 1:
        return 0.0
    return float(np.sqrt(np.clip(((concentrations[used] / rows[used]).sum() - 1) / freedom, 0, 1)))


def k_means_bic(inertia: float, values: float, sizes: Array, means: int) -> float:
    """For round Gaussians of one variance, with a share for each cell in use. Lower is better.

    The `inertia` is of so many `values`, the cells have those `sizes`, and `means` are free.
    """
    sizes = sizes[sizes > 0]
    rows = sizes.sum()
    variance = max(inertia / max(values, 1e-300), 1e-300)
    misfit = values * (math.log(2 * math.pi * variance) + 1) - 2 * sizes @ np.log(sizes / rows)
    return float(misfit + (means + len(sizes)) * math.log(rows))
