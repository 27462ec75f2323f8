"""Looking for the best model, with several side by side in each trip to the sites.

A move merges two clusters and splits another (Ueda, Nakano, Ghahramani and Hinton 2000).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums
from fedkr.core.em.scored_model import MeasureTrials, ScoredModel, Trial, mean_row
from fedkr.core.model import Array

_SHORT, _LONG = 15, 100  # trips to try candidates, and to finish one
_ROUGH, _FINE, _WORTH = 2e-3, 1e-4, 4e-3  # of deviance a row
_CHEAP_VALUES, _WIDEST = 2**14, 12
_MOST_MOVES, _LARGER_IN_VAIN = 12, 2
_GRAIN = 1 / 128  # of a value's deviation; rounding to it adds under 1e-5 of the inertia
_HEAD_START, _HOPE = 3, 4  # the trips that every candidate gets, and its last gains still to come
_PARTING = 6  # the steps that the two halves of a split may take to part


def search_width(values: int) -> int:
    """How many candidates go side by side, if each has so many values in its sums."""
    return int(np.clip(_CHEAP_VALUES // values, 1, _WIDEST))


@dataclass
class ModelSearch:
    """`width` candidates go side by side for each model. The rows have so many known `values`."""

    measure_trials: MeasureTrials
    width: int
    n_rows: int
    n_values: float
    rng: np.random.Generator
    quantised: bool = False  # it rounds its candidates, and gives up on those that fall behind
    max_iter: int = _LONG  # to try a candidate, or to finish one
    tol: float = _FINE  # for which that goes on
    trips: int = 0

    def score(self, trials: Sequence[Trial]) -> list[ScoredModel]:
        """Measure each as it is, in one trip."""
        return list(map(ScoredModel, trials, self.measure_trials(trials)))

    def mean_deviance(self, scored: ScoredModel) -> float:
        """The deviance a row."""
        return scored.cluster_model.deviance(scored.total, self.n_values) / self.n_rows

    def sort_key(self, scored: ScoredModel, handicap: float = 0.0) -> tuple[bool, float]:
        """Lower is better."""
        return not scored.cluster_model.is_non_degenerate(scored.total), self.mean_deviance(
            scored
        ) + handicap

    def run_em(
        self, trials: Sequence[Trial], fine: bool = False, rivals: Sequence[int] = ()
    ) -> list[ScoredModel]:
        """Step each until it stands still. `rivals` has the same number for those that compete."""
        found = self.score(trials if self.quantised else [own.rounded(0) for own in trials])
        return self.continue_em(found, fine, rivals)

    def continue_em(
        self, scored_models: Sequence[ScoredModel], fine: bool, rivals: Sequence[int] = ()
    ) -> list[ScoredModel]:
        """The same for models that this search has just measured, which saves a trip."""
        found = list(scored_models)
        misfits = np.array(list(map(self.mean_deviance, found)))
        moving = np.arange(len(found))
        for step in range(self.max_iter if fine else min(_SHORT, self.max_iter)):
            before = misfits.copy()
            self.trips += 1
            stepped = self.score([self.m_step(found[index]) for index in moving])
            for index, scored in zip(moving, stepped, strict=True):
                found[index] = scored
                misfits[index] = self.mean_deviance(scored)
            gains = np.abs(before - misfits)
            goes_on = gains > (self.tol if fine else _ROUGH * (step >= _PARTING) + 1e-12)
            if self.quantised and fine:  # rounding, or a floor, can make one swing to and fro
                goes_on &= (misfits < before) | [not own.trial.step for own in found]
            if self.quantised and rivals and step + 1 >= _HEAD_START:
                goes_on &= misfits - _HOPE * gains < _best_rivals(found, misfits, rivals)
            moving = np.flatnonzero(goes_on)
            if not len(moving):
                break
        return found

    def run_to_convergence(self, each: Sequence[ScoredModel]) -> list[ScoredModel]:
        """Step each until it has converged."""
        return self.run_em([own.trial for own in each], fine=True) if each else []

    def refit_unquantised(self, each: Sequence[ScoredModel]) -> list[ScoredModel]:
        """What a thrifty search has found, with all its digits."""
        if not self.quantised:
            return list(each)
        exact = replace(self, quantised=False)
        return exact.run_em([exact.m_step(scored) for scored in each], fine=True)

    def quantise(self, trial: Trial, total: NamedSums) -> Trial:
        """If the search is thrifty, to steps that are small beside the spread in that total."""
        variance = max(float(total["loss"]), 0) / max(self.n_values, 1)
        return trial.rounded(_GRAIN * math.sqrt(variance) if self.quantised else 0)

    def best_of_groups(
        self, groups: Sequence[Sequence[Trial]], fine: bool = False
    ) -> list[ScoredModel]:
        """The best of each group, after a few steps, or if `fine` once they have converged."""
        return [min(group, key=self.sort_key) for group in self._settle_each(groups, fine)]

    def converge_best_of_groups(self, groups: Sequence[Sequence[Trial]]) -> list[ScoredModel]:
        """The best of each group, finished."""
        return self.run_to_convergence(self.best_of_groups(groups))

    def random_restarts(self, first: ScoredModel, count: int) -> list[Trial]:
        """Models of k-means that begin near the mean, from where the rows pull them apart."""
        model = first.cluster_model.model
        trials = []
        for _ in range(count):
            noise = 0.1 * self.rng.normal(size=model.vectors.shape)
            if model.is_product:  # whose first set has the data's units, and the others none
                vectors = 1 + noise
                vectors[model.set_slice(0)] = (
                    model.centroids().std(axis=0) * noise[model.set_slice(0)]
                )
            else:
                vectors = model.vectors.std(axis=0) * noise
            vectors[model.set_slice(0)] += mean_row(first)
            trials.append(
                first.trial.with_model(first.cluster_model.moved_to(model.replace(vectors)))
            )
        return trials

    def improve_by_split_and_merge(
        self, first: Sequence[ScoredModel], patience: int
    ) -> list[ScoredModel]:
        """Try moves on each, until so many batches in a row have gained it nothing."""
        best = list(first)
        failures = [0] * len(first)
        for _ in range(_MOST_MOVES):
            hopeful = [index for index, count in enumerate(failures) if count < patience]
            moves = {index: list(self._moves(best[index])) for index in hopeful}
            # The best goes along, so that it is measured under the same floor on variances.
            groups = {index: [best[index].trial, *own] for index, own in moves.items() if own}
            if not groups:
                break
            better = {}
            settled = self._settle_each(list(groups.values()))
            for index, (again, *others) in zip(groups, settled, strict=True):
                best[index] = again
                failures[index] += 1
                found = min(others, key=self.sort_key)
                if self.sort_key(found, _WORTH) < self.sort_key(again):
                    better[index] = found
                    failures[index] = 0
            for index, found in zip(
                better, self.run_to_convergence(list(better.values())), strict=True
            ):
                best[index] = found
        return best

    def grow_by_bic(self, one_cluster: ClusterModel, most: int) -> list[ScoredModel]:
        """From one cluster up, while the BIC falls. The best comes first."""
        tried = self.converge_best_of_groups([[Trial(one_cluster)]])
        while len(tried) < most:
            if len(tried) - np.argmin([own.bic for own in tried]) > _LARGER_IN_VAIN:
                break
            candidate, total = tried[-1].cluster_model, tried[-1].total
            order = np.argsort(-candidate.without_site_effects.split_gains(total), kind="stable")
            lines = np.resize(order, self.width).tolist()
            splits = [Trial(candidate.split(total, line, self.rng)) for line in lines]
            tried += self.improve_by_split_and_merge(self.converge_best_of_groups([splits]), 1)
        # A floor that has been raised on the way holds for all of them.
        return sorted(self.run_to_convergence(tried), key=lambda scored: scored.bic)

    def m_step(self, scored: ScoredModel) -> Trial:
        """The next step of EM."""
        stepped = scored.cluster_model.m_step(scored.total)
        return self.quantise(Trial(stepped, scored.trial.resample), scored.total)

    def _settle_each(
        self, groups: Sequence[Sequence[Trial]], fine: bool = False
    ) -> list[list[ScoredModel]]:
        rivals = [index for index, group in enumerate(groups) for _ in group]
        found = iter(self.run_em([trial for group in groups for trial in group], fine, rivals))
        return [list(islice(found, len(group))) for group in groups]

    def _moves(self, scored: ScoredModel) -> Iterator[Trial]:
        """The cheapest merges and the best splits are drawn most often."""
        candidate, total = scored.cluster_model, scored.total
        sizes = candidate.model.sizes
        sets = np.repeat(np.arange(len(sizes)), sizes)
        pairs = np.argwhere(np.triu(np.equal.outer(sets, sets), 1))
        if not len(pairs):
            return
        costs = candidate.without_site_effects.merge_costs(total)[tuple(pairs.T)]
        pairs = pairs[np.argsort(costs, kind="stable")]
        lines = np.argsort(-candidate.without_site_effects.split_gains(total), kind="stable")
        for _ in range(self.width):
            kept, freed = pairs[(self.rng.geometric(0.4) - 1) % len(pairs)]
            of_the_set = lines[(sets[lines] == sets[kept]) & (lines != freed)]
            line = of_the_set[(self.rng.geometric(0.3) - 1) % len(of_the_set)]
            fewer = {
                name: np.delete(total[name], freed, axis=0)
                for name in total.keys() & {"line_loss", "known"}
            }
            merged = candidate.merge(total, kept, freed)
            yield scored.trial.with_model(merged.split(fewer, line - (line > freed), self.rng))


def _best_rivals(found: Sequence[ScoredModel], misfits: Array, rivals: Sequence[int]) -> Array:
    """For each, the lowest misfit among the sound models of its group."""
    sound = [scored.cluster_model.is_non_degenerate(scored.total) for scored in found]
    best = np.full(len(found), np.inf)
    np.minimum.at(best, rivals, np.where(sound, misfits, np.inf))
    return best[rivals]
