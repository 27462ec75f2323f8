"""Run thousands of short fits on a few points, where Python's overhead would dominate.

The kernels share these arguments:

- `points` has shape (n_points, n_features), and `weights` (n_points,).
- `cells` has shape (n_sets, n_cells), and holds the indices of each cell's protocentroids.
- `vectors` is one model, with shape (n_protocentroids, n_features). It is changed in place.
- `max_iter` limits each run of Lloyd's algorithm.
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel

# A run stops once an iteration gains less than this share of the inertia. Smaller is more exact,
# and slower.
_TOL = 1e-4
# A product can't be aimed in a feature where the other sets give at most this share of the target.
_MIN_FACTOR_SHARE = 1e-9
# An update's denominator up to this counts as zero, and the old value then stays.
_MIN_DENOMINATOR = 1e-200


@kernel()
def screen_starts(
    points: Array,
    weights: Array,
    cells: Array,
    is_product: bool,
    max_iter: int,
    starts: Array,
    inertias: Array,
) -> None:
    """Improve each of the `starts` in place by a short run, and write its inertia to `inertias`.

    `starts` has shape (n_starts, n_protocentroids, n_features), and `inertias` (n_starts,).
    """
    losses = np.empty(len(points))
    for i in range(len(starts)):
        inertias[i] = _run_lloyd(points, weights, cells, is_product, max_iter, starts[i], losses)


@kernel()
def anneal_chain(
    points: Array,
    weights: Array,
    cells: Array,
    is_product: bool,
    max_iter: int,
    uniforms: Array,
    tolerances: Array,
    vectors: Array,
) -> float:
    """Put a random cell on a badly fitted point again and again, and return the last inertia.

    `uniforms` has shape (n_moves, 3), with random numbers from 0 to 1 that pick each move's cell,
    the set that moves, and the point. `tolerances`, of shape (n_moves,), says by what share each
    move may raise the inertia, and still be kept.
    """
    losses = np.empty(len(points))
    trial_losses = np.empty(len(points))
    trial = vectors.copy()
    inertia = _run_lloyd(points, weights, cells, is_product, max_iter, vectors, losses)
    for move in range(len(uniforms)):
        cell = int(uniforms[move, 0] * cells.shape[1])
        set_index = int(uniforms[move, 1] * len(cells))

        # A point is drawn in proportion to its loss.
        point = 0
        remaining = uniforms[move, 2] * inertia - losses[0]
        while remaining > 0 and point < len(points) - 1:
            point += 1
            remaining -= losses[point]

        _copy(vectors, trial)
        for feature in range(points.shape[1]):
            factor, target = _factor_and_target(
                vectors, cells, cell, set_index, feature, is_product, points[point, feature]
            )
            if abs(factor) > _MIN_FACTOR_SHARE * abs(target):
                trial[cells[set_index, cell], feature] = target / factor

        new_inertia = _run_lloyd(points, weights, cells, is_product, max_iter, trial, trial_losses)
        if new_inertia < inertia * (1 + tolerances[move]):
            _copy(trial, vectors)
            inertia = new_inertia
            losses, trial_losses = trial_losses, losses
    return inertia


@kernel()
def _copy(source: Array, destination: Array) -> None:
    for i in range(len(source)):
        for j in range(source.shape[1]):
            destination[i, j] = source[i, j]


@kernel(inline=True)
def _factor_and_target(
    vectors: Array,
    cells: Array,
    cell: int,
    set_index: int,
    feature: int,
    is_product: bool,
    target: float,
) -> tuple[float, float]:
    """Return what one set must do for a cell's centroid to meet `target` in one feature.

    The centroid meets it where the returned factor times that set's value is the returned target.
    """
    factor = 1.0
    for other_set in range(len(cells)):
        if other_set != set_index and is_product:
            factor *= vectors[cells[other_set, cell], feature]
        elif other_set != set_index:
            target -= vectors[cells[other_set, cell], feature]
    return factor, target


@kernel()
def _run_lloyd(
    points: Array,
    weights: Array,
    cells: Array,
    is_product: bool,
    max_iter: int,
    vectors: Array,
    losses: Array,
) -> float:
    """Run Lloyd's algorithm with plain sweeps of the paper's Proposition 1.

    Return the inertia at the last assignment, and write each point's part of it to `losses`.
    """
    n_sets, n_cells = cells.shape
    n_features = points.shape[1]
    by_feature = np.ascontiguousarray(points.T)
    labels = np.empty(len(points), np.int64)
    numerators = np.empty(len(vectors))
    denominators = np.empty(len(vectors))
    distances = np.empty(len(points))
    previous_inertia = np.inf
    inertia = np.inf

    for _ in range(max_iter):
        # Assign the points. The loops over them are innermost, for the vector registers.
        for i in range(len(points)):
            losses[i] = np.inf
            labels[i] = 0
        for cell in range(n_cells):
            for i in range(len(points)):
                distances[i] = 0
            for feature in range(n_features):
                centroid = vectors[cells[0, cell], feature]
                for set_index in range(1, n_sets):
                    value = vectors[cells[set_index, cell], feature]
                    centroid = centroid * value if is_product else centroid + value
                for i in range(len(points)):
                    distances[i] += (by_feature[feature, i] - centroid) ** 2
            for i in range(len(points)):
                # This takes the nearer cell without a branch.
                is_nearer = distances[i] < losses[i]
                labels[i] += is_nearer * (cell - labels[i])
                losses[i] = min(losses[i], distances[i])

        inertia = 0.0
        for i in range(len(points)):
            losses[i] *= weights[i]
            inertia += losses[i]
        if inertia > previous_inertia * (1 - _TOL):
            break
        previous_inertia = inertia

        # Update one set at a time, in each feature apart.
        for feature in range(n_features):
            for set_index in range(n_sets):
                for j in range(len(numerators)):
                    numerators[j] = 0
                    denominators[j] = 0
                for i in range(len(points)):
                    value = points[i, feature]
                    factor, target = _factor_and_target(
                        vectors, cells, labels[i], set_index, feature, is_product, value
                    )
                    numerators[cells[set_index, labels[i]]] += weights[i] * factor * target
                    denominators[cells[set_index, labels[i]]] += weights[i] * factor * factor
                for j in range(len(numerators)):
                    if denominators[j] > _MIN_DENOMINATOR:
                        vectors[j, feature] = numerators[j] / denominators[j]
    return inertia
