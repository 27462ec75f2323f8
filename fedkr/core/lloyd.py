"""Run Algorithm 1 of the paper: assign the rows and update the model, until it converges."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.core.statistics import RowSums, changed_rows, protocentroid_counts
from fedkr.core.update import centroid_shift, update_product, update_sum
from fedkr.limits import Sizes

# A product is updated from its cells' means if those have at most so many values. Larger takes
# more memory.
_MAX_CELL_MEAN_VALUES = 2**22
# So many times each update then goes through the sets. More comes nearer the best, and is slower.
_PRODUCT_SWEEPS = 2

# Counts are adjusted for the rows that moved only if FACTOR * (moved + OVERHEAD) is under the
# number of rows. With more moved, or fewer rows, counting afresh is quicker.
_ADJUSTING_COST_FACTOR = 8
_ADJUSTING_OVERHEAD_ROWS = 1000

# Inertias that differ by less than this share are taken to differ by rounding alone.
_INERTIA_RTOL = 1e-9
# The rounding error in the inertia of a perfect fit, for data of ordinary size.
_PERFECT_FIT_INERTIA = 1e-24
# A squared distance under this share of the row's squared size is taken for rounding error.
_DISTANCE_RTOL = 1e-28
# When a product is aimed, a factor under this share of the target counts as zero.
_MIN_FACTOR_SHARE = 1e-9


@dataclass(frozen=True)
class Fit:
    """A fit is a model with its rows' codes and inertia, and the iterations that it took.

    `codes` has shape (n_sets, n_rows). `inertia` is weighted, and in scaled units.
    """

    model: Model
    codes: Codes
    inertia: float
    n_iter: int

    @classmethod
    def from_model(cls, rows: Rows, model: Model, iterations: int) -> "Fit":
        """Assign and score the rows with the model as it stands."""
        codes = rows.assign(model)
        return cls(model, codes, rows.inertia(model, codes), iterations)

    def beats(self, other: "Fit") -> bool:
        """Say whether this fit has a lower inertia than the `other`, by more than rounding.

        So the order of the rows can't decide between equals.
        """
        gain = other.inertia * (1 - _INERTIA_RTOL) - self.inertia
        if not 0 < gain <= _PERFECT_FIT_INERTIA:
            return gain > 0
        # So small a gain may still be real, if the data's unit is that small.
        variance = max(float(vectors.var(axis=0).sum()) for vectors in self.model.sets)
        return gain > _PERFECT_FIT_INERTIA * variance


class ModelUpdater:
    """An updater makes the next model for one assignment after another, of the same rows.

    It keeps the rows' sums between calls. `weights`, of shape (n_rows,), replace the rows' own.
    """

    def __init__(self, rows: Rows, model: Model, weights: Array | None = None) -> None:
        self.rows = rows
        # A product's sweeps need only each cell's mean, where the cells are few.
        self.by_cell = model.cells <= min(rows.count, _MAX_CELL_MEAN_VALUES // rows.features)
        self.sweeps = _PRODUCT_SWEEPS if self.by_cell else 1

        if not model.is_product:
            n_groups = len(model.vectors)
        elif self.by_cell:
            n_groups = model.cells
        else:
            n_groups = 0  # the sweeps read the rows themselves
        self.row_sums = RowSums(rows, n_groups, weights)

    def update(self, model: Model, codes: Codes, counts: Array | None = None) -> Model:
        """Return the model that fits these `codes` better: the best, unless it is a product.

        `counts` are the `protocentroid_counts` of the codes, if the caller has them at hand.
        """
        if not model.is_product:
            return update_sum(model, self.row_sums.cluster_sums(model, codes, counts))

        rows = self.rows
        weights = self.row_sums.weights
        if self.by_cell:
            means, weights = self.row_sums.means(model.labels(codes))
            rows = rows.on_same_back_end(means)
            codes = model.codes(np.arange(model.cells))

        for _ in range(self.sweeps):
            for set_index in model.set_indices:
                numerators, denominators = rows.product_terms(model, codes, set_index, weights)
                model = update_product(model, set_index, numerators, denominators)
        return model


@take_over_blas_threads()
def lloyd(
    rows: Rows,
    model: Model,
    max_iter: int,
    tol: float,
    on_iteration: Callable[[int], None] | None = None,
) -> Fit:
    """Run Lloyd's algorithm from `model`, for up to `max_iter` iterations.

    It stops early once the centroids shift by at most `tol`, which is relative to the features'
    mean variance, as in scikit-learn.

    A back end may do many iterations at once in compiled code, and leave to this loop only those
    that it can't do. `on_iteration` is called with the number of each iteration of this loop.
    """
    threshold = tol * rows.variance / rows.features if tol else 0.0
    updater = ModelUpdater(rows, model)
    assign = rows.assigner(model)
    sizes = model.sizes

    compiled_steps = rows.run_compiled_steps(model, None, max_iter, threshold, updater.sweeps)
    if compiled_steps is None:
        codes = assign(model, None)
        n_iter = 0
        converged = False
    else:
        model, codes, n_iter, converged = compiled_steps
    counts = protocentroid_counts(sizes, codes, rows.weights)

    while n_iter < max_iter and not converged:
        n_iter += 1
        previous_model = model
        if on_iteration:
            on_iteration(n_iter)

        if not counts.all():
            model, codes = _relocate_unused(rows, model, codes, np.flatnonzero(counts == 0))
            counts = protocentroid_counts(sizes, codes, rows.weights)

        model = updater.update(model, codes, counts)
        previous_codes = codes
        codes = assign(model, previous_codes)

        moved = changed_rows(previous_codes, codes)
        # A product's sweeps can still gain when no row moves.
        can_gain = model.is_product or len(moved) > 0
        if not can_gain or centroid_shift(previous_model, model) <= threshold:
            break

        # The back end goes on where it handed over.
        if compiled_steps is not None:
            n_left = max_iter - n_iter
            compiled_steps = rows.run_compiled_steps(
                model, codes, n_left, threshold, updater.sweeps
            )
        if compiled_steps is None:
            counts = _recount(rows, sizes, counts, previous_codes, codes, moved)
        else:
            model, codes, n_compiled, converged = compiled_steps
            n_iter += n_compiled
            counts = protocentroid_counts(sizes, codes, rows.weights)

    return Fit(model, codes, rows.inertia(model, codes), n_iter)


def aim_protocentroid(
    model: Model, protocentroid: int, set_index: int, cell: Codes, target: Array
) -> Model:
    """Set one protocentroid so that, with the rest of `cell`, it makes the centroid `target`.

    `protocentroid` is an index into `model.vectors`, and lies in set `set_index`. `cell` has shape
    (n_sets,), and `target` (n_features,). In a feature where the rest of a product is about zero,
    it takes the value of the cell's present protocentroid.
    """
    rest = model.compose(cell[:, None], skip=set_index)[0]
    vectors = model.vectors.copy()
    if model.is_product:
        fallback = model.sets[set_index][cell[set_index]].copy()
        is_usable = np.abs(rest) > _MIN_FACTOR_SHARE * np.abs(target)
        vectors[protocentroid] = np.divide(target, rest, out=fallback, where=is_usable)
    else:
        vectors[protocentroid] = target - rest
    return model.replace(vectors)


def _recount(
    rows: Rows, sizes: Sizes, counts: Array, old_codes: Codes, new_codes: Codes, moved: Array
) -> Array:
    """Bring the protocentroids' `counts` up to date, once the rows `moved` have changed cell.

    Fractions of weight would leave rounding errors behind, so those are counted afresh.
    """
    adjusting_cost = _ADJUSTING_COST_FACTOR * (len(moved) + _ADJUSTING_OVERHEAD_ROWS)
    if adjusting_cost >= rows.count or not rows.has_whole_weights:
        return protocentroid_counts(sizes, new_codes, rows.weights)

    weights = rows.weights[moved]
    left = protocentroid_counts(sizes, old_codes[:, moved], weights)
    arrived = protocentroid_counts(sizes, new_codes[:, moved], weights)
    return counts - left + arrived


def _relocate_unused(rows: Rows, model: Model, codes: Codes, unused: Array) -> tuple[Model, Codes]:
    """Give each unused protocentroid one of the rows that fit worst, while any fits badly."""
    has_weight = rows.weights > 0
    distances = rows.distances(model, codes) * has_weight
    rounding_errors = _DISTANCE_RTOL * (rows.radii**2 + (rows.origin**2).sum())
    distances[distances <= rounding_errors] = 0
    worst_rows = np.argsort(-distances, kind="stable")[: len(unused)]
    worst_rows = worst_rows[distances[worst_rows] > 0]

    codes = codes.copy()
    for protocentroid, row in zip(unused, worst_rows, strict=False):
        set_index = model.set_containing(protocentroid)
        target = rows.take(np.array([row]))[0]
        model = aim_protocentroid(model, protocentroid, set_index, codes[:, row], target)
        codes[set_index, row] = protocentroid - model.offsets[set_index]
    return model, codes
