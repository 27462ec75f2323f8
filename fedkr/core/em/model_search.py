"""Run EM on several models side by side, and search among them for the best.

All the models share each trip to the sites, so a restart costs bytes but no further trips. The
loop itself is `ModelSearch.continue_em`. A move merges two clusters and splits another (Ueda,
Nakano, Ghahramani and Hinton 2000).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums
from fedkr.core.em.scored_model import MeasureTrials, ScoredModel, Trial, mean_row
from fedkr.core.model import Array

# A coarse run only tries a model, and a fine run finishes it. Each iteration is one trip, and a
# tolerance is a change in the deviance a row. Longer runs judge better, and take more trips.
_COARSE_MAX_ITER = 15
_COARSE_TOL = 2e-3
_FINE_MAX_ITER = 100
_FINE_TOL = 1e-4
# The halves of a split gain little until they have parted, which may take this many iterations.
# Until then a coarse run stops only a model that stands still, to within rounding.
_PARTING_ITERATIONS = 6
_ROUNDING_TOL = 1e-12

# The models of a trip may have this many values in their sums together, and be this many. A wider
# search finds better minima, and sends more bytes.
_MAX_VALUES_SIDE_BY_SIDE = 2**14
_MAX_WIDTH = 12

# A quantised search rounds to this share of a value's standard deviation, which adds under 1e-5
# of the inertia.
_RELATIVE_STEP = 1 / 128
# From this iteration on, it drops a model that would trail its best rival even after so many more
# gains like its last. Larger numbers drop fewer good models, and send more bytes.
_FIRST_DROP_ITERATION = 3
_HOPED_FOR_GAINS = 4

# A random restart lies this many of the model's standard deviations from the mean row.
_RESTART_NOISE = 0.1

# A move must gain this much deviance a row to be taken, and so many batches of moves are tried at
# most. Both trade the fit against trips.
_MIN_MOVE_GAIN = 4e-3
_MAX_MOVE_BATCHES = 12
# A move takes the cheapest merge and the best split with these chances. Failing that it takes the
# next with the same chance, and so on.
_BEST_MERGE_CHANCE = 0.4
_BEST_SPLIT_CHANCE = 0.3

# Growing stops once this many sizes in a row have not lowered the BIC.
_BIC_PATIENCE = 2


def search_width(n_values: int) -> int:
    """Return how many models go side by side, if each has `n_values` values in its sums."""
    return int(np.clip(_MAX_VALUES_SIDE_BY_SIDE // n_values, 1, _MAX_WIDTH))


@dataclass
class ModelSearch:
    """A model search fits models by EM, restarts and moves, and sees nothing but totals."""

    measure_trials: MeasureTrials
    width: int  # how many trials go side by side for each model that is sought
    n_rows: int
    n_values: float  # how many known values the rows have
    rng: np.random.Generator
    # To save bytes, a quantised search rounds its trials, and drops those that fall behind.
    quantised: bool = False
    max_iter: int = _FINE_MAX_ITER  # for each run of EM, coarse or fine
    tol: float = _FINE_TOL  # a fine run goes on while the deviance a row changes by more
    trips: int = 0  # counts the iterations of EM so far

    def run_em(
        self, trials: Sequence[Trial], to_convergence: bool = False, rivals: Sequence[int] = ()
    ) -> list[ScoredModel]:
        """Run EM from each trial until it stands still.

        With `to_convergence` it is a fine run. Otherwise it is a coarse one, which goes only far
        enough to compare models. `rivals` may have a group number for each trial, which is the
        same for those that compete.
        """
        if not self.quantised:
            trials = [trial.quantised(0) for trial in trials]
        return self.continue_em(self.score(trials), to_convergence, rivals)

    def continue_em(
        self, scored_models: Sequence[ScoredModel], to_convergence: bool, rivals: Sequence[int] = ()
    ) -> list[ScoredModel]:
        """Run EM from models that this search has just measured, which saves `run_em`'s first trip.

        Each model stops by itself, and later trips carry only those that are still active.
        """
        models = list(scored_models)
        deviances = np.array([self.mean_deviance(scored) for scored in models])
        active = np.arange(len(models))
        max_iter = self.max_iter if to_convergence else min(_COARSE_MAX_ITER, self.max_iter)

        for n_iter in range(1, max_iter + 1):
            previous_deviances = deviances.copy()
            self.trips += 1

            updated = [self.m_step(models[index]) for index in active]
            rescored = self.score(updated)  # the E-step, which runs where the rows are
            for index, scored in zip(active, rescored, strict=True):
                models[index] = scored
                deviances[index] = self.mean_deviance(scored)

            gains = previous_deviances - deviances
            is_active = np.abs(gains) > self._tolerance(n_iter, to_convergence)
            if self.quantised and to_convergence:
                is_active &= _is_not_oscillating(models, gains)
            if self.quantised and rivals and n_iter >= _FIRST_DROP_ITERATION:
                is_active &= _can_catch_up(models, deviances, gains, rivals)

            active = np.flatnonzero(is_active)
            if not len(active):
                break

        return models

    def score(self, trials: Sequence[Trial]) -> list[ScoredModel]:
        """Measure each trial as it is, all in one trip."""
        return list(map(ScoredModel, trials, self.measure_trials(trials)))

    def m_step(self, scored: ScoredModel) -> Trial:
        """Update a model from its total, which gives the trial for the next E-step."""
        updated = scored.cluster_model.m_step(scored.total)
        return self.quantise(Trial(updated, scored.trial.resample), scored.total)

    def quantise(self, trial: Trial, total: NamedSums) -> Trial:
        """Round a trial, if the search is quantised, by far less than the residuals in `total`."""
        variance = max(float(total["loss"]), 0) / max(self.n_values, 1)
        max_step = _RELATIVE_STEP * math.sqrt(variance) if self.quantised else 0
        return trial.quantised(max_step)

    def mean_deviance(self, scored: ScoredModel) -> float:
        """Return a model's deviance divided by the number of rows. Lower is better."""
        return scored.cluster_model.deviance(scored.total, self.n_values) / self.n_rows

    def sort_key(self, scored: ScoredModel, handicap: float = 0.0) -> tuple[bool, float]:
        """Return a key that sorts the best model first, and degenerate ones last.

        The `handicap` is added to the deviance a row.
        """
        is_degenerate = not scored.cluster_model.is_non_degenerate(scored.total)
        return is_degenerate, self.mean_deviance(scored) + handicap

    def run_to_convergence(self, scored_models: Sequence[ScoredModel]) -> list[ScoredModel]:
        """Measure each model afresh, and run EM until it has converged."""
        if not scored_models:
            return []
        return self.run_em([scored.trial for scored in scored_models], to_convergence=True)

    def refit_unquantised(self, scored_models: Sequence[ScoredModel]) -> list[ScoredModel]:
        """Give the models that a quantised search has found all their digits, by further EM."""
        if not self.quantised:
            return list(scored_models)
        unquantised = replace(self, quantised=False)
        trials = [unquantised.m_step(scored) for scored in scored_models]
        return unquantised.run_em(trials, to_convergence=True)

    def best_of_groups(
        self, groups: Sequence[Sequence[Trial]], to_convergence: bool = False
    ) -> list[ScoredModel]:
        """Return the best of each group, after a few iterations or run `to_convergence`."""
        return [
            min(group, key=self.sort_key)
            for group in self._run_em_on_groups(groups, to_convergence)
        ]

    def converge_best_of_groups(self, groups: Sequence[Sequence[Trial]]) -> list[ScoredModel]:
        """Pick the best of each group after a few iterations, and run only that to convergence."""
        return self.run_to_convergence(self.best_of_groups(groups))

    def random_restarts(self, template: ScoredModel, n_restarts: int) -> list[Trial]:
        """Draw k-means models of the same shape as `template`, with centroids near the mean row.

        From there the rows pull the centroids apart.
        """
        model = template.cluster_model.model
        first_set = model.set_slice(0)
        trials = []
        for _ in range(n_restarts):
            noise = _RESTART_NOISE * self.rng.normal(size=model.vectors.shape)
            if model.is_product:
                # A product's first set has the data's units, and the others have none.
                vectors = 1 + noise
                vectors[first_set] = model.centroids().std(axis=0) * noise[first_set]
            else:
                vectors = model.vectors.std(axis=0) * noise
            vectors[first_set] += mean_row(template)

            restart = template.cluster_model.moved_to(model.replace(vectors))
            trials.append(template.trial.with_model(restart))
        return trials

    def improve_by_split_and_merge(
        self, scored_models: Sequence[ScoredModel], patience: int
    ) -> list[ScoredModel]:
        """Try moves on each model, until `patience` batches in a row have gained it nothing."""
        best = list(scored_models)
        n_failures = [0] * len(best)
        for _ in range(_MAX_MOVE_BATCHES):
            hopeful = [index for index, count in enumerate(n_failures) if count < patience]
            batches = {}
            for index in hopeful:
                if moves := list(self._draw_moves(best[index])):
                    # The best goes along, so that it is measured under the same variance floor.
                    batches[index] = [best[index].trial, *moves]
            if not batches:
                break

            winners = {}
            results = self._run_em_on_groups(list(batches.values()))
            for index, (incumbent, *challengers) in zip(batches, results, strict=True):
                best[index] = incumbent
                challenger = min(challengers, key=self.sort_key)
                if self.sort_key(challenger, _MIN_MOVE_GAIN) < self.sort_key(incumbent):
                    winners[index] = challenger
                    n_failures[index] = 0
                else:
                    n_failures[index] += 1

            converged = self.run_to_convergence(list(winners.values()))
            for index, winner in zip(winners, converged, strict=True):
                best[index] = winner
        return best

    def grow_by_bic(self, one_cluster: ClusterModel, max_clusters: int) -> list[ScoredModel]:
        """Grow a model from one cluster by splits, while the BIC falls.

        Return a model of each size that was tried, with the lowest BIC first.
        """
        tried = self.converge_best_of_groups([[Trial(one_cluster)]])
        while len(tried) < max_clusters:
            best_size = np.argmin([scored.bic for scored in tried]) + 1
            if len(tried) - best_size >= _BIC_PATIENCE:
                break
            grown = self.converge_best_of_groups([self._draw_splits(tried[-1])])
            tried += self.improve_by_split_and_merge(grown, patience=1)

        # A variance floor that has been raised on the way must hold for all the sizes.
        return sorted(self.run_to_convergence(tried), key=lambda scored: scored.bic)

    def _tolerance(self, n_iter: int, to_convergence: bool) -> float:
        """Return the change in the deviance a row up to which a model stops at this iteration."""
        if to_convergence:
            return self.tol
        if n_iter <= _PARTING_ITERATIONS:
            return _ROUNDING_TOL
        return _COARSE_TOL + _ROUNDING_TOL

    def _run_em_on_groups(
        self, groups: Sequence[Sequence[Trial]], to_convergence: bool = False
    ) -> list[list[ScoredModel]]:
        """Run EM on all the groups side by side. The trials of one group are rivals."""
        trials = [trial for group in groups for trial in group]
        rivals = [index for index, group in enumerate(groups) for _ in group]
        results = iter(self.run_em(trials, to_convergence, rivals))
        return [list(islice(results, len(group))) for group in groups]

    def _draw_splits(self, scored: ScoredModel) -> list[Trial]:
        """Return `width` models that each split one protocentroid, the most promising first."""
        protocentroids = np.resize(_rank_splits(scored), self.width).tolist()
        return [
            Trial(scored.cluster_model.split(scored.total, protocentroid, self.rng))
            for protocentroid in protocentroids
        ]

    def _draw_moves(self, scored: ScoredModel) -> Iterator[Trial]:
        """Yield `width` models that each merge two protocentroids of a set, and split one of it.

        The cheapest merges and the best splits are drawn most often.
        """
        cluster_model = scored.cluster_model
        sizes = cluster_model.model.sizes
        set_of = np.repeat(np.arange(len(sizes)), sizes)  # for each protocentroid
        in_same_set = np.equal.outer(set_of, set_of)
        pairs = np.argwhere(np.triu(in_same_set, 1))
        if not len(pairs):
            return

        merge_costs = cluster_model.without_site_effects.merge_costs(scored.total)
        pair_costs = merge_costs[pairs[:, 0], pairs[:, 1]]
        ranked_pairs = pairs[np.argsort(pair_costs, kind="stable")]
        ranked_splits = _rank_splits(scored)

        for _ in range(self.width):
            kept, removed = self._draw_ranked(ranked_pairs, _BEST_MERGE_CHANCE)
            can_split = (set_of[ranked_splits] == set_of[kept]) & (ranked_splits != removed)
            to_split = self._draw_ranked(ranked_splits[can_split], _BEST_SPLIT_CHANCE)
            if to_split > removed:  # the merge lowers its index
                to_split -= 1

            merged = cluster_model.merge(scored.total, kept, removed)
            remaining = _sums_for_split_without(scored.total, removed)
            yield scored.trial.with_model(merged.split(remaining, to_split, self.rng))

    def _draw_ranked(self, ranked: Array, first_chance: float) -> Any:
        """Draw an element of `ranked`, with chances that fall geometrically from the first."""
        rank = self.rng.geometric(first_chance) - 1
        return ranked[rank % len(ranked)]


