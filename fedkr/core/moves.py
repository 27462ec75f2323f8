"""Moves that shake a converged model out of its local minimum."""

import numpy as np

from fedkr.core.lloyd import Fit, aim
from fedkr.core.model import Model
from fedkr.core.rows import Rows
from fedkr.core.seeding import draw
from fedkr.core.statistics import count_rows


def relocate(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Aim a protocentroid, likelier a little-used one, at a row that fits badly."""
    model = fit.model
    counts = count_rows(model.sizes, fit.codes, rows.weights)
    line = int(draw(1 / (counts + 0.1 * counts.mean()), 1, rng)[0])
    which = int(np.searchsorted(model.offsets, line, side="right")) - 1
    row = draw(rows.weights * rows.distances(model, fit.codes), 1, rng)
    cell = fit.codes[:, row[0]]
    if rng.random() < 0.5:  # with other partners, its other centroids land elsewhere
        cell = rng.integers(model.sizes).astype(np.int32)
    return aim(model, line, which, cell, rows.take(row)[0])


def jolt(rows: Rows, fit: Fit, rng: np.random.Generator) -> Model:
    """Aim a few protocentroids at rows of their own, which keeps the layout but not the detail."""
    model = fit.model
    for row in draw(rows.weights, max(2, len(model.vectors) // 3), rng):
        which, cell = int(rng.integers(len(model.sizes))), fit.codes[:, row]
        line = int(model.offsets[which] + cell[which])
        model = aim(model, line, which, cell, rows.take(np.array([row]))[0])
    return model
