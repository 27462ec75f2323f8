"""Fitting a sum whose cells are too many to list: an additive quantiser.

Restarts gain next to nothing there. So there is one run, in the leading directions, with noise in
the protocentroids that fades, as in LSQ++ (Martinez et al. 2018). Each direction is shrunk by how
little of it the model explains, since a protocentroid has few rows to learn all its features from.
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

_LEAST_WORK = 2**18  # rows × protocentroids; under it, restarts and moves are quick
_WILD = 30  # times the usual radius; such a row would set the noise for all
_MOST_ROWS = 2**17
_MOST_DIRECTIONS, _MOST_BASIS_VALUES, _KEPT = 512, 2**21, 0.98  # the last is of the variance
_START_DIRECTIONS, _START_ITERATIONS = 64, 6
_HEAT, _COOLER = 1.1, -0.35  # the first noise over the residual: this times the sets to that power
_LEAST_EXPLAINED = 0.05  # so that no direction is shrunk for good


def suits_annealing(rows: Rows, sizes: Sizes, aggregator: str) -> bool:
    large = rows.count * sum(sizes) >= _LEAST_WORK and not is_searched_exactly(sizes, aggregator)
    return large and aggregator == "sum" and rows.max_radius < _WILD * np.median(rows.radii)


@take_over_blas_threads()
def fit_by_annealing(
    rows: Rows, sizes: Sizes, rng: np.random.Generator, steps: int, tell: Callable[[int], None]
) -> Fit:
    """`tell` hears the number of each step."""
    used, sample = np.flatnonzero(rows.weights), rows
    if len(used) < rows.count or len(used) > _MOST_ROWS:
        used = np.sort(rng.permutation(used)[:_MOST_ROWS])
        sample = rows.subset(used, rows.weights[used])
    basis = _basis(sample)
    x, weights = project_rows(sample, basis), sample.weights / sample.weights.mean()
    model, codes = _residual_start(x, weights, sizes, rng)
    update = _ShrunkUpdate(x, weights, model, codes)
    for step in range(1, steps):
        model, heat = (
            update(model, codes),
            _HEAT * len(sizes) ** _COOLER * (1 - step / steps) ** 0.5,
        )
        spread = (heat * np.sqrt(update.left / len(x) / len(sizes))).astype(np.float32)
        noise = rng.standard_normal(model.vectors.shape, np.float32) * spread
        width = max(4, len(sizes) // 2)
        codes = beam_search(update.rows, model.replace(model.vectors + noise), width)
        tell(step)
    vectors = update(model, codes).vectors @ basis.T * sample.max_radius
    vectors[model.set_slice(0)] += sample.mean
    return Fit.from_model(
        rows, _with_other_directions(sample, model.replace(vectors), codes, basis, x), steps
    )


def _basis(rows: Rows) -> Array:
    most = min(rows.features, _MOST_DIRECTIONS, _MOST_BASIS_VALUES // rows.features + 1)
    basis, variances = leading_directions(rows, most)
    later = variances[_START_DIRECTIONS // 8 :]  # a few large ones must not hide the rest
    count = np.searchsorted(np.cumsum(later), _KEPT * later.sum()) + len(variances) - len(later)
    return basis[:, : max(count + 1, _START_DIRECTIONS)]


def _residual_start(
    x: Array, weights: Array, sizes: Sizes, rng: np.random.Generator
) -> tuple[Model, Codes]:
    """Each set is k-means on what the sets before have left, in the first few directions."""
    left, sets, codes = x[:, :_START_DIRECTIONS].copy(), [], []
    for size in sizes:
        start = Model.from_sets([left[draw_indices(weights, size, rng)]])
        fit = lloyd(CpuRows(left, weights), start, _START_ITERATIONS, 0)
        left = left - fit.model.vectors[fit.codes[0]].astype(np.float32)
        sets.append(np.pad(fit.model.vectors, ((0, 0), (0, x.shape[1] - left.shape[1]))))
        codes.append(fit.codes[0])
    return Model.from_sets(sets), np.array(codes)


class _ShrunkUpdate:
    """Ridge regression of centred rows on their codes, with a ridge for each direction."""

    def __init__(self, x: Array, weights: Array, model: Model, codes: Codes) -> None:
        self.rows, self._weights = CpuRows(x, weights), weights
        self.rows.origin = np.zeros(x.shape[1])
        self._sums = RowSums(self.rows, len(model.vectors))
        self._whole = np.einsum("i,ij,ij->j", weights, x, x) + 1e-30
        self._sums.update(protocentroid_indices(model, codes))
        counts = protocentroid_counts(model.sizes, codes, weights)[:, None]
        fitted = _shared(model, codes, weights) @ model.vectors + counts * model.vectors
        self.left = self._left(2 * self._sums.sums - fitted, model.vectors)

    def __call__(self, model: Model, codes: Codes) -> Model:
        explained = np.maximum(self._whole - self.left, _LEAST_EXPLAINED * self._whole)
        ridge = len(model.sizes) * self.left / explained
        self._sums.update(protocentroid_indices(model, codes))
        vectors = _solved(model, codes, self._weights, self._sums.sums, ridge, sweeps=2)
        self.left = self._left(self._sums.sums + ridge * vectors, vectors)
        return model.replace(vectors)

    def _left(self, pulls: Array, vectors: Array) -> Array:
        """The inertia along each direction."""
        return np.maximum(self._whole - (pulls * vectors).sum(axis=0), 1e-7 * self._whole)


def _shared(model: Model, codes: Codes, weights: Array) -> Array:
    return pair_matrix(model.sizes, co_occurrence_counts(model.sizes, codes, weights)).astype(
        np.float32
    )


def _solved(
    model: Model, codes: Codes, weights: Array, sums: Array, ridge: Array | float, sweeps: int
) -> Array:
    """The protocentroids that explain these `sums` of rows, by sweeps from the `model`."""
    counts, shared = (
        protocentroid_counts(model.sizes, codes, weights),
        _shared(model, codes, weights),
    )
    vectors = model.vectors.astype(np.float32)
    for own in list(map(model.set_slice, range(len(model.sizes)))) * sweeps:
        vectors[own] = (sums[own] - shared[own] @ vectors) / (counts[own, None] + ridge)
    return vectors.astype(np.float64)


def _with_other_directions(
    rows: Rows, model: Model, codes: Codes, basis: Array, inside: Array
) -> Model:
    """Those outside the `basis`, shrunk by how little the codes tell of them beyond chance."""
    if basis.shape[1] == rows.features:
        return model
    weights = rows.weights / rows.weights.mean()
    sums, distances = rows.residual_sums(model, codes, weights)
    outside = (sums - sums @ basis @ basis.T) / rows.max_radius
    whole = rows.variance / rows.max_radius**2 * rows.count - np.einsum(
        "i,ij,ij", weights, inside, inside
    )
    by_chance = len(model.sizes) * max(whole, 1e-7 * distances.sum() / rows.max_radius**2, 1e-30)
    if (excess := np.vdot(outside, outside) / by_chance - 1) <= 0:
        return model
    ridge = rows.count * len(model.sizes) / len(model.vectors) / excess
    blank = model.replace(np.zeros_like(outside))
    step = _solved(blank, codes, weights, outside, ridge, sweeps=4)
    return model.replace(model.vectors + step * rows.max_radius)
