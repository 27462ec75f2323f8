"""Trying hundreds of random starts on a few points, where Python's overhead would dominate."""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel


@kernel()
def screen(
    points: Array,
    weights: Array,
    cells: Array,
    product: bool,
    steps: int,
    starts: Array,
    out: Array,
) -> None:
    """Improve each of `starts` in place by plain sweeps of Proposition 1, and note its inertia.

    points   points × features
    weights  points
    cells    sets × cells                        each cell's protocentroids
    starts   trials × protocentroids × features
    out      trials                              filled with each one's inertia
    """
    (sets, count), features = cells.shape, points.shape[1]
    centroids, labels = np.empty((count, features)), np.empty(len(points), np.int64)
    above, below = np.empty(starts.shape[1]), np.empty(starts.shape[1])
    for trial in range(len(starts)):
        vectors, before = starts[trial], np.inf
        for _ in range(steps):
            for c in range(count):
                for f in range(features):
                    value = vectors[cells[0, c], f]
                    for s in range(1, sets):
                        part = vectors[cells[s, c], f]
                        value = value * part if product else value + part
                    centroids[c, f] = value
            inertia = 0.0
            for i in range(len(points)):
                nearest, labels[i] = np.inf, 0
                for c in range(count):
                    distance = 0.0
                    for f in range(features):
                        distance += (points[i, f] - centroids[c, f]) ** 2
                    if distance < nearest:
                        nearest, labels[i] = distance, c
                inertia += weights[i] * nearest
            out[trial] = inertia
            if inertia > before * (1 - 1e-4):
                break
            before = inertia
            for f in range(features):
                for s in range(sets):
                    for h in range(len(above)):
                        above[h] = below[h] = 0
                    for i in range(len(points)):
                        factor, target = 1.0, points[i, f]
                        for t in range(sets):
                            if t != s and product:
                                factor *= vectors[cells[t, labels[i]], f]
                            elif t != s:
                                target -= vectors[cells[t, labels[i]], f]
                        above[cells[s, labels[i]]] += weights[i] * factor * target
                        below[cells[s, labels[i]]] += weights[i] * factor * factor
                    for h in range(len(above)):
                        if below[h] > 1e-200:
                            vectors[h, f] = above[h] / below[h]
