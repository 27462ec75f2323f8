"""Growing the sets while the Bayesian information criterion falls, as X-means does."""

import math
from collections.abc import Callable

import numpy as np

from fedkr.core.lloyd import Fit
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

_PATIENCE = 2  # steps without a gain, since one step can land between two good shapes
_MOST_VECTORS = 64


def bic(rows: Rows, fit: Fit) -> float:
    """For round Gaussians of one variance, with a share for each cell in use. Lower is better."""
    total = rows.weights.sum()
    cells = np.unique(fit.model.labels(fit.codes), return_inverse=True)[1]
    sizes = np.bincount(cells, rows.weights)
    sizes = sizes[sizes > 0]
    variance = max(fit.inertia / total, 1e-12 * rows.variance, 1e-300) / rows.features
    misfit = total * rows.features * (math.log(2 * math.pi * variance) + 1)
    # Each set after the first has one vector's worth of offset or scale that is not free.
    vectors = len(fit.model.vectors) - len(fit.model.sizes) + 1
    parameters = vectors * rows.features + len(sizes)
    return float(misfit - 2 * (sizes * np.log(sizes / total)).sum() + parameters * math.log(total))


def grow(rows: Rows, fit_sizes: Callable[[Sizes], Fit]) -> Fit:
    """Grow one set, then two, and so on while another set helps."""
    best, room = _grow_from(rows, fit_sizes, (1,)), min(_MOST_VECTORS, rows.count // 2)
    for sets in range(2, room // 2 + 1):
        grown = _grow_from(rows, fit_sizes, (2,) * sets)
        if bic(rows, grown) >= bic(rows, best):
            break
        best = grown
    return best


def _grow_from(rows: Rows, fit_sizes: Callable[[Sizes], Fit], sizes: Sizes) -> Fit:
    """Add one protocentroid at a time, to the set where it does most."""
    best, stale = fit_sizes(sizes), 0
    while stale <= _PATIENCE and sum(sizes) < min(_MOST_VECTORS, rows.count // 2):
        larger = ((*sizes[:at], size + 1, *sizes[at + 1 :]) for at, size in enumerate(sizes))
        shapes = sorted({tuple(sorted(shape, reverse=True)) for shape in larger})
        current = min(map(fit_sizes, shapes), key=lambda fit: bic(rows, fit))
        best, stale = (current, 0) if bic(rows, current) < bic(rows, best) else (best, stale + 1)
        sizes = current.model.sizes
    return best
