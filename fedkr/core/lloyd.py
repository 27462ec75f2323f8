"""Algorithm 1 of the paper: assign and update until the centroids rest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.core.statistics import RowSums, changed_rows, protocentroid_counts
from fedkr.core.update import centroid_shift, update_product, update_sum
from fedkr.limits import Sizes

_CELL_SUM_VALUES = 2**22
_PRODUCT_SWEEPS = 2
_FEW_MOVED, _FEW_ROWS = 8, 1000  # with more moved, or fewer rows, counting afresh is quicker
_NOISE = 1e-24  # of the inertia of a perfect fit, for data of ordinary size


@dataclass(frozen=True)
class Fit:
    model: Model
    codes: Codes
    inertia: float
    iterations: int

    @classmethod
    def from_model(cls, rows: Rows, model: Model, iterations: int) -> "Fit":
        """The model as it stands, on these rows."""
        codes = rows.assign(model)
        return cls(model, codes, rows.inertia(model, codes), iterations)

    def beats(self, other: "Fit") -> bool:
        """By more than rounding, so that the order of the rows can't decide between equals."""
        gain = other.inertia * (1 - 1e-9) - self.inertia
        if not 0 < gain <= _NOISE:
            return gain > 0
        spread = max(float(vectors.var(axis=0).sum()) for vectors in self.model.sets)
        return gain > _NOISE * spread  # the data's unit may be that small


class ModelUpdater:
    """Updates a model for one assignment after another."""

    def __init__(self, rows: Rows, model: Model, weights: Array | None = None) -> None:
        self.rows = rows
        # A product's sweeps need only each cell's mean, where the cells are few.
        self.by_cell = model.cells <= min(rows.count, _CELL_SUM_VALUES // rows.features)
        self.sweeps = _PRODUCT_SWEEPS if self.by_cell else 1
        lines = (model.cells if self.by_cell else 0) if model.is_product else len(model.vectors)
        self.row_sums = RowSums(rows, lines, weights)

    def update(self, model: Model, codes: Codes, counts: Array | None = None) -> Model:
        if not model.is_product:
            return update_sum(model, self.row_sums.cluster_sums(model, codes, counts))
        rows, weights = self.rows, self.row_sums.weights
        if self.by_cell:
            means, weights = self.row_sums.means(model.labels(codes))
            rows, codes = rows.on_same_back_end(means), model.codes(np.arange(model.cells))
        for _ in range(self.sweeps):
            for which in range(len(model.sizes)):
                terms = rows.product_terms(model, codes, which, weights)
                model = update_product(model, which, *terms)
        return model


@take_over_blas_threads()
def lloyd(
    rows: Rows, model: Model, max_iter: int, tol: float, tell: Callable[[int], None] | None = None
) -> Fit:
    """`tol` is relative to the features' mean variance, as in scikit-learn.

    `tell` hears the number of each iteration, but for those that the back end does at once.
    """
    threshold = tol * rows.variance / rows.features if tol else 0.0
    updater, assign = ModelUpdater(rows, model), rows.assigner(model)
    sizes, weights = model.sizes, rows.weights
    leap = rows.run_compiled_steps(model, None, max_iter, threshold, updater.sweeps)
    model, codes, done, rests = leap or (model, assign(model, None), 0, False)
    counts = protocentroid_counts(sizes, codes, weights)
    while done < max_iter and not rests:
        done, before = done + 1, model
        if tell:
            tell(done)
        if not counts.all():
            model, codes = _revive(rows, model, codes, np.flatnonzero(counts == 0))
            counts = protocentroid_counts(sizes, codes, weights)
        model = updater.update(model, codes, counts)
        previous, codes = codes, assign(model, codes)
        moved = changed_rows(previous, codes)
        # A product's sweeps can still gain when no row moves.
        if not (model.is_product or len(moved)) or centroid_shift(before, model) <= threshold:
            break
        if leap is not None:  # the back end goes on where it handed over
            leap = rows.run_compiled_steps(model, codes, max_iter - done, threshold, updater.sweeps)
        if leap is None:
            counts = _recount(rows, sizes, counts, previous, codes, moved)
        else:
            model, codes, done, rests = leap.model, leap.codes, done + leap.n_iter, leap.converged
            counts = protocentroid_counts(sizes, codes, weights)
    return Fit(model, codes, rows.inertia(model, codes), done)


def _recount(
    rows: Rows, sizes: Sizes, counts: Array, old: Codes, new: Codes, moved: Array
) -> Array:
    """Fractions of weight would leave rounding errors behind, so those are counted afresh."""
    if _FEW_MOVED * (len(moved) + _FEW_ROWS) >= rows.count or not rows.has_whole_weights:
        return protocentroid_counts(sizes, new, rows.weights)
    weights = rows.weights[moved]
    left, came = (protocentroid_counts(sizes, codes[:, moved], weights) for codes in (old, new))
    return counts - left + came


def _revive(rows: Rows, model: Model, codes: Codes, unused: Array) -> tuple[Model, Codes]:
    """Give each unused protocentroid one of the rows that fit worst."""
    distances = rows.distances(model, codes) * (rows.weights > 0)
    noise = 1e-28 * (rows.radii**2 + (rows.origin**2).sum())
    distances[distances <= noise] = 0
    worst = np.argsort(-distances, kind="stable")[: len(unused)]
    codes = codes.copy()
    for line, row in zip(unused, worst[distances[worst] > 0], strict=False):
        which = model.set_containing(line)
        model = aim_protocentroid(model, line, which, codes[:, row], rows.take(np.array([row]))[0])
        codes[which, row] = line - model.offsets[which]
    return model, codes


def aim_protocentroid(model: Model, line: int, which: int, cell: Codes, target: Array) -> Model:
    """Set protocentroid `line` of set `which` so that with the rest of `cell` it makes `target`."""
    rest, vectors = model.compose(cell[:, None], skip=which)[0], model.vectors.copy()
    if model.is_product:
        stand_in = model.sets[which][cell[which]].copy()
        usable = np.abs(rest) > 1e-9 * np.abs(target)
        vectors[line] = np.divide(target, rest, out=stand_in, where=usable)
    else:
        vectors[line] = target - rest
    return model.replace(vectors)
