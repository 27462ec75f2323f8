"""Shake a converged model out of its local minimum, to give Lloyd's algorithm a new start.

To aim a protocentroid at a row is to set it so that one of its centroids lies on that row.
"""

from collections.abc import Callable

import numpy as np

from fedkr.core.lloyd import Fit, aim_protocentroid
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.starts.grid_matching import fit_to_centres
from fedkr.core.starts.seedings import draw_indices
from fedkr.core.statistics import RowSums, protocentroid_counts

Move = Callable[[Rows, Fit, np.random.Generator], Model]

# `reshuffle` holds every cluster's mean, so it is left out if those have more values than this.
_MAX_RESHUFFLED_VALUES = 2**20
# It makes from one up to this many swaps.
_MAX_SWAPS = 3
# `relocate` adds this share of the mean count to each count, so that no chance is infinite.
_COUNT_SMOOTHING = 0.1
# With this chance it aims from a random cell, and not from the row's own.
_NEW_PARTNERS_CHANCE = 0.5
# `perturb` aims once for every so many protocentroids, and at least so many times.
_PROTOCENTROIDS_PER_AIM = 3
_MIN_AIMS = 2


def moves_for(rows: Rows, model: Model) -> tuple[Move, ...]:
    """Return the moves that suit a model, in the order in which to take them in turn."""
    if len(model.sizes) == 1:
        return (relocate,)
    if min(model.cells, rows.count) * rows.features > _MAX_RESHUFFLED_VALUES:
        return relocate, perturb, reseed
    if model.is_product:
        return reshuffle, relocate, reseed, reshuffle, relocate, perturb
    return relocate, reshuffle, relocate, perturb, relocate, reseed, relocate, relocate


def relocate(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Aim one protocentroid, more likely a little-used one, at a row that fits badly."""
    model = fit.model
    counts = protocentroid_counts(model.sizes, fit.codes, rows.weights)
    rarity = 1 / (counts + _COUNT_SMOOTHING * counts.mean())
    protocentroid = int(draw_indices(rarity, 1, rng)[0])
    set_index = model.set_containing(protocentroid)

    [row] = draw_indices(rows.weights * rows.distances(model, fit.codes), 1, rng)
    cell = fit.codes[:, row]
    if rng.random() < _NEW_PARTNERS_CHANCE:
        # With other partners, its other centroids land elsewhere.
        cell = rng.integers(model.sizes).astype(np.int32)
    return aim_protocentroid(model, protocentroid, set_index, cell, _take_row(rows, row))


def perturb(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Aim a few protocentroids at rows of their own, which keeps the layout but not the detail."""
    model = fit.model
    n_aims = max(_MIN_AIMS, len(model.vectors) // _PROTOCENTROIDS_PER_AIM)
    for row in draw_indices(rows.weights, n_aims, rng):
        set_index = int(rng.integers(len(model.sizes)))
        cell = fit.codes[:, row]
        protocentroid = int(model.offsets[set_index] + cell[set_index])
        model = aim_protocentroid(model, protocentroid, set_index, cell, _take_row(rows, row))
    return model


def reseed(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Start one set afresh by aiming each of its protocentroids at a random row."""
    model = fit.model
    set_index = int(rng.integers(len(model.sizes)))
    set_size = model.sizes[set_index]
    cells = rng.integers(model.sizes, size=(set_size, len(model.sizes)))
    for index, row in enumerate(draw_indices(rows.weights, set_size, rng)):
        protocentroid = int(model.offsets[set_index] + index)
        cell = cells[index].astype(np.int32)
        model = aim_protocentroid(model, protocentroid, set_index, cell, _take_row(rows, row))
    return model


def reshuffle(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Keep the clusters, but let a few swap their cells, and fit the protocentroids to that."""
    model = fit.model
    means, codes, weights = _used_clusters(rows, fit)
    for _ in range(rng.integers(1, _MAX_SWAPS + 1)):
        set_index = int(rng.integers(len(model.sizes)))
        cluster = int(rng.integers(len(weights)))
        new_cell = codes[:, cluster].copy()
        new_cell[set_index] = rng.integers(model.sizes[set_index])

        # If another cluster has that cell, it gets this one's in exchange.
        has_new_cell = (codes == new_cell[:, None]).all(axis=0)
        codes[:, has_new_cell] = codes[:, [cluster]]
        codes[:, cluster] = new_cell
    return fit_to_centres(model, means, codes, weights, rng)


def _take_row(rows: Rows, row: int) -> Array:
    """Return one scaled row, with shape (n_features,)."""
    return rows.take(np.array([row]))[0]


def _used_clusters(rows: Rows, fit: Fit) -> tuple[Array, Codes, Array]:
    """Return the mean, the codes and the weight of each cell that has rows of some weight."""
    codes, row_clusters = fit.model.used_cells(fit.codes)
    means, weights = RowSums(rows, codes.shape[1]).means(row_clusters)
    has_weight = weights > 0
    return means[has_weight], np.ascontiguousarray(codes[:, has_weight]), weights[has_weight]
