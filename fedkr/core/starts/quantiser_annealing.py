"""Fit a sum whose cells are too many to list, which is an additive quantiser.

Restarts gain next to nothing there. So there is one run, in the leading directions, with noise in
the protocentroids that fades, as in LSQ++ (Martinez et al. 2018). Each direction is shrunk by how
little of it the model explains, since a protocentroid has few rows to learn all its features from.

Projected rows are less the rows' mean, and in units of their largest radius.
"""

from collections.abc import Callable

import numpy as np

from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.approximate import beam_search
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.principal_directions import leading_directions, project_rows
from fedkr.core.search.rows import Rows, is_searched_exactly, protocentroid_indices
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.core.starts.seedings import draw_indices
from fedkr.core.statistics import RowSums, co_occurrence_counts, pair_matrix, protocentroid_counts
from fedkr.limits import Sizes

# With fewer rows times protocentroids than this, restarts and moves are quick enough.
_MIN_WORK = 2**18
# A row this many times the median radius away is an outlier, which would set the noise for all.
_OUTLIER_RADIUS_RATIO = 30

# The run sees at most this many rows. It keeps the directions that hold this share of the variance,
# but at most so many, with so many values in all. Larger numbers fit better, and are slower.
_MAX_ROWS = 2**17
_KEPT_VARIANCE_SHARE = 0.98
_MAX_DIRECTIONS = 512
_MAX_BASIS_VALUES = 2**21
# That share leaves out this many leading directions, so that a few large ones can't hide the rest.
_N_UNCOUNTED_DIRECTIONS = 8

# The start is k-means in this many directions, for so many iterations a set. More is slower.
_START_DIRECTIONS = 64
_START_ITERATIONS = 6

# The first noise, relative to the residual, is this scale times the number of sets to this power.
# More noise leaves poor minima more easily, and takes more steps to settle.
_NOISE_SCALE = 1.1
_NOISE_EXPONENT = -0.35
# The beam has a path for every two sets, and at least this many. Wider is more exact, and slower.
_MIN_BEAM_WIDTH = 4
# A solve makes this many sweeps over the sets: in a step, which starts from the last model, and in
# the other directions, which start from zero.
_STEP_SWEEPS = 2
_OTHER_DIRECTIONS_SWEEPS = 4

# At least this share of each direction counts as explained, so that none is shrunk for good.
_MIN_EXPLAINED_SHARE = 0.05
# What is left of an inertia counts as at least this share of it, and an inertia as at least this
# much, so that rounding can't leave a divisor at zero or below.
_MIN_RESIDUAL_SHARE = 1e-7
_MIN_INERTIA = 1e-30


def suits_annealing(rows: Rows, sizes: Sizes, aggregator: str) -> bool:
    """Return whether to anneal: for a sum of very many cells, on large data without outliers."""
    if rows.count * sum(sizes) < _MIN_WORK or is_searched_exactly(sizes, aggregator):
        return False
    if aggregator != "sum":
        return False
    return rows.max_radius < _OUTLIER_RADIUS_RATIO * np.median(rows.radii)


