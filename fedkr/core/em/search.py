"""Looking for the best candidate, with several side by side in each trip to the sites.

A move merges two clusters and splits another (Ueda, Nakano, Ghahramani and Hinton 2000).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fedkr.core.em.candidate import Candidate, Sums
from fedkr.core.model import Array

Ask = Callable[[Sequence[Candidate]], list[Sums]]  # each one's total
_SHORT, _LONG = 15, 100  # trips to try candidates, and to finish one
_ROUGH, _FINE, _WORTH = 2e-3, 1e-4, 4e-3  # of deviance a row
_CHEAP_VALUES, _WIDEST = 2**14, 12
_MOST_MOVES, _LARGER_IN_VAIN = 12, 2
_GRAIN = 1 / 128  # of a value's deviation; rounding to it adds under 1e-5 of the inertia
_HEAD_START, _HOPE = 3, 4  # the trips that every candidate gets, and its last gains still to come


def search_width(values: int) -> int:
    """How many candidates go side by side, if each has so many values in its sums."""
    return int(np.clip(_CHEAP_VALUES // values, 1, _WIDEST))


class Tried(NamedTuple):
    """A candidate, and the total that was measured on it."""

    candidate: Candidate
    total: Sums

    @property
    def rows(self) -> float:
        return float(self.total["rows"][self.candidate.model.span(0)].sum())

    @property
    def supported(self) -> Array:
        """Protocentroids × features: where some row stands behind the value."""
        return self.total["known"] > 0.5

    def in_a_table(self) -> tuple[str, float | None, float]:
        """Its number of clusters, its inertia if the total tells that, and its BIC."""
        candidate, total = self
        return str(candidate.model.cells), candidate.inertia(total), candidate.bic(total)


@dataclass
class Search:
    """`width` candidates go side by side for each model. The rows have so many known `values`."""

    ask: Ask
    width: int
    rows: int
    values: float
    rng: np.random.Generator
    trips: int = 0
    thrifty: bool = False  # it rounds its candidates, and gives up on those that fall behind
    most_steps: int = _LONG  # to finish a candidate
    least_gain: float = _FINE  # for which that goes on

    def misfit(self, tried: Tried) -> float:
        """The deviance a row. With site effects, each site has its own shares of the clusters."""
        candidate, total = tried
        own = (
            float(total["labels"]) - candidate.share_cost(total["rows"]) if "labels" in total else 0
        )
        return (candidate.deviance(float(total["loss"]), self.values) + own) / self.rows

    def settle(
        self, candidates: Sequence[Candidate], fine: bool = False, rivals: Sequence[int] = ()
    ) -> list[Tried]:
        """Step each until it stands still. `rivals` has the same number for those that compete."""
        first = [own.rounded(own.grain if self.thrifty else 0) for own in candidates]
        found = list(map(Tried, first, self.ask(first)))
        moving, misfits = np.arange(len(found)), np.array(list(map(self.misfit, found)))
        for trip in range(self.most_steps if fine else _SHORT):
            stepped, before = [self._stepped(found[at]) for at in moving], misfits.copy()
            self.trips += 1
            for at, candidate, total in zip(moving, stepped, self.ask(stepped), strict=True):
                found[at] = Tried(candidate, total)
                misfits[at] = self.misfit(found[at])
            # The two halves of a split take some steps to part.
            least = self.least_gain if fine else _ROUGH * (trip > 5) + 1e-12
            goes_on = (gains := np.abs(before - misfits)) > least
            if self.thrifty and fine:  # rounding, or a floor, can make one swing to and fro
                goes_on &= (misfits < before) | [not own.candidate.grain for own in found]
            if self.thrifty and rivals and trip + 1 >= _HEAD_START:
                sound = [own.candidate.is_sound(own.total) for own in found]
                np.minimum.at(
                    best := np.full(len(found), np.inf), rivals, np.where(sound, misfits, np.inf)
                )
                goes_on &= misfits - _HOPE * gains < best[rivals]
            if not len(moving := np.flatnonzero(goes_on)):
                break
        return found

    def exact(self, tried: Sequence[Tried]) -> list[Tried]:
        """What a thrifty search has found, with all its digits."""
        return replace(self, thrifty=False).finished(tried) if self.thrifty else list(tried)

    def rounded(self, candidate: Candidate, total: Sums) -> Tried:
        """If the search is thrifty, to steps that are small beside the spread in that total."""
        variance = max(float(total["loss"]), 0) / max(self.values, 1)
        grain = _GRAIN * math.sqrt(variance) if self.thrifty else 0
        return Tried(candidate.rounded(grain), total)

    def _stepped(self, tried: Tried) -> Candidate:
        return self.rounded(tried.candidate.stepped(tried.total), tried.total).candidate

    def best_of(self, groups: Sequence[Sequence[Candidate]]) -> list[Tried]:
        """The best of each group, finished."""
        return self.finished(self.leaders(groups))

    def leaders(self, groups: Sequence[Sequence[Candidate]]) -> list[Tried]:
        """The best of each group, after a few steps."""
        return [min(own, key=self.rank) for own in self._settle_each(groups)]

    def finished(self, tried: Sequence[Tried]) -> list[Tried]:
        return self.settle([own.candidate for own in tried], fine=True) if tried else []

    def improved(self, first: Sequence[Tried], patience: int) -> list[Tried]:
        """Try moves on each, until so many batches in a row have gained it nothing."""
        best, failures = list(first), [0] * len(first)
        for _ in range(_MOST_MOVES):
            hopeful = (at for at, count in enumerate(failures) if count < patience)
            moves = {at: own for at in hopeful if (own := list(self._moves(best[at])))}
            if not moves:
                break
            # The best goes along, so that it is measured under the same floor on variances.
            settled = self._settle_each([[best[at].candidate, *own] for at, own in moves.items()])
            better = {}
            for at, (again, *others) in zip(moves, settled, strict=True):
                best[at], found = again, min(others, key=self.rank)
                failures[at] += 1
                if self.rank(found, _WORTH) < self.rank(again):
                    better[at], failures[at] = found, 0
            for at, found in zip(better, self.finished(list(better.values())), strict=True):
                best[at] = found
        return best

    def _settle_each(self, groups: Sequence[Sequence[Candidate]]) -> list[list[Tried]]:
        rivals = [at for at, group in enumerate(groups) for _ in group]
        found = iter(self.settle([own for group in groups for own in group], rivals=rivals))
        return [list(islice(found, len(group))) for group in groups]

    def sizes(self, first: Candidate, most: int) -> list[Tried]:
        """From one cluster up, while the BIC falls. The best comes first."""
        tried = self.best_of([[first]])
        while (
            len(tried) < most
            and len(tried) - np.argmin(list(map(bic_of, tried))) <= _LARGER_IN_VAIN
        ):
            candidate, total = tried[-1]
            order = np.argsort(-candidate.split_gains(total), kind="stable")
            lines = np.resize(order, self.width).tolist()
            found = self.best_of([[candidate.split(total, line, self.rng) for line in lines]])
            tried += self.improved(found, 1)
        # A floor that has been raised on the way holds for all of them.
        return sorted(self.finished(tried), key=bic_of)

    def rank(self, tried: Tried, handicap: float = 0.0) -> tuple[bool, float]:
        """Lower is better."""
        return not tried.candidate.is_sound(tried.total), self.misfit(tried) + handicap

    def _moves(self, tried: Tried) -> Iterator[Candidate]:
        """The cheapest merges and the best splits are drawn most often."""
        (candidate, total), sizes = tried, tried.candidate.model.sizes
        sets = np.repeat(np.arange(len(sizes)), sizes)
        pairs = np.argwhere(np.triu(np.equal.outer(sets, sets), 1))
        pairs = pairs[np.argsort(candidate.merge_costs(total)[tuple(pairs.T)], kind="stable")]
        lines = np.argsort(-candidate.split_gains(total), kind="stable")
        for _ in range(self.width if len(pairs) else 0):
            kept, freed = pairs[(self.rng.geometric(0.4) - 1) % len(pairs)]
            own = lines[(sets[lines] == sets[kept]) & (lines != freed)]
            line = own[(self.rng.geometric(0.3) - 1) % len(own)]
            fewer = {
                name: np.delete(v, freed, axis=0)
                for name, v in total.items()
                if name in ("line_loss", "known")
            }
            yield candidate.merged(total, kept, freed).split(fewer, line - (line > freed), self.rng)


def bic_of(tried: Tried) -> float:
    """Infinite for a model whose loss is low for a bad reason."""
    candidate, total = tried
    return (
        candidate.bic(total) if candidate.is_sound(total) or candidate.model.cells == 1 else np.inf
    )
