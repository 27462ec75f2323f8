"""Moves that shake a converged model out of its local minimum."""

from collections.abc import Callable

import numpy as np

from fedkr.core.lloyd import Fit, aim_protocentroid
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.starts.grid_matching import fit_to_centres
from fedkr.core.starts.seedings import draw_indices
from fedkr.core.statistics import RowSums, protocentroid_counts

_CLUSTER_VALUES = 2**20  # reshuffling holds every cluster's mean


def relocate(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Aim a protocentroid, likelier a little-used one, at a row that fits badly."""
    model = fit.model
    counts = protocentroid_counts(model.sizes, fit.codes, rows.weights)
    line = int(draw_indices(1 / (counts + 0.1 * counts.mean()), 1, rng)[0])
    which = model.set_containing(line)
    row = draw_indices(rows.weights * rows.distances(model, fit.codes), 1, rng)
    cell = fit.codes[:, row[0]]
    if rng.random() < 0.5:  # with other partners, its other centroids land elsewhere
        cell = rng.integers(model.sizes).astype(np.int32)
    return aim_protocentroid(model, line, which, cell, rows.take(row)[0])


def perturb(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Aim a few protocentroids at rows of their own, which keeps the layout but not the detail."""
    model = fit.model
    for row in draw_indices(rows.weights, max(2, len(model.vectors) // 3), rng):
        which, cell = int(rng.integers(len(model.sizes))), fit.codes[:, row]
        line = int(model.offsets[which] + cell[which])
        model = aim_protocentroid(model, line, which, cell, rows.take(np.array([row]))[0])
    return model


def reseed(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Start one set afresh, and keep the others."""
    model = fit.model
    which = int(rng.integers(len(model.sizes)))
    cells = rng.integers(model.sizes, size=(model.sizes[which], len(model.sizes)))
    for index, row in enumerate(draw_indices(rows.weights, len(cells), rng)):
        line, cell = int(model.offsets[which] + index), cells[index].astype(np.int32)
        model = aim_protocentroid(model, line, which, cell, rows.take(np.array([row]))[0])
    return model


def reshuffle(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Keep the clusters, but let a few swap their places in the grid of cells."""
    model = fit.model
    means, codes, weights = _clusters(rows, fit)
    for _ in range(rng.integers(1, 4)):
        which, one = int(rng.integers(len(model.sizes))), int(rng.integers(len(weights)))
        cell = codes[:, one].copy()
        cell[which] = rng.integers(model.sizes[which])
        taken = (codes == cell[:, None]).all(axis=0)
        codes[:, taken], codes[:, one] = codes[:, [one]], cell
    return fit_to_centres(model, means, codes, weights, rng)


def _clusters(rows: Rows, fit: Fit) -> tuple[Array, Codes, Array]:
    """The mean, codes and weight of each cell in use."""
    cells, index = fit.model.used_cells(fit.codes)
    means, weights = RowSums(rows, cells.shape[1]).means(index)
    return means[weights > 0], np.ascontiguousarray(cells[:, weights > 0]), weights[weights > 0]


def moves_for(
    rows: Rows, model: Model
) -> tuple[Callable[[Rows, Fit, np.random.Generator], Model], ...]:
    """The moves to take in turn."""
    if len(model.sizes) == 1:
        return (relocate,)
    if min(model.cells, rows.count) * rows.features > _CLUSTER_VALUES:
        return relocate, perturb, reseed
    if model.is_product:
        return reshuffle, relocate, reseed, reshuffle, relocate, perturb
    return relocate, reshuffle, relocate, perturb, relocate, reseed, relocate, relocate
