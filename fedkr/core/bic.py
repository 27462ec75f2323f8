"""Choosing the sets by the Bayesian information criterion, as X-means does."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Model
from fedkr.core.search.rows import Rows
from fedkr.core.starts.refinement import can_list_removal_costs, removal_costs
from fedkr.core.validity import k_means_bic
from fedkr.limits import Sizes
from fedkr.notes import note

MAX_AUTO_VECTORS = 64
CATEGORIES_NOTE = (
    "--sets auto can't judge categories under k-means, and may find too few clusters. "
    "--strategy mixture can."
)
_STRIDES = 3  # a set's size is changed by up to this, since one step can land between good shapes
_RUNG = 1.4
# With a cell for nearly every row, the criterion takes noise for structure.
_ROWS_A_CELL, _MOST_CELLS = 8, 2**14


@dataclass(frozen=True)
class SetsFit:
    fit: Fit
    inertia: float  # of the rows, where the fit was to a summary of them
    bic: float


def bic(rows: Rows, fit: Fit, within: float, indicators: int) -> float:
    """That of a fit. Where `rows` are means that stand for others, `within` is inside them.

    So many features are `indicators` of levels. They hardly vary within a cluster, and counted as
    dimensions they would make every split of the others seem worth while.
    """
    dimensions = rows.features - indicators or rows.features
    sizes = np.bincount(fit.model.used_cells(fit.codes)[1], rows.weights)
    inertia = max(fit.inertia + within, 1e-12 * rows.variance * sizes.sum())
    return k_means_bic(inertia, sizes.sum() * dimensions, sizes, fit.model.n_free_parameters)


def choose_sets(
    rows: Rows,
    fit_sizes: Callable[[Sizes], Fit],
    room: int,
    within: float,
    indicators: int,
) -> list[SetsFit]:
    """Every shape that was tried, the best first. `room` is the most vectors.

    One set comes first, then two, and so on while another set helps. Each begins with a ladder
    of sizes, because the criterion can lie flat until nearly every cluster has its centroid.
    """
    tried: dict[Sizes, SetsFit] = {}
    most_cells = min(rows.weights.sum() / _ROWS_A_CELL, _MOST_CELLS)

    def allowed(sizes: Sizes) -> bool:
        return sum(sizes) <= max(1, room) and (len(sizes) == 1 or math.prod(sizes) <= most_cells)

    def keep(fit: Fit) -> float:
        new = SetsFit(fit, fit.inertia + within, bic(rows, fit, within, indicators))
        tried[fit.model.sizes] = min(tried.get(fit.model.sizes, new), new, key=lambda c: c.bic)
        return new.bic

    def score(sizes: Sizes) -> float:
        return tried[sizes].bic if sizes in tried else keep(fit_sizes(sizes))

    def pruned(sizes: Sizes) -> Sizes:
        """A model with protocentroids to spare finds a grid that the right shape can miss."""
        fit, stale = tried[sizes].fit, 0
        while stale < _STRIDES and (smaller := _without_the_least(rows, fit)):
            fit, lowest = smaller, score(sizes)
            sizes, stale = (fit.model.sizes, 0) if keep(fit) < lowest else (sizes, stale + 1)
        return sizes

    best: Sizes = (1,)
    for sets in range(1, max(1, room // 2) + 1):
        starts = [*_ladder(sets, room), *(_factorings(best) if sets > 1 else ())]
        leaders = sorted((sizes for sizes in starts if allowed(sizes)), key=score)[:2]
        found = min(map(pruned, leaders), key=score, default=best)
        while True:
            step = min([found, *filter(allowed, _neighbours(found))], key=score)
            if score(step) >= score(found):
                break
            found = pruned(step)
        if sets > 1 and score(found) >= score(best):
            break
        best = found
    if indicators:
        note(CATEGORIES_NOTE)
    return sorted(tried.values(), key=lambda candidate: candidate.bic)


def _without_the_least(rows: Rows, fit: Fit) -> Fit | None:
    """The model without the protocentroid that it can best spare, settled again."""
    model = fit.model
    if not can_list_removal_costs(rows, model):
        return None
    least = min(2, len(model.sizes))
    costs = np.where(np.repeat(model.sizes, model.sizes) > least, removal_costs(rows, fit), np.inf)
    if np.isinf(costs).all():
        return None
    kept = np.arange(len(costs)) != costs.argmin()
    sets = [vectors[kept[model.set_slice(which)]] for which, vectors in enumerate(model.sets)]
    return lloyd(
        rows, Model.from_sets(sorted(sets, key=len, reverse=True), model.aggregator), 30, 1e-4
    )


def _ladder(sets: int, room: int) -> Iterator[Sizes]:
    size = min(2, sets)
    while size < room // sets:
        yield (size,) * sets
        size = max(size + 1, round(size * _RUNG))
    yield (max(room // sets, 1),) * sets


def _factorings(sizes: Sizes) -> Iterator[Sizes]:
    """The same number of cells, with one set split in two."""
    for at, size in enumerate(sizes):
        for factor in range(2, math.isqrt(size) + 1):
            if size % factor == 0:
                yield _ordered((*sizes[:at], factor, size // factor, *sizes[at + 1 :]))


def _neighbours(sizes: Sizes) -> list[Sizes]:
    reach = _STRIDES if len(sizes) == 1 else 1
    shapes = {
        _ordered((*sizes[:at], size + change, *sizes[at + 1 :]))
        for at, size in enumerate(sizes)
        for change in range(-reach, reach + 1)
        if size + change >= min(2, len(sizes))
    }
    return sorted(shapes)


def _ordered(sizes: Sizes) -> Sizes:
    return tuple(sorted(sizes, reverse=True))
