"""Make the kinds of start that init="auto" takes in turn, for a model of several sets."""

from collections.abc import Iterator
from functools import cached_property
from itertools import cycle

import numpy as np

from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.starts.grid_matching import match_to_grid
from fedkr.core.starts.seedings import draw_indices, plus_plus_indices, random_rows_start
from fedkr.limits import Sizes

# With more cells than this, the ways to match centres to them are too many to search.
MAX_CELLS_MATCHED = 32

# The plain k-means inside a start is this short, since the fit that follows finishes the work.
_K_MEANS_MAX_ITER = 8
_K_MEANS_TOL = 1e-3

# From this many features on there are many ways to group them, so that start gets a second turn.
_MANY_FEATURES = 50
# Features are regrouped this many times. More is more exact, and slower.
_GROUPING_ITERATIONS = 10

# There are two principal directions for each protocentroid, within these limits. More directions
# and more iterations describe the rows better, and are slower.
_MIN_DIRECTIONS = 16
_MAX_DIRECTIONS = 128
_SUBSPACE_ITERATIONS = 3

# Screening tries each random start for so many steps, on so many points a cell. It tries as many
# as fit into its work, in arithmetic operations. Larger numbers screen better, and are slower.
_SCREENING_STEPS = 40
_SCREENING_POINTS_PER_CELL = 16
_SCREENING_WORK = 100_000_000
# Screening gets no turn unless it can afford this many starts.
_MIN_SCREENED_STARTS = 8
# Inertias count as equal within this share, and within this much for a perfect fit to data of
# ordinary size, so that rounding can't pick between them.
_TIE_TOLERANCE = 1e-9
_PERFECT_FIT_INERTIA = 1e-24


