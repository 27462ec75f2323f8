"""Choose the sets by the Bayesian information criterion (BIC), as X-means does."""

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

# The most protocentroids of a model that `--sets auto` tries. Larger finds more, and is slower.
MAX_AUTO_VECTORS = 64
CATEGORIES_NOTE = (
    "--sets auto can't judge categories under k-means, and may find too few clusters. "
    "--strategy mixture can."
)

# The search looks up to so many protocentroids away, since one step can land between good sizes.
_MAX_LOOKAHEAD = 3
# Each size on the ladder is so many times the last. Larger is quicker, and skips more sizes.
_LADDER_RATIO = 1.4
# So many of the best starting sizes are pruned. Larger is more thorough, and slower.
_N_PRUNED_STARTS = 2
# Several sets may have at most one cell for so many rows. With a cell for nearly every row, the
# criterion takes noise for structure.
_MIN_ROWS_PER_CELL = 8
# Nor may they have more cells than this, however many the rows. Larger is slower.
_MAX_AUTO_CELLS = 2**14
# A pruned model is fitted again with these limits of `lloyd`. Tighter is more exact, and slower.
_REFIT_MAX_ITER = 30
_REFIT_TOL = 1e-4
# An inertia counts as at least this share of the rows' total, so perfect fits all have the same.
_MIN_INERTIA_SHARE = 1e-12


@dataclass(frozen=True)
class SetsFit:
    """A `SetsFit` is the fit for one choice of sets, with its BIC.

    `inertia` is that of the rows themselves, even where the fit was to a summary of them.
    """

    fit: Fit
    inertia: float
    bic: float


def bic(rows: Rows, fit: Fit, within_inertia: float, n_indicators: int) -> float:
    """Compute the BIC of a fit. Lower is better.

    Where `rows` are means that stand for other rows, `within_inertia` is the inertia inside them.

    `n_indicators` of the features are indicators of levels. They hardly vary within a cluster, and
    counted as dimensions they would make every split of the others seem worth while.
    """
    n_dimensions = (rows.features - n_indicators) or rows.features
    _, cell_of_row = fit.model.used_cells(fit.codes)
    cluster_sizes = np.bincount(cell_of_row, rows.weights)
    n_rows = cluster_sizes.sum()
    inertia = max(fit.inertia + within_inertia, _MIN_INERTIA_SHARE * rows.variance * n_rows)
    return k_means_bic(inertia, n_rows * n_dimensions, cluster_sizes, fit.model.n_free_parameters)


