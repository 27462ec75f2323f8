"""Giving each cluster of the latent space a cell of its own. Our own addition.

The losses mostly sharpen the partition that they start from. Where the clusters form no grid, a
rigid grid starts with some cells empty and others shared. An encoder can move the clusters instead.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model

# Strays are a cluster under this part of an even share, and this many times as loose as most.
_FEW, _LOOSE = 0.25, 2.0
_MOST_REFITS = 4


def fit_plain_centres(latent: Rows, cells: int, rng: np.random.Generator, n_init: int) -> Array:
    """Plain k-means, which is fitted again without any cluster that only collects strays."""
    rows, size = latent, min(cells, latent.count)
    for _ in range(_MOST_REFITS + 1):
        fit = fit_model(rows, (size,), "sum", rng, n_init=n_init)
        labels, distances = fit.codes[0], rows.distances(fit.model, fit.codes)
        counts = np.bincount(labels, rows.weights, size)
        spreads = np.bincount(labels, rows.weights * distances, size) / np.maximum(counts, 1)
        strays = (counts < _FEW * counts.mean()) & (spreads > _LOOSE * np.median(spreads[labels]))
        kept = np.flatnonzero(~strays[labels])
        if not strays.any() or len(kept) < size:
            break
        rows = rows.subset(kept, rows.weights[kept])
    return fit.model.vectors


def match_centres_to_cells(plain: Array, grid: Model) -> Array:
    """For each cell, the centre of the cluster that it is to hold. A spare cell keeps its own."""
    centres = grid.centroids().copy()
    clusters, cells = linear_sum_assignment(cdist(plain, centres, "sqeuclidean"))
    centres[cells] = plain[clusters]
    return centres


def nearest_centre_labels(latent: Rows, centres: Array) -> Array:
    return latent.assign(Model.from_sets([centres]))[0]
