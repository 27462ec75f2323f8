"""Give each cluster of the latent space a cell of its own. This is our addition to the paper.

The losses mostly sharpen the partition that they start from. Where the clusters form no grid, a
rigid grid starts with some cells empty and others shared. An encoder can move the clusters instead.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fedkr.core.lloyd import Fit
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model

# A cluster only collects strays if it is both small and loose: it has under this share of the mean
# cluster's rows, and over this many times the mean inertia of the median row's cluster.
_STRAY_SIZE_SHARE = 0.25
_STRAY_INERTIA_RATIO = 2.0

# How often k-means is fitted again without strays. Each time costs a whole fit.
_MAX_REFITS = 4


def fit_plain_centres(
    latent_rows: Rows, n_cells: int, rng: np.random.Generator, n_init: int
) -> Array:
    """Fit plain k-means, and fit it again without any cluster that only collects strays.

    The centres have shape (n_cells, latent), or there is one for each row if the rows are fewer.
    """
    rows = latent_rows
    n_clusters = min(n_cells, latent_rows.count)
    for _ in range(_MAX_REFITS + 1):
        fit = fit_model(rows, (n_clusters,), "sum", rng, n_init=n_init)
        is_stray_cluster = _find_stray_clusters(rows, fit, n_clusters)
        inliers = np.flatnonzero(~is_stray_cluster[fit.codes[0]])
        if not is_stray_cluster.any() or len(inliers) < n_clusters:
            break
        rows = rows.subset(inliers, rows.weights[inliers])
    return fit.model.vectors


def match_centres_to_cells(plain_centres: Array, grid: Model) -> Array:
    """Return for each cell the centre of the cluster that it is to hold.

    The matching has the least total squared distance. A spare cell keeps its own centroid, so the
    result has shape (n_cells, latent).
    """
    centres = grid.centroids().copy()
    costs = cdist(plain_centres, centres, "sqeuclidean")
    clusters, cells = linear_sum_assignment(costs)
    centres[cells] = plain_centres[clusters]
    return centres


def nearest_centre_labels(latent_rows: Rows, centres: Array) -> Array:
    """Return the index of each row's nearest centre, with shape (n_rows,)."""
    return latent_rows.assign(Model.from_sets([centres]))[0]


def _find_stray_clusters(rows: Rows, fit: Fit, n_clusters: int) -> Array:
    """Return a mask of the clusters that only collect strays."""
    labels = fit.codes[0]
    distances = rows.distances(fit.model, fit.codes)
    counts = np.bincount(labels, rows.weights, n_clusters)
    inertias = np.bincount(labels, rows.weights * distances, n_clusters)
    mean_inertias = inertias / np.maximum(counts, 1)

    is_small = counts < _STRAY_SIZE_SHARE * counts.mean()
    is_loose = mean_inertias > _STRAY_INERTIA_RATIO * np.median(mean_inertias[labels])
    return is_small & is_loose