def _is_not_oscillating(models: Sequence[ScoredModel], gains: Array) -> Array:
    """Mark the models that have just gained, or that are not rounded.

    Rounding, or a floor, can make a model swing to and fro and never converge.
    """
    is_unrounded = [not scored.trial.step for scored in models]
    return (gains > 0) | is_unrounded


def _can_catch_up(
    models: Sequence[ScoredModel], deviances: Array, gains: Array, rivals: Sequence[int]
) -> Array:
    """Mark the models that at their present pace may pass their group's best non-degenerate one."""
    is_eligible = [scored.cluster_model.is_non_degenerate(scored.total) for scored in models]
    best_by_group = np.full(len(models), np.inf)
    np.minimum.at(best_by_group, rivals, np.where(is_eligible, deviances, np.inf))
    hoped_for = deviances - _HOPED_FOR_GAINS * np.abs(gains)
    return hoped_for < best_by_group[rivals]


def _rank_splits(scored: ScoredModel) -> Array:
    """Return the protocentroids' indices, from the one whose split would gain most."""
    gains = scored.cluster_model.without_site_effects.split_gains(scored.total)
    return np.argsort(-gains, kind="stable")


def _sums_for_split_without(total: NamedSums, removed: int) -> NamedSums:
    """Return the sums that `split` reads, less those of a protocentroid that a merge removed."""
    names = total.keys() & {"line_loss", "known"}
    return {name: np.delete(total[name], removed, axis=0) for name in names}
