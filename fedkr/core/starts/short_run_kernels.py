"""Thousands of short runs on a few points, where Python's overhead would dominate.

points   points × features
weights  points
cells    sets × cells               each cell's protocentroids
vectors  protocentroids × features  one model
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel


@kernel()
def screen_starts(
    points: Array,
    weights: Array,
    cells: Array,
    product: bool,
    steps: int,
    starts: Array,
    out: Array,
) -> None:
    """Improve each of `starts` (trials × vectors) in place, with its inertia in `out` (trials)."""
    misfit = np.empty(len(points))
    for trial in range(len(starts)):
        out[trial] = _settle(points, weights, cells, product, steps, starts[trial], misfit)


@kernel()
def anneal_chain(
    points: Array,
    weights: Array,
    cells: Array,
    product: bool,
    steps: int,
    chances: Array,
    tolerances: Array,
    vectors: Array,
) -> float:
    """Again and again, put a random cell on a badly fitted point. Returns the last inertia.

    chances     moves × 3  uniform from 0 to 1; they pick the cell, its set and the point
    tolerances  moves      by what share each move may raise the inertia, and still be kept
    """
    misfit, trial_misfit, trial = np.empty(len(points)), np.empty(len(points)), vectors.copy()
    inertia = _settle(points, weights, cells, product, steps, vectors, misfit)
    for move in range(len(chances)):
        cell, which = int(chances[move, 0] * cells.shape[1]), int(chances[move, 1] * len(cells))
        point, left = 0, chances[move, 2] * inertia - misfit[0]
        while left > 0 and point < len(points) - 1:
            point += 1
            left -= misfit[point]
        _copy(vectors, trial)
        for f in range(points.shape[1]):
            factor, target = _rest(vectors, cells, cell, which, f, product, points[point, f])
            if abs(factor) > 1e-9 * abs(target):
                trial[cells[which, cell], f] = target / factor
        found = _settle(points, weights, cells, product, steps, trial, trial_misfit)
        if found < inertia * (1 + tolerances[move]):
            _copy(trial, vectors)
            inertia, misfit, trial_misfit = found, trial_misfit, misfit
    return inertia


@kernel()
def _copy(source: Array, target: Array) -> None:
    for h in range(len(source)):
        for f in range(source.shape[1]):
            target[h, f] = source[h, f]


@kernel(inline=True)
def _rest(
    vectors: Array, cells: Array, cell: int, which: int, f: int, product: bool, target: float
) -> tuple[float, float]:
    """In feature `f`, set `which` meets `target` where factor × its value is what is returned."""
    factor = 1.0
    for t in range(len(cells)):
        if t != which and product:
            factor *= vectors[cells[t, cell], f]
        elif t != which:
            target -= vectors[cells[t, cell], f]
    return factor, target


@kernel()
def _settle(
    points: Array,
    weights: Array,
    cells: Array,
    product: bool,
    steps: int,
    vectors: Array,
    misfit: Array,
) -> float:
    """Plain sweeps of Proposition 1. Returns the inertia, with each point's part in `misfit`."""
    (sets, count), features = cells.shape, points.shape[1]
    across, labels = np.ascontiguousarray(points.T), np.empty(len(points), np.int64)
    above, below, distance = np.empty(len(vectors)), np.empty(len(vectors)), np.empty(len(points))
    before = inertia = np.inf
    for _ in range(steps):
        for i in range(len(points)):
            misfit[i], labels[i] = np.inf, 0
        for c in range(count):  # the loops over points are innermost, for the vector registers
            for i in range(len(points)):
                distance[i] = 0
            for f in range(features):
                value = vectors[cells[0, c], f]
                for s in range(1, sets):
                    part = vectors[cells[s, c], f]
                    value = value * part if product else value + part
                for i in range(len(points)):
                    distance[i] += (across[f, i] - value) ** 2
            for i in range(len(points)):
                nearer = distance[i] < misfit[i]
                labels[i] += nearer * (c - labels[i])
                misfit[i] = min(misfit[i], distance[i])
        inertia = 0.0
        for i in range(len(points)):
            misfit[i] *= weights[i]
            inertia += misfit[i]
        if inertia > before * (1 - 1e-4):
            break
        before = inertia
        for f in range(features):
            for s in range(sets):
                for h in range(len(above)):
                    above[h] = below[h] = 0
                for i in range(len(points)):
                    factor, target = _rest(vectors, cells, labels[i], s, f, product, points[i, f])
                    above[cells[s, labels[i]]] += weights[i] * factor * target
                    below[cells[s, labels[i]]] += weights[i] * factor * factor
                for h in range(len(above)):
                    if below[h] > 1e-200:
                        vectors[h, f] = above[h] / below[h]
    return inertia
