"""Looking for the best model, with several side by side in each trip to the sites.

A move merges two clusters and splits another (Ueda, Nakano, Ghahramani and Hinton 2000).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, Sums
from fedkr.core.model import Array

GRAINS = -200, 200  # the powers of 2 that a grain can be
_SHORT, _LONG = 15, 100  # trips to try candidates, and to finish one
_ROUGH, _FINE, _WORTH = 2e-3, 1e-4, 4e-3  # of deviance a row
_CHEAP_VALUES, _WIDEST = 2**14, 12
_MOST_MOVES, _LARGER_IN_VAIN = 12, 2
_GRAIN = 1 / 128  # of a value's deviation; rounding to it adds under 1e-5 of the inertia
_HEAD_START, _HOPE = 3, 4  # the trips that every candidate gets, and its last gains still to come
_PARTING = 6  # the steps that the two halves of a split may take to part


class Trial(NamedTuple):
    """A model to be measured."""

    candidate: ClusterModel
    resample: int = 0  # of the rows; 0 for the rows as they are
    grain: float = 0.0  # the step that its centres are rounded to

    def of(self, candidate: ClusterModel) -> "Trial":
        """Another model, on the same rows and to the same step."""
        return Trial(candidate, self.resample).rounded(self.grain)

    def rounded(self, grain: float) -> "Trial":
        """To steps of at most `grain`, which take fewer bytes. Only a sum of k-means is rounded."""
        model = self.candidate.model
        power = math.frexp(grain)[1] - 1
        fits = GRAINS[0] < power < GRAINS[1] and model.peak < 2**40 * grain
        if self.candidate.kind != "sum" or not fits:
            return self._replace(grain=0.0)
        step = 2.0**power
        rounded = model.replace(np.rint(model.vectors / step) * step)
        return Trial(self.candidate.moved_to(rounded), self.resample, step)


class ScoredModel(NamedTuple):
    """A trial, and the total that was measured on it."""

    trial: Trial
    total: Sums

    @property
    def candidate(self) -> ClusterModel:
        """The trial's model."""
        return self.trial.candidate

    @property
    def rows(self) -> float:
        """The weight of the rows in its total."""
        return float(self.total["rows"][self.candidate.model.span(0)].sum())

    @property
    def supported(self) -> Array:
        """Protocentroids × features: where some row stands behind the value."""
        return self.total["known"] > 0.5

    @property
    def bic(self) -> float:
        """Infinite for a model whose loss is low for a bad reason."""
        if self.candidate.model.cells > 1 and not self.candidate.is_sound(self.total):
            return math.inf
        return self.candidate.bic(self.total)

    def in_a_table(self) -> tuple[str, float | None, float]:
        """Its number of clusters, its inertia if the total tells that, and its BIC."""
        candidate, total = self.candidate, self.total
        return str(candidate.model.cells), candidate.inertia(total), candidate.bic(total)


Ask = Callable[[Sequence[Trial]], list[Sums]]  # each one's total


