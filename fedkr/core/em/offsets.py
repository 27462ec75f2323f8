"""Site effects: one vector that is added to all of a site's rows, and that only the site knows."""

import numpy as np

from fedkr.core.em.candidate import Candidate, Placed, quotients
from fedkr.core.model import Array
from fedkr.core.statistics import count_rows

_ITERATIONS, _STILL = 30, 1e-4
_WORTH = 0.3  # the deviance a row that a larger offset must gain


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

    def deviance(placed: Placed) -> float:
        rows = count_rows(model.sizes, placed.codes)
        misfit = candidate.deviance(placed.losses.sum(), values)
        return misfit + label_cost(rows, len(x)) - candidate.share_cost(rows)

    best, least = zero, deviance(candidate.place(x))
    by_chance = free.sum() + 3 * np.sqrt(2 * free.sum())  # far out in a chi-square's tail
    for offset, placed in sorted(found, key=lambda own: own[0] @ own[0]):
        if deviance(placed) < least - _WORTH * len(x) - (0 if best.any() else by_chance):
            best, least = offset, deviance(placed)
    return best


def label_cost(rows: Array, count: int) -> float:
    """The deviance of a site's labels under its own shares.

    Without it, a site of one cluster would gain by sliding to the border between two.
    """
    return float(-2 * rows @ np.log(np.maximum(rows, 1) / max(count, 1)))


def _settled(candidate: Candidate, x: Array, offset: Array, free: Array) -> tuple[Array, Placed]:
    for _ in range(_ITERATIONS):
        placed = candidate.place(moved := x - offset)
        step = column_means(residuals := moved - placed.expected) * free
        if (step**2 <= _STILL * column_means(residuals**2)).all():
            break
        offset = offset + step
    return offset, placed