def choose_sets(
    rows: Rows,
    fit_sizes: Callable[[Sizes], Fit],
    max_vectors: int,
    within_inertia: float,
    n_indicators: int,
) -> list[SetsFit]:
    """Search for the sets with the lowest BIC, and return all that were tried, the best first.

    `fit_sizes` fits a model of the given sizes to the `rows`. See `bic` for the last two arguments.

    One set comes first, then two, and so on while another set helps. Each begins with a ladder
    of sizes, because the criterion can lie flat until nearly every cluster has its centroid.
    """
    search = _SetsSearch(rows, fit_sizes, max_vectors, within_inertia, n_indicators)
    max_sets = max(1, max_vectors // 2)

    best: Sizes = (1,)
    for n_sets in range(1, max_sets + 1):
        starts = list(_ladder(n_sets, max_vectors))
        if n_sets > 1:
            starts.extend(_splits_of_one_set(best))
        start = search.best_start(starts, default=best)
        candidate = search.descend(start)
        if n_sets > 1 and search.score(candidate) >= search.score(best):
            break
        best = candidate

    if n_indicators:
        note(CATEGORIES_NOTE)
    return sorted(search.tried.values(), key=lambda sets_fit: sets_fit.bic)


class _SetsSearch:
    """A search fits sizes as they are asked for, and keeps the best fit of each in `tried`."""

    def __init__(
        self,
        rows: Rows,
        fit_sizes: Callable[[Sizes], Fit],
        max_vectors: int,
        within_inertia: float,
        n_indicators: int,
    ) -> None:
        self.tried: dict[Sizes, SetsFit] = {}
        self._rows = rows
        self._fit_sizes = fit_sizes
        self._max_vectors = max(1, max_vectors)
        self._max_cells = min(rows.weights.sum() / _MIN_ROWS_PER_CELL, _MAX_AUTO_CELLS)
        self._within_inertia = within_inertia
        self._n_indicators = n_indicators

    def score(self, sizes: Sizes) -> float:
        """Return the lowest BIC so far for these sizes, and fit them first if they are new."""
        if sizes in self.tried:
            return self.tried[sizes].bic
        return self._record(self._fit_sizes(sizes))

    def best_start(self, starts: list[Sizes], default: Sizes) -> Sizes:
        """Prune the best few `starts`, and return the best result; `default` if none is allowed."""
        ranked = sorted(filter(self._is_allowed, starts), key=self.score)
        pruned = map(self._prune, ranked[:_N_PRUNED_STARTS])
        return min(pruned, key=self.score, default=default)

    def descend(self, sizes: Sizes) -> Sizes:
        """Go from `sizes` to their best neighbour, and prune that, until no neighbour is better."""
        while True:
            neighbours = filter(self._is_allowed, _neighbours(sizes))
            best = min([sizes, *neighbours], key=self.score)
            if self.score(best) >= self.score(sizes):
                return sizes
            sizes = self._prune(best)

    def _prune(self, sizes: Sizes) -> Sizes:
        """Take protocentroids out of the fit one by one, and return the best sizes on the way.

        A model with protocentroids to spare finds a grid that a fit of the right sizes can miss.
        """
        fit = self.tried[sizes].fit
        n_failures = 0
        while n_failures < _MAX_LOOKAHEAD:
            smaller = _drop_cheapest_protocentroid(self._rows, fit)
            if smaller is None:
                break
            fit = smaller
            lowest_bic = self.score(sizes)
            if self._record(fit) < lowest_bic:
                sizes = fit.model.sizes
                n_failures = 0
            else:
                n_failures += 1
        return sizes

    def _record(self, fit: Fit) -> float:
        """Keep the fit if it is the best of its sizes so far, and return its BIC either way."""
        fit_bic = bic(self._rows, fit, self._within_inertia, self._n_indicators)
        sizes = fit.model.sizes
        if sizes not in self.tried or fit_bic < self.tried[sizes].bic:
            self.tried[sizes] = SetsFit(fit, fit.inertia + self._within_inertia, fit_bic)
        return fit_bic

    def _is_allowed(self, sizes: Sizes) -> bool:
        if sum(sizes) > self._max_vectors:
            return False
        return len(sizes) == 1 or math.prod(sizes) <= self._max_cells


def _drop_cheapest_protocentroid(rows: Rows, fit: Fit) -> Fit | None:
    """Fit again without the protocentroid that the model can best spare.

    Return None if no set can shrink, or the costs can't be listed.
    """
    model = fit.model
    if not can_list_removal_costs(rows, model):
        return None

    can_go = np.repeat(model.sizes, model.sizes) > _min_set_size(len(model.sizes))
    costs = np.where(can_go, removal_costs(rows, fit), np.inf)
    if np.isinf(costs).all():
        return None

    stays = np.arange(len(costs)) != costs.argmin()
    sets = [vectors[stays[model.set_slice(index)]] for index, vectors in enumerate(model.sets)]
    smaller = Model.from_sets(sorted(sets, key=len, reverse=True), model.aggregator)
    return lloyd(rows, smaller, _REFIT_MAX_ITER, _REFIT_TOL)


def _ladder(n_sets: int, max_vectors: int) -> Iterator[Sizes]:
    """Yield `n_sets` equal sets of growing size, from the smallest to the largest that fit."""
    max_size = max_vectors // n_sets
    size = _min_set_size(n_sets)
    while size < max_size:
        yield (size,) * n_sets
        size = max(size + 1, round(size * _LADDER_RATIO))
    yield (max(max_size, 1),) * n_sets


def _splits_of_one_set(sizes: Sizes) -> Iterator[Sizes]:
    """Yield the sizes that make the same number of cells, with one set split in two."""
    for index, size in enumerate(sizes):
        for factor in range(2, math.isqrt(size) + 1):
            if size % factor == 0:
                yield _replace_set(sizes, index, (factor, size // factor))


def _neighbours(sizes: Sizes) -> list[Sizes]:
    """List the sizes in which one set is a little larger or smaller, and the `sizes` themselves."""
    max_change = _MAX_LOOKAHEAD if len(sizes) == 1 else 1
    neighbours = set()
    for index, size in enumerate(sizes):
        for new_size in range(size - max_change, size + max_change + 1):
            if new_size >= _min_set_size(len(sizes)):
                neighbours.add(_replace_set(sizes, index, (new_size,)))
    return sorted(neighbours)


def _replace_set(sizes: Sizes, index: int, replacement: Sizes) -> Sizes:
    """Put other sets in the place of set `index`, and order the sizes from the largest."""
    changed = sizes[:index] + replacement + sizes[index + 1 :]
    return tuple(sorted(changed, reverse=True))


def _min_set_size(n_sets: int) -> int:
    """Return the smallest useful size: beside other sets, a set of one adds no cells."""
    return min(2, n_sets)
