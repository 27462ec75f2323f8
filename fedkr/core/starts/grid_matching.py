"""Fit protocentroids to given centres, each of which is matched to one cell of the grid."""

from typing import NamedTuple

import numpy as np

from fedkr.core.lloyd import ModelUpdater
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.update import update_product

# For each of the next five, a larger number finds a better minimum more often, and is slower.
_N_GUESSES = 3  # random starts that run beside a product's model
_N_SWEEPS = 8  # updates of each set of a product
_MAX_REMATCHINGS = 6  # turns of fitting the model and matching the centres anew
_N_RANDOM_MATCHINGS = 4  # matchings that are drawn afresh
_N_SWAPS = 25  # small changes to the best matching

_CENTRES_PER_SWAP = 3
# Results within this share of each other count as equal, so that rounding can't pick between them.
_TIE_TOLERANCE = 1e-9


class _Matching(NamedTuple):
    """A matching gives each centre a cell, and holds the model that was fitted to it."""

    inertia: float
    model: Model
    cells: Array  # (n_centres,); each centre's cell number


def fit_to_centres(
    model: Model, centres: Array, codes: Codes, weights: Array, rng: np.random.Generator
) -> Model:
    """Fit the protocentroids to weighted `centres`, whose cells are fixed by `codes`.

    `centres` has shape (n_centres, n_features), and `codes` (n_sets, n_centres). With the cells
    fixed, each feature of a product is a problem of its own, with its own minima. So a few guesses
    run beside the model, and each feature keeps its best.
    """
    if not model.is_product:
        return ModelUpdater(make_rows(centres, weights), model).update(model, codes)

    # The guesses are further features of one wide model, fitted to copies of the centres.
    n_features = model.features
    n_copies = _N_GUESSES + 1
    guesses = rng.normal(size=(len(model.vectors), _N_GUESSES * n_features))
    wide = model.replace(np.hstack([model.vectors, guesses]))
    targets = make_rows(np.tile(centres, n_copies), weights)
    for _ in range(_N_SWEEPS):
        for set_index in model.set_indices:
            numerators, denominators = targets.product_terms(wide, codes, set_index, weights)
            wide = update_product(wide, set_index, numerators, denominators)

    errors = weights @ (wide.compose(codes) - targets.raw) ** 2
    # Rounding must not pick between equals, so the earlier copies get a head start.
    handicaps = _TIE_TOLERANCE * np.outer(range(n_copies), weights @ centres**2)
    best_copies = (errors.reshape(-1, n_features) + handicaps).argmin(axis=0)
    best_columns = best_copies * n_features + np.arange(n_features)
    return model.replace(np.ascontiguousarray(wide.vectors[:, best_columns]))


def match_to_grid(blank: Model, centres: Array, weights: Array, rng: np.random.Generator) -> Model:
    """Search for the matching of centres to cells that a model shaped like `blank` fits best.

    `centres` has shape (n_cells, n_features). Random matchings come first, and then small changes
    to the best one.
    """
    best = _refine_matching(blank, rng.permutation(blank.cells), centres, weights, rng)
    for attempt in range(1, _N_RANDOM_MATCHINGS + _N_SWAPS):
        if attempt < _N_RANDOM_MATCHINGS:
            model = blank
            cells = rng.permutation(blank.cells)
        else:
            model = best.model
            cells = best.cells.copy()
            swapped = rng.permutation(blank.cells)[:_CENTRES_PER_SWAP]
            cells[swapped] = cells[np.roll(swapped, 1)]

        trial = _refine_matching(model, cells, centres, weights, rng)
        if trial.inertia < best.inertia * (1 - _TIE_TOLERANCE):
            best = trial
    return best.model


def _refine_matching(
    model: Model, cells: Array, centres: Array, weights: Array, rng: np.random.Generator
) -> _Matching:
    """Take turns to fit the model to the matching and to match the centres to its centroids."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    for _ in range(_MAX_REMATCHINGS):
        model = fit_to_centres(model, centres, model.codes(cells), weights, rng)
        costs = cdist(centres, model.centroids(), "sqeuclidean") * weights[:, None]
        previous_cells = cells
        _, cells = linear_sum_assignment(costs)
        if np.array_equal(previous_cells, cells):
            break
    inertia = float(costs[np.arange(len(cells)), cells].sum())
    return _Matching(inertia, model, cells)
