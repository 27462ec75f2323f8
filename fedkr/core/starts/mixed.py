"""The kinds of start that init="auto" mixes."""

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

_PART_ITERATIONS, _MANY_FEATURES = 8, 50
MAX_CELLS_MATCHED = 32  # beyond this the places are too many to search
_POINTS_A_CELL, _SCREENING_STEPS, _SCREENING_WORK = 16, 40, 100_000_000


class MixedStarts:
    """Starts for one sample of rows. No one of them wins everywhere."""

    def __init__(self, rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> None:
        self.sizes, self.aggregator, self.rng = sizes, aggregator, rng
        self.rows, self.weights = rows, rows.weights
        self.mean = rows.mean
        self.centred = rows.take(slice(None)) - self.mean

    def residual_start(self) -> Model:
        """k-means for one set, then k-means on what is left for the next."""
        left, parts = self.centred, {}
        for which in self.rng.permutation(len(self.sizes)):
            fit = self._kmeans(left, self.sizes[which])
            parts[which] = fit.model.vectors
            left = left - fit.model.vectors[fit.codes[0]]
        return self._around_mean([parts[which] for which in range(len(self.sizes))])

    def principal_directions_start(self) -> Model:
        """Each set takes its own principal directions, turned at random among the leading few."""
        axes, sets = self._axes, len(self.sizes)
        lead = min(axes.shape[1], sets + int(self.rng.integers(0, 2 * sets)))
        turn = np.linalg.qr(self.rng.normal(size=(lead, lead)))[0]
        axes = np.hstack([axes[:, :lead] @ turn, axes[:, lead:]])
        parts = []
        for size, own in zip(self.sizes, self._deal(axes.shape[1]), strict=True):
            basis = axes[:, own]
            parts.append(self._kmeans(self.centred @ basis, size).model.vectors @ basis.T)
        return self._around_mean(parts)

    def feature_groups_start(self) -> Model:
        """Each set takes its own group of features, and is neutral on the rest."""
        sets = []
        for size, own in zip(self.sizes, self._feature_groups(), strict=True):
            vectors = np.full((size, len(self.mean)), float(self.aggregator == "product"))
            if len(own):
                part = self._kmeans(self.centred[:, own], size)
                vectors[:, own] = part.model.vectors + self.mean[own]
            sets.append(vectors)
        return Model.from_sets(sets, self.aggregator)

    def grid_matching_start(self) -> Model:
        """Plain k-means with a centre for each cell, and the centres then matched to the grid."""
        centres, weights = self._summary(self._blank.cells)
        return match_to_grid(self._blank, centres, weights, self.rng)

    def screened_start(self) -> Model:
        """The best of many random starts, each tried on a small summary of the rows."""
        from fedkr.core.starts.short_run_kernels import screen_starts

        blank, (points, weights) = self._blank, self._coarse
        trials = _SCREENING_WORK // self._screening_cost
        starts = points[draw_indices(weights, trials * len(blank.vectors), self.rng)]
        starts = starts.reshape(trials, *blank.vectors.shape)
        if not blank.is_product:
            starts[:, self.sizes[0] :] -= self.mean
        cells, costs = (
            protocentroid_indices(blank, blank.codes(np.arange(blank.cells))),
            np.empty(trials),
        )
        screen_starts(points, weights, cells, blank.is_product, _SCREENING_STEPS, starts, costs)
        costs[~np.isfinite(starts).all(axis=(1, 2)) | np.isnan(costs)] = np.inf
        lowest = costs.min() * (1 + 1e-9) + 1e-24 * min(1.0, self.rows.variance)
        return blank.replace(starts[np.argmax(costs <= lowest)].copy())

    def random_start(self) -> Model:
        return random_rows_start(self.rows, self.sizes, self.aggregator, self.rng)

    def cycle_starts(self) -> Iterator[Model]:
        """Every kind that suits the problem's size, the most dependable first."""
        cells = self._blank.cells
        kinds = [
            self.residual_start,
            self.feature_groups_start,
            self.principal_directions_start,
            self.random_start,
        ]
        if len(self.mean) >= _MANY_FEATURES:  # there are many ways to group them
            kinds.insert(3, self.feature_groups_start)
        if 2 * cells <= self.rows.count and cells <= MAX_CELLS_MATCHED:
            kinds.append(self.grid_matching_start)
            if 8 * self._screening_cost <= _SCREENING_WORK:
                kinds += [self.screened_start, self.screened_start]
            else:
                kinds += [self.grid_matching_start] * self._blank.is_product
        return (kind() for kind in cycle(kinds))

    @cached_property
    def _blank(self) -> Model:
        return Model(np.ones((sum(self.sizes), len(self.mean))), self.sizes, self.aggregator)

    @cached_property
    def _coarse(self) -> tuple[Array, Array]:
        return self._summary(min(_POINTS_A_CELL * self._blank.cells, self.rows.count))

    @property
    def _screening_cost(self) -> int:
        return _POINTS_A_CELL * self._blank.cells**2 * (len(self.mean) + 2) * _SCREENING_STEPS

    def _summary(self, count: int) -> tuple[Array, Array]:
        fit = self._kmeans(self.centred, count)
        return fit.model.vectors + self.mean, np.bincount(fit.codes[0], self.weights, count)

    def _kmeans(self, x: Array, count: int) -> Fit:
        start = Model(x[plus_plus_indices(x, self.weights, count, self.rng)], (count,))
        return lloyd(make_rows(x, self.weights), start, _PART_ITERATIONS, 1e-3)

    def _around_mean(self, parts: list[Array]) -> Model:
        """Sets whose centroids are the mean plus one part each; for a product, to first order."""
        if self.aggregator == "product":
            reach = np.average(self.centred**2, axis=0, weights=self.weights)
            power = self.mean**2 + reach
            slope = np.divide(
                np.where(self.mean < 0, -1.0, 1.0),
                np.sqrt(power),
                out=np.zeros_like(power),
                where=power > 0,
            )
            parts = [parts[0], *(1 + part * slope for part in parts[1:])]
        return Model.from_sets([parts[0] + self.mean, *parts[1:]], self.aggregator)

    @cached_property
    def _axes(self) -> Array:
        """The leading principal directions, by subspace iteration, as features × directions."""
        x = self.centred * np.sqrt(self.weights)[:, None]
        count = min(x.shape[1], max(1, len(x) - 1), max(16, 2 * sum(self.sizes)), 128)
        basis = self.rng.normal(size=(x.shape[1], count))
        for _ in range(3):
            basis = np.linalg.qr(x.T @ (x @ basis))[0]
        scores = x @ basis
        axes = basis @ np.linalg.eigh(scores.T @ scores)[1][:, ::-1]
        return axes * np.where(axes.sum(axis=0) < 0, -1, 1)

    def _deal(self, count: int) -> list[Array]:
        """Deal items out like cards. With too few, the later sets share."""
        sets = len(self.sizes)
        return [np.arange(seat % count, count, sets) for seat in self.rng.permutation(sets)]

    def _feature_groups(self) -> list[Array]:
        """Features that vary together stay together: each joins the direction it follows most."""
        loadings = (self.centred.T * self.weights) @ (self.centred @ self._axes)
        # By a power of 4, which changes no digit, so that their squares stay in range.
        loadings = np.ldexp(loadings, -2 * (np.frexp(np.abs(loadings).max())[1] // 2))
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        loadings /= np.where(lengths > 0, lengths, 1)
        sets, features = len(self.sizes), len(loadings)
        groups = self.rng.permutation(features) % sets
        for _ in range(10 if features > 2 * sets else 0):
            closeness = np.empty((features, sets))
            for which in range(sets):
                own = loadings[groups == which] * lengths[groups == which] ** 0.5
                moments = own.T @ own
                moments /= np.linalg.norm(moments) or 1.0
                closeness[:, which] = ((loadings @ moments) * loadings).sum(axis=1)
            groups = closeness.argmax(axis=1)
        return [np.flatnonzero(groups == which) for which in range(sets)]