@take_over_blas_threads()
def fit_by_annealing(
    rows: Rows,
    sizes: Sizes,
    rng: np.random.Generator,
    n_steps: int,
    report_step: Callable[[int], None],
) -> Fit:
    """Fit a sum in one run of `n_steps`, whose rows are assigned under noise that fades.

    `report_step` is called with the number of each step but the last.
    """
    sample = _sample_rows(rows, rng)
    basis = _choose_basis(sample)
    projected = project_rows(sample, basis)
    weights = sample.weights / sample.weights.mean()

    model, codes = _residual_start(projected, weights, sizes, rng)
    updater = _RidgeUpdater(projected, weights, model, codes)
    n_sets = len(sizes)
    first_temperature = _NOISE_SCALE * n_sets**_NOISE_EXPONENT
    beam_width = max(_MIN_BEAM_WIDTH, n_sets // 2)

    for step in range(1, n_steps):
        model = updater.update(model, codes)

        temperature = first_temperature * (1 - step / n_steps) ** 0.5
        residual_std = np.sqrt(updater.residual_inertia / len(projected) / n_sets)
        noise_std = (temperature * residual_std).astype(np.float32)
        noise = rng.standard_normal(model.vectors.shape, np.float32) * noise_std
        codes = beam_search(updater.rows, model.replace(model.vectors + noise), beam_width)
        report_step(step)
    model = updater.update(model, codes)

    # The model goes back from the directions to the features, and to the rows' units.
    vectors = model.vectors @ basis.T * sample.max_radius
    vectors[model.set_slice(0)] += sample.mean
    model = _fit_other_directions(sample, model.replace(vectors), codes, basis, projected)
    return Fit.from_model(rows, model, n_steps)


class _RidgeUpdater:
    """This updates a sum by ridge regression of projected rows on their codes.

    Each direction has its own ridge, which is larger the less of it the last model explained.
    `residual_inertia`, of shape (n_directions,), is what that model left along each.
    """

    def __init__(self, projected: Array, weights: Array, model: Model, codes: Codes) -> None:
        self.rows = CpuRows(projected, weights)
        self.rows.origin = np.zeros(projected.shape[1])
        self._weights = weights
        self._row_sums = RowSums(self.rows, len(model.vectors))
        self._whole_inertia = np.einsum("i,ij,ij->j", weights, projected, projected) + _MIN_INERTIA

        self._row_sums.update(protocentroid_indices(model, codes))
        counts = protocentroid_counts(model.sizes, codes, weights)[:, None]
        shared = _shared_weights(model, codes, weights)
        centroid_sums = shared @ model.vectors + counts * model.vectors
        self._set_residual_inertia(2 * self._row_sums.sums - centroid_sums, model.vectors)

    def update(self, model: Model, codes: Codes) -> Model:
        """Return the model that suits the rows with these `codes`, by sweeps from `model`."""
        min_explained = _MIN_EXPLAINED_SHARE * self._whole_inertia
        explained = np.maximum(self._whole_inertia - self.residual_inertia, min_explained)
        ridge = len(model.sizes) * self.residual_inertia / explained

        self._row_sums.update(protocentroid_indices(model, codes))
        sums = self._row_sums.sums
        vectors = _solve_ridge(model, codes, self._weights, sums, ridge, _STEP_SWEEPS)
        self._set_residual_inertia(sums + ridge * vectors, vectors)
        return model.replace(vectors)

    def _set_residual_inertia(self, factors: Array, vectors: Array) -> None:
        """Work out the inertia that the protocentroids in `vectors` leave along each direction.

        `factors` has, for each one, twice the sum of its rows less the sum of their centroids. At a
        ridge solution that equals the sum of its rows plus the ridge times its vector.
        """
        explained = (factors * vectors).sum(axis=0)
        min_residual = _MIN_RESIDUAL_SHARE * self._whole_inertia
        self.residual_inertia = np.maximum(self._whole_inertia - explained, min_residual)


def _sample_rows(rows: Rows, rng: np.random.Generator) -> Rows:
    """Return the rows that have any weight, or a random choice of them if they are too many."""
    indices = np.flatnonzero(rows.weights)
    if len(indices) == rows.count and len(indices) <= _MAX_ROWS:
        return rows
    indices = np.sort(rng.permutation(indices)[:_MAX_ROWS])
    return rows.subset(indices, rows.weights[indices])


def _choose_basis(rows: Rows) -> Array:
    """Return the leading directions in which to run, with shape (n_features, n_directions)."""
    max_directions = min(rows.features, _MAX_DIRECTIONS, _MAX_BASIS_VALUES // rows.features + 1)
    basis, variances = leading_directions(rows, max_directions)

    counted = variances[_N_UNCOUNTED_DIRECTIONS:]
    n_uncounted = len(variances) - len(counted)
    last_needed = np.searchsorted(np.cumsum(counted), _KEPT_VARIANCE_SHARE * counted.sum())
    n_directions = n_uncounted + last_needed + 1
    return basis[:, : max(n_directions, _START_DIRECTIONS)]


def _residual_start(
    projected: Array, weights: Array, sizes: Sizes, rng: np.random.Generator
) -> tuple[Model, Codes]:
    """Fit each set by k-means to what the sets before it have left, in the first few directions."""
    residuals = projected[:, :_START_DIRECTIONS].copy()
    n_later_directions = projected.shape[1] - residuals.shape[1]
    sets = []
    codes = []
    for size in sizes:
        start = Model.from_sets([residuals[draw_indices(weights, size, rng)]])
        fit = lloyd(CpuRows(residuals, weights), start, _START_ITERATIONS, 0)
        residuals = residuals - fit.model.vectors[fit.codes[0]].astype(np.float32)
        sets.append(np.pad(fit.model.vectors, ((0, 0), (0, n_later_directions))))
        codes.append(fit.codes[0])
    return Model.from_sets(sets), np.array(codes)


def _shared_weights(model: Model, codes: Codes, weights: Array) -> Array:
    """Return the weight of the rows that each two protocentroids share, as a float32 matrix."""
    pairs = co_occurrence_counts(model.sizes, codes, weights)
    return pair_matrix(model.sizes, pairs).astype(np.float32)


def _solve_ridge(
    model: Model, codes: Codes, weights: Array, sums: Array, ridge: Array | float, n_sweeps: int
) -> Array:
    """Return the protocentroids that explain their `sums` of rows, by sweeps from the `model`."""
    counts = protocentroid_counts(model.sizes, codes, weights)
    shared = _shared_weights(model, codes, weights)
    vectors = model.vectors.astype(np.float32)
    for _ in range(n_sweeps):
        for set_index in model.set_indices:
            span = model.set_slice(set_index)
            vectors[span] = (sums[span] - shared[span] @ vectors) / (counts[span, None] + ridge)
    return vectors.astype(np.float64)


def _fit_other_directions(
    rows: Rows, model: Model, codes: Codes, basis: Array, projected: Array
) -> Model:
    """Extend a model to the directions outside the `basis`, with the `codes` fixed.

    They are shrunk by how little the codes explain of them beyond chance.
    """
    if basis.shape[1] == rows.features:
        return model
    weights = rows.weights / rows.weights.mean()
    unit = rows.max_radius
    sums, distances = rows.residual_sums(model, codes, weights)
    outside_sums = (sums - sums @ basis @ basis.T) / unit

    whole_inertia = rows.variance / unit**2 * rows.count
    inside_inertia = np.einsum("i,ij,ij", weights, projected, projected)
    min_inertia = _MIN_RESIDUAL_SHARE * distances.sum() / unit**2
    outside_inertia = max(whole_inertia - inside_inertia, min_inertia, _MIN_INERTIA)

    # Under random codes, each set's squared sums would add up to about the outside inertia.
    n_sets = len(model.sizes)
    squares_by_chance = n_sets * outside_inertia
    excess = np.vdot(outside_sums, outside_sums) / squares_by_chance - 1
    if excess <= 0:
        return model

    ridge = rows.count * n_sets / len(model.vectors) / excess
    zeros = model.replace(np.zeros_like(outside_sums))
    extension = _solve_ridge(zeros, codes, weights, outside_sums, ridge, _OTHER_DIRECTIONS_SWEEPS)
    return model.replace(model.vectors + extension * unit)
