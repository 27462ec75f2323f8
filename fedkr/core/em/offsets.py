"""Site effects: one vector that is added to all of a site's rows, and that only the site knows."""

import numpy as np

from fedkr.core.em.candidate import Candidate, quotients
from fedkr.core.model import Array

_ITERATIONS, _STILL = 30, 1e-4
# The deviance a row that a larger offset must gain. A site with one cluster gains nearly that by
# sliding to the border between two.
_WORTH = 0.3


def column_means(x: Array) -> Array:
    """Of the known values; zero where there are none."""
    known = ~np.isnan(x)
    return quotients(np.where(known, x, 0).sum(axis=0), known.sum(axis=0))


def fit_offset(candidate: Candidate, x: Array) -> Array:
    """The mean residual of the site's rows `x`, or zero if that gains little.

    It starts from the rows as they are, and from rows that are centred on the model. A near tie
    goes to the smaller offset, so a site that has only one cluster stays with the nearest.
    """
    values, free = int(np.count_nonzero(~np.isnan(x))), candidate.numeric & ~np.isnan(x).all(axis=0)
    zero, model = np.zeros(len(free)), candidate.model
    if not free.any():
        return zero
    centred = (column_means(x) - model.set_means(model.vectors).sum(axis=0)) * free
    found = [_settled(candidate, x, start, free) for start in (zero, centred)]
    best, least = zero, candidate.deviance(candidate.place(x).losses.sum(), values)
    by_chance = free.sum() + 3 * np.sqrt(2 * free.sum())  # far out in a chi-square's tail
    for offset, loss in sorted(found, key=lambda own: own[0] @ own[0]):
        margin = _WORTH * len(x) + (0 if best.any() else by_chance)
        if (deviance := candidate.deviance(loss, values)) < least - margin:
            best, least = offset, deviance
    return best


def _settled(candidate: Candidate, x: Array, offset: Array, free: Array) -> tuple[Array, float]:
    for _ in range(_ITERATIONS):
        placed = candidate.place(moved := x - offset)
        step = column_means(residuals := moved - placed.expected) * free
        if (step**2 <= _STILL * column_means(residuals**2)).all():
            break
        offset = offset + step
    return offset, float(placed.losses.sum())