class MixedStarts:
    """This makes starts of several kinds for one sample of rows, since no kind wins everywhere."""

    def __init__(self, rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> None:
        self.rows = rows
        self.sizes = sizes
        self.aggregator = aggregator
        self.rng = rng
        self.weights = rows.weights
        self.mean = rows.mean
        self.centred = rows.take(slice(None)) - self.mean

    def cycle_starts(self) -> Iterator[Model]:
        """Yield, without end, each kind that suits the problem's size, most dependable first."""
        kinds = [self.residual_start, self.feature_groups_start, self.principal_directions_start]
        if len(self.mean) >= _MANY_FEATURES:
            kinds.append(self.feature_groups_start)
        kinds.append(self.random_start)

        n_cells = self._blank.cells
        if 2 * n_cells <= self.rows.count and n_cells <= MAX_CELLS_MATCHED:
            kinds.append(self.grid_matching_start)
            if _MIN_SCREENED_STARTS * self._work_per_screened_start <= _SCREENING_WORK:
                kinds += [self.screened_start, self.screened_start]
            elif self._blank.is_product:
                kinds.append(self.grid_matching_start)
        return (make_start() for make_start in cycle(kinds))

    def residual_start(self) -> Model:
        """Fit k-means for one set, and for each further set to what is left, in a random order."""
        residuals = self.centred
        deviations = {}
        for set_index in self.rng.permutation(len(self.sizes)):
            fit = self._k_means(residuals, self.sizes[set_index])
            deviations[set_index] = fit.model.vectors
            residuals = residuals - fit.model.vectors[fit.codes[0]]
        return self._around_mean([deviations[set_index] for set_index in range(len(self.sizes))])

    def principal_directions_start(self) -> Model:
        """Fit each set by k-means in principal directions of its own.

        The leading few directions are first rotated at random, so that each such start differs.
        """
        directions = self._principal_directions
        n_directions = directions.shape[1]
        n_sets = len(self.sizes)
        n_rotated = min(n_directions, n_sets + int(self.rng.integers(0, 2 * n_sets)))
        rotation, _ = np.linalg.qr(self.rng.normal(size=(n_rotated, n_rotated)))
        directions = np.hstack([directions[:, :n_rotated] @ rotation, directions[:, n_rotated:]])

        deviations = []
        for size, dealt in zip(self.sizes, self._deal_to_sets(n_directions), strict=True):
            basis = directions[:, dealt]
            fit = self._k_means(self.centred @ basis, size)
            deviations.append(fit.model.vectors @ basis.T)
        return self._around_mean(deviations)

    def feature_groups_start(self) -> Model:
        """Fit each set by k-means in a group of features, and leave it neutral in the rest."""
        neutral = 1.0 if self.aggregator == "product" else 0.0
        sets = []
        for size, features in zip(self.sizes, self._group_features(), strict=True):
            vectors = np.full((size, len(self.mean)), neutral)
            if len(features):
                fit = self._k_means(self.centred[:, features], size)
                vectors[:, features] = fit.model.vectors + self.mean[features]
            sets.append(vectors)
        return Model.from_sets(sets, self.aggregator)

    def grid_matching_start(self) -> Model:
        """Fit plain k-means with a centre for each cell, and match those centres to the grid."""
        centres, weights = self._summarise(self._blank.cells)
        return match_to_grid(self._blank, centres, weights, self.rng)

    def screened_start(self) -> Model:
        """Return the best of many random starts, each tried on a small summary of the rows."""
        from fedkr.core.starts.short_run_kernels import screen_starts

        blank = self._blank
        points, weights = self._screening_summary
        n_starts = _SCREENING_WORK // self._work_per_screened_start
        starts = points[draw_indices(weights, n_starts * len(blank.vectors), self.rng)]
        starts = starts.reshape(n_starts, *blank.vectors.shape)
        if not blank.is_product:  # only the first set of a sum carries the mean
            starts[:, self.sizes[0] :] -= self.mean

        cells = protocentroid_indices(blank, blank.codes(np.arange(blank.cells)))
        inertias = np.empty(n_starts)
        screen_starts(points, weights, cells, blank.is_product, _SCREENING_STEPS, starts, inertias)
        has_diverged = ~np.isfinite(starts).all(axis=(1, 2)) | np.isnan(inertias)
        inertias[has_diverged] = np.inf

        rounding_noise = _PERFECT_FIT_INERTIA * min(1.0, self.rows.variance)
        ties_with_best = inertias <= inertias.min() * (1 + _TIE_TOLERANCE) + rounding_noise
        return blank.replace(starts[np.argmax(ties_with_best)].copy())

    def random_start(self) -> Model:
        """Take a random row for each protocentroid, as the paper does."""
        return random_rows_start(self.rows, self.sizes, self.aggregator, self.rng)

    @cached_property
    def _blank(self) -> Model:
        """Return a model of the right shape, whose values are all 1."""
        return Model(np.ones((sum(self.sizes), len(self.mean))), self.sizes, self.aggregator)

    @cached_property
    def _screening_summary(self) -> tuple[Array, Array]:
        """Return the points and weights on which all the screened starts are tried."""
        n_points = min(_SCREENING_POINTS_PER_CELL * self._blank.cells, self.rows.count)
        return self._summarise(n_points)

    @property
    def _work_per_screened_start(self) -> int:
        n_distances = _SCREENING_POINTS_PER_CELL * self._blank.cells**2
        return n_distances * (len(self.mean) + 2) * _SCREENING_STEPS

    @cached_property
    def _principal_directions(self) -> Array:
        """Find the leading directions by subspace iteration, as (n_features, n_directions)."""
        x = self.centred * np.sqrt(self.weights)[:, None]
        n_rows, n_features = x.shape
        n_wanted = min(max(_MIN_DIRECTIONS, 2 * sum(self.sizes)), _MAX_DIRECTIONS)
        n_directions = min(n_features, max(1, n_rows - 1), n_wanted)

        basis = self.rng.normal(size=(n_features, n_directions))
        for _ in range(_SUBSPACE_ITERATIONS):
            basis, _ = np.linalg.qr(x.T @ (x @ basis))

        scores = x @ basis
        _, eigenvectors = np.linalg.eigh(scores.T @ scores)
        directions = basis @ eigenvectors[:, ::-1]
        # An eigenvector's sign is arbitrary, so each is turned the same way.
        return directions * np.where(directions.sum(axis=0) < 0, -1, 1)

    def _summarise(self, n_points: int) -> tuple[Array, Array]:
        """Return `n_points` k-means centres of the rows, and the weight of each one's rows."""
        fit = self._k_means(self.centred, n_points)
        return fit.model.vectors + self.mean, np.bincount(fit.codes[0], self.weights, n_points)

    def _k_means(self, x: Array, n_clusters: int) -> Fit:
        """Run a short plain k-means on `x`, which has a row for each row of the sample."""
        seeds = plus_plus_indices(x, self.weights, n_clusters, self.rng)
        start = Model(x[seeds], (n_clusters,))
        return lloyd(make_rows(x, self.weights), start, _K_MEANS_MAX_ITER, _K_MEANS_TOL)

    def _around_mean(self, deviations: list[Array]) -> Model:
        """Make a model whose centroids are the mean plus one of each set's `deviations`.

        For a product, that holds only to first order.
        """
        first, *others = deviations
        if self.aggregator == "product":
            variances = np.average(self.centred**2, axis=0, weights=self.weights)
            mean_squares = self.mean**2 + variances
            signs = np.where(self.mean < 0, -1.0, 1.0)
            # This stands for 1 / mean, and stays finite where the mean is near zero.
            slopes = np.zeros_like(mean_squares)
            np.divide(signs, np.sqrt(mean_squares), out=slopes, where=mean_squares > 0)
            others = [1 + vectors * slopes for vectors in others]
        return Model.from_sets([first + self.mean, *others], self.aggregator)

    def _deal_to_sets(self, n_items: int) -> list[Array]:
        """Deal indices out like cards, to the sets in a random order. With too few, some share."""
        n_sets = len(self.sizes)
        return [np.arange(seat % n_items, n_items, n_sets) for seat in self.rng.permutation(n_sets)]

    def _group_features(self) -> list[Array]:
        """Split the features into a group for each set, so those that vary together stay together.

        From random groups, each feature repeatedly joins the one whose direction it follows most.
        """
        loadings, lengths = self._unit_loadings()
        n_sets = len(self.sizes)
        n_features = len(loadings)
        groups = self.rng.permutation(n_features) % n_sets

        n_iterations = _GROUPING_ITERATIONS if n_features > 2 * n_sets else 0
        for _ in range(n_iterations):
            closeness = np.empty((n_features, n_sets))
            for set_index in range(n_sets):
                in_group = groups == set_index
                members = loadings[in_group] * lengths[in_group] ** 0.5
                moments = members.T @ members
                moments /= np.linalg.norm(moments) or 1.0
                closeness[:, set_index] = ((loadings @ moments) * loadings).sum(axis=1)
            groups = closeness.argmax(axis=1)
        return [np.flatnonzero(groups == set_index) for set_index in range(n_sets)]

    def _unit_loadings(self) -> tuple[Array, Array]:
        """Return how each feature varies with the principal directions, as a unit vector.

        Those have shape (n_features, n_directions), and come with their former relative lengths.
        """
        loadings = (self.centred.T * self.weights) @ (self.centred @ self._principal_directions)
        # Scaling by a power of 4 changes no digit, and keeps their squares in range.
        _, exponent = np.frexp(np.abs(loadings).max())
        loadings = np.ldexp(loadings, -2 * (exponent // 2))
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        loadings /= np.where(lengths > 0, lengths, 1)
        return loadings, lengths
