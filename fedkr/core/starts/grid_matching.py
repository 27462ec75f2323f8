"""Fitting protocentroids to given centres, each of which has a place in the grid of cells."""

import numpy as np

from fedkr.core.lloyd import ModelUpdater
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.update import update_product

_GUESSES, _SWEEPS = 3, 8
_MATCHINGS, _FRESH_TRIES, _SWAPS = 6, 4, 25


def fit_to_centres(
    model: Model, centres: Array, codes: Codes, weights: Array, rng: np.random.Generator
) -> Model:
    """With the cells fixed, each feature of a product is its own problem with its own minima.

    So a few guesses run beside the model, and each feature keeps its best.
    """
    if not model.is_product:
        return ModelUpdater(make_rows(centres, weights), model).update(model, codes)
    features = model.features
    guesses = rng.normal(size=(len(model.vectors), _GUESSES * features))
    wide = model.replace(np.hstack([model.vectors, guesses]))
    targets = make_rows(np.tile(centres, _GUESSES + 1), weights)
    for _ in range(_SWEEPS):
        for which in range(len(model.sizes)):
            wide = update_product(wide, which, *targets.product_terms(wide, codes, which, weights))
    errors = weights @ (wide.compose(codes) - targets.raw) ** 2
    # Rounding must not pick between equals, so the earlier ones get a head start.
    errors = errors.reshape(-1, features) + 1e-9 * np.outer(
        range(_GUESSES + 1), weights @ centres**2
    )
    chosen = errors.argmin(axis=0) * features + np.arange(features)
    return model.replace(np.ascontiguousarray(wide.vectors[:, chosen]))


def match_to_grid(blank: Model, centres: Array, weights: Array, rng: np.random.Generator) -> Model:
    """Search for the places that suit one centre a cell: random ones first, then small changes."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    def settle(model: Model, places: Array) -> tuple[float, Model, Array]:
        for _ in range(_MATCHINGS):
            model = fit_to_centres(model, centres, model.codes(places), weights, rng)
            costs = cdist(centres, model.centroids(), "sqeuclidean") * weights[:, None]
            before, places = places, linear_sum_assignment(costs)[1]
            if np.array_equal(before, places):
                break
        return float(costs[np.arange(len(places)), places].sum()), model, places

    best = settle(blank, rng.permutation(blank.cells))
    for attempt in range(1, _FRESH_TRIES + _SWAPS):
        if attempt < _FRESH_TRIES:
            trial = settle(blank, rng.permutation(blank.cells))
        else:
            places, turned = best[2].copy(), rng.permutation(blank.cells)[:3]
            places[turned] = places[np.roll(turned, 1)]
            trial = settle(best[1], places)
        best = trial if trial[0] < best[0] * (1 - 1e-9) else best
    return best[1]