def search_width(values: int) -> int:
    """How many candidates go side by side, if each has so many values in its sums."""
    return int(np.clip(_CHEAP_VALUES // values, 1, _WIDEST))


def lowest_bic(each: Sequence[ScoredModel]) -> ScoredModel:
    """The best of several sizes."""
    return min(each, key=lambda scored: scored.bic)


@dataclass
class Search:
    """`width` candidates go side by side for each model. The rows have so many known `values`."""

    ask: Ask
    width: int
    rows: int
    values: float
    rng: np.random.Generator
    thrifty: bool = False  # it rounds its candidates, and gives up on those that fall behind
    most_steps: int = _LONG  # to try a candidate, or to finish one
    least_gain: float = _FINE  # for which that goes on
    trips: int = 0

    def scored(self, trials: Sequence[Trial]) -> list[ScoredModel]:
        """Measure each as it is, in one trip."""
        return list(map(ScoredModel, trials, self.ask(trials)))

    def misfit(self, scored: ScoredModel) -> float:
        """The deviance a row."""
        return scored.candidate.deviance(scored.total, self.values) / self.rows

    def rank(self, scored: ScoredModel, handicap: float = 0.0) -> tuple[bool, float]:
        """Lower is better."""
        return not scored.candidate.is_sound(scored.total), self.misfit(scored) + handicap

    def settle(
        self, trials: Sequence[Trial], fine: bool = False, rivals: Sequence[int] = ()
    ) -> list[ScoredModel]:
        """Step each until it stands still. `rivals` has the same number for those that compete."""
        found = self.scored(trials if self.thrifty else [own.rounded(0) for own in trials])
        return self.continued(found, fine, rivals)

    def continued(
        self, scored_models: Sequence[ScoredModel], fine: bool, rivals: Sequence[int] = ()
    ) -> list[ScoredModel]:
        """The same for models that this search has just measured, which saves a trip."""
        found = list(scored_models)
        misfits = np.array(list(map(self.misfit, found)))
        moving = np.arange(len(found))
        for step in range(self.most_steps if fine else min(_SHORT, self.most_steps)):
            before = misfits.copy()
            self.trips += 1
            stepped = self.scored([self.stepped(found[index]) for index in moving])
            for index, scored in zip(moving, stepped, strict=True):
                found[index] = scored
                misfits[index] = self.misfit(scored)
            gains = np.abs(before - misfits)
            goes_on = gains > (self.least_gain if fine else _ROUGH * (step >= _PARTING) + 1e-12)
            if self.thrifty and fine:  # rounding, or a floor, can make one swing to and fro
                goes_on &= (misfits < before) | [not own.trial.grain for own in found]
            if self.thrifty and rivals and step + 1 >= _HEAD_START:
                goes_on &= misfits - _HOPE * gains < _best_rivals(found, misfits, rivals)
            moving = np.flatnonzero(goes_on)
            if not len(moving):
                break
        return found

    def finished(self, each: Sequence[ScoredModel]) -> list[ScoredModel]:
        """Step each until it has converged."""
        return self.settle([own.trial for own in each], fine=True) if each else []

    def exact(self, each: Sequence[ScoredModel]) -> list[ScoredModel]:
        """What a thrifty search has found, with all its digits."""
        if not self.thrifty:
            return list(each)
        exact = replace(self, thrifty=False)
        return exact.settle([exact.stepped(scored) for scored in each], fine=True)

    def rounded(self, trial: Trial, total: Sums) -> Trial:
        """If the search is thrifty, to steps that are small beside the spread in that total."""
        variance = max(float(total["loss"]), 0) / max(self.values, 1)
        return trial.rounded(_GRAIN * math.sqrt(variance) if self.thrifty else 0)

    def leaders(self, groups: Sequence[Sequence[Trial]], fine: bool = False) -> list[ScoredModel]:
        """The best of each group, after a few steps, or if `fine` once they have converged."""
        return [min(group, key=self.rank) for group in self._settle_each(groups, fine)]

    def best_of(self, groups: Sequence[Sequence[Trial]]) -> list[ScoredModel]:
        """The best of each group, finished."""
        return self.finished(self.leaders(groups))

    def restarts(self, first: ScoredModel, count: int) -> list[Trial]:
        """Models of k-means that begin near the mean, from where the rows pull them apart."""
        model = first.candidate.model
        trials = []
        for _ in range(count):
            noise = 0.1 * self.rng.normal(size=model.vectors.shape)
            if model.multiplies:  # whose first set has the data's units, and the others none
                vectors = 1 + noise
                vectors[model.span(0)] = model.centroids().std(axis=0) * noise[model.span(0)]
            else:
                vectors = model.vectors.std(axis=0) * noise
            vectors[model.span(0)] += mean_row(first)
            trials.append(first.trial.of(first.candidate.moved_to(model.replace(vectors))))
        return trials

    def improved(self, first: Sequence[ScoredModel], patience: int) -> list[ScoredModel]:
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
                found = min(others, key=self.rank)
                if self.rank(found, _WORTH) < self.rank(again):
                    better[index] = found
                    failures[index] = 0
            for index, found in zip(better, self.finished(list(better.values())), strict=True):
                best[index] = found
        return best

    def sizes(self, one_cluster: ClusterModel, most: int) -> list[ScoredModel]:
        """From one cluster up, while the BIC falls. The best comes first."""
        tried = self.best_of([[Trial(one_cluster)]])
        while len(tried) < most:
            if len(tried) - np.argmin([own.bic for own in tried]) > _LARGER_IN_VAIN:
                break
            candidate, total = tried[-1].candidate, tried[-1].total
            order = np.argsort(-candidate.bare.split_gains(total), kind="stable")
            lines = np.resize(order, self.width).tolist()
            splits = [Trial(candidate.split(total, line, self.rng)) for line in lines]
            tried += self.improved(self.best_of([splits]), 1)
        # A floor that has been raised on the way holds for all of them.
        return sorted(self.finished(tried), key=lambda scored: scored.bic)

    def stepped(self, scored: ScoredModel) -> Trial:
        """The next step of EM."""
        stepped = scored.candidate.m_step(scored.total)
        return self.rounded(Trial(stepped, scored.trial.resample), scored.total)

    def _settle_each(
        self, groups: Sequence[Sequence[Trial]], fine: bool = False
    ) -> list[list[ScoredModel]]:
        rivals = [index for index, group in enumerate(groups) for _ in group]
        found = iter(self.settle([trial for group in groups for trial in group], fine, rivals))
        return [list(islice(found, len(group))) for group in groups]

    def _moves(self, scored: ScoredModel) -> Iterator[Trial]:
        """The cheapest merges and the best splits are drawn most often."""
        candidate, total = scored.candidate, scored.total
        sizes = candidate.model.sizes
        sets = np.repeat(np.arange(len(sizes)), sizes)
        pairs = np.argwhere(np.triu(np.equal.outer(sets, sets), 1))
        if not len(pairs):
            return
        costs = candidate.bare.merge_costs(total)[tuple(pairs.T)]
        pairs = pairs[np.argsort(costs, kind="stable")]
        lines = np.argsort(-candidate.bare.split_gains(total), kind="stable")
        for _ in range(self.width):
            kept, freed = pairs[(self.rng.geometric(0.4) - 1) % len(pairs)]
            of_the_set = lines[(sets[lines] == sets[kept]) & (lines != freed)]
            line = of_the_set[(self.rng.geometric(0.3) - 1) % len(of_the_set)]
            fewer = {
                name: np.delete(total[name], freed, axis=0)
                for name in total.keys() & {"line_loss", "known"}
            }
            merged = candidate.merged(total, kept, freed)
            yield scored.trial.of(merged.split(fewer, line - (line > freed), self.rng))


def mean_row(scored: ScoredModel) -> Array:
    """The rows' mean, by the model. Unlike the columns' own, no wild row has moved it."""
    model = scored.candidate.model
    shares = scored.total["rows"] / (scored.rows or 1)
    if not model.multiplies:
        return shares @ model.vectors
    means = [shares[model.span(which)] @ vectors for which, vectors in enumerate(model.sets)]
    return np.prod(means, axis=0)


def _best_rivals(found: Sequence[ScoredModel], misfits: Array, rivals: Sequence[int]) -> Array:
    """For each, the lowest misfit among the sound models of its group."""
    sound = [scored.candidate.is_sound(scored.total) for scored in found]
    best = np.full(len(found), np.inf)
    np.minimum.at(best, rivals, np.where(sound, misfits, np.inf))
    return best[rivals]
