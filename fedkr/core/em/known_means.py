"""k-means over the known values (the objective of k-POD: Chi, Chi and Baraniuk 2016)."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from fedkr.core.em.candidate import GRAINS, Candidate, Placed, Shapes, Sums, quotients
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import members, middle
from fedkr.core.statistics import SumStatistics, count_rows, pair_count
from fedkr.core.update import update_product, update_sum
from fedkr.limits import Sizes

_CHUNK_VALUES = 2**20
_DENSE_USES = 2**13  # up to here, making a sparse matrix takes longer than a dense product
_SPLIT = 0.3  # the two halves' distance from the centroid, over its rows'


@dataclass(frozen=True, eq=False)
class KnownMeans(Candidate):
    """A row's distance is over the values that it has, and each mean has its own count."""

    whole = ("rows", "known", "pairs")

    @staticmethod
    def shapes(sizes: Sizes, features: int) -> Shapes:
        lines, pairs = sum(sizes), (pair_count(sizes), features)
        by_column = dict.fromkeys(("known", "sums"), (lines, features))
        return by_column | {"rows": (lines,), "line_loss": (lines,), "pairs": pairs}

    def rounded(self, grain: float) -> Self:
        power, vectors = math.frexp(grain)[1] - 1, self.model.vectors
        fits = GRAINS[0] < power < GRAINS[1] and np.abs(vectors).max() < 2**40 * grain
        if self.model.multiplies or not fits:  # a product's sets have no common unit
            return replace(self, grain=0.0) if self.grain else self
        step = 2.0**power
        return replace(self, model=self.model.replace(np.rint(vectors / step) * step), grain=step)

    def place(self, x: Array) -> Placed:
        centroids, labels = self.model.centroids(), np.zeros(len(x), np.int64)
        about, step = centroids - (origin := middle(centroids)), _CHUNK_VALUES // len(centroids) + 1
        for start in range(0, len(x), step):
            known = ~np.isnan(own := x[start : start + step] - origin)
            scores = known @ (about**2).T - 2 * np.where(known, own, 0) @ about.T
            labels[start : start + step] = scores.argmin(axis=1)
        expected = centroids[labels]
        return Placed(self.model.codes(labels), known_distances(x, expected), expected)

    def sums(self, x: Array, placed: Placed, weights: Array, floor: int) -> Sums:
        model, codes = self.model, placed.codes
        lines, sizes = members(model, codes), model.sizes
        known = self._known(x, lines, weights, floor)
        counts = by_line(lines, len(model.vectors), known)
        residuals = np.where(known > 0, x - placed.expected, 0) * known
        return {
            "known": counts,
            "rows": count_rows(sizes, codes, weights),
            "line_loss": count_rows(sizes, codes, placed.losses * weights * known.any(axis=1)),
        } | self._for_the_step(codes, residuals, known)

    def _known(self, x: Array, lines: Array, weights: Array, floor: int) -> Array:
        """Each value's weight. The floor counts distinct rows, however much each weighs."""
        has = ~np.isnan(x) & (weights > 0)[:, None]
        while floor > 1:
            counts = by_line(lines, len(self.model.vectors), has)
            if not (thin := (counts > 0) & (counts < floor)).any():
                break
            has &= ~thin[lines].any(axis=0)  # which can take another set's count under the floor
        return has * weights[:, None]

    def _for_the_step(self, codes: Codes, residuals: Array, known: Array) -> Sums:
        sizes = self.model.sizes
        pairs = [
            by_line(codes[[s]] * sizes[t] + codes[[t]], sizes[s] * sizes[t], known)
            for s, t in combinations(range(len(sizes)), 2)
        ]
        sums = by_line(members(self.model, codes), sum(sizes), residuals)
        return {"sums": sums, "pairs": np.concatenate([sums[:0], *pairs])}

    def stepped(self, total: Sums) -> Self:
        model, known, sums = self.model, total["known"].astype(np.float64), total["sums"]
        if len(model.sizes) == 1:
            return replace(self, model=model.replace(model.vectors + quotients(sums, known)))
        vectors, counts = model.vectors.copy(), np.vstack([known, total["pairs"]])
        patterns, which = np.unique(counts.T, axis=0, return_inverse=True)
        for at, pattern in enumerate(patterns):  # columns with the same counts share a solve
            own = which.ravel() == at
            statistics = SumStatistics(sums[:, own], pattern[: len(known)], pattern[len(known) :])
            vectors[:, own] = update_sum(model.replace(vectors[:, own]), statistics).vectors
        return replace(self, model=model.replace(vectors))

    def restated(self, total: Sums, move: Array) -> Sums:
        model = self.model
        assert not model.multiplies, "a product has no rounds of these sums"
        sums = total["sums"] - total["known"] * move
        start = 0
        for first, second in combinations(map(model.span, range(len(model.sizes))), 2):
            shape = len(move[first]), len(move[second]), model.features
            shared = total["pairs"][start : start + shape[0] * shape[1]].reshape(shape)
            sums[first] -= np.einsum("ijf,jf->if", shared, move[second])
            sums[second] -= np.einsum("ijf,if->jf", shared, move[first])
            start += shape[0] * shape[1]
        return {"sums": sums}

    def inertia(self, total: Sums) -> float:
        return float(total["loss"])

    def deviance(self, loss: float, values: float) -> float:
        return values * math.log(max(loss / max(values, 1), 1e-300))

    def bic(self, total: Sums) -> float:
        """As `fedkr.core.bic` has it, for one set."""
        rows, known = total["rows"][total["rows"] > 0], total["known"]
        share = known[:, self.numeric if self.numeric.any() else slice(None)].sum()
        misfit = self.deviance(float(total["loss"]), float(share))
        parameters = np.count_nonzero(known) + len(rows)
        return misfit - 2 * rows @ np.log(rows / rows.sum()) + parameters * math.log(rows.sum())

    def split(self, total: Sums, line: int, rng: np.random.Generator) -> Self:
        vectors, which = self.model.vectors.copy(), self.model.set_of(line)
        spread = quotients(total["line_loss"], total["known"].sum(axis=1))[line]
        step = _SPLIT * math.sqrt(max(spread, 0)) * rng.normal(size=self.model.features)
        vectors[line] -= step
        sets = list(self.model.replace(vectors).sets)
        sets[which] = np.vstack([sets[which], vectors[line] + 2 * step])
        return replace(self, model=Model.of(sets, self.model.aggregator))

    def merged(self, total: Sums, kept: int, freed: int) -> Self:
        vectors, which = self.model.vectors.copy(), self.model.set_of(kept)
        known = total["known"][[kept, freed]]
        vectors[kept] += quotients(known[1], known.sum(axis=0)) * (vectors[freed] - vectors[kept])
        sets = list(self.model.replace(vectors).sets)
        sets[which] = np.delete(sets[which], freed - self.model.offsets[which], axis=0)
        return replace(self, model=Model.of(sets, self.model.aggregator))

    def merge_costs(self, total: Sums) -> Array:
        vectors, known = self.model.vectors, total["known"].astype(np.float64)
        return np.array(
            [
                (quotients(known * own, known + own) * (vectors - vector) ** 2).sum(axis=1)
                for vector, own in zip(vectors, known, strict=True)
            ]
        )

    def split_gains(self, total: Sums) -> Array:
        return total["line_loss"]


@dataclass(frozen=True, eq=False)
class KnownProducts(KnownMeans):
    """The same for a product, whose sets take turns to step."""

    turn: int = 0

    @staticmethod
    def shapes(sizes: Sizes, features: int) -> Shapes:
        by_column = dict.fromkeys(("known", "sums", "squares"), (sum(sizes), features))
        return by_column | dict.fromkeys(("rows", "line_loss"), (sum(sizes),))

    def _for_the_step(self, codes: Codes, residuals: Array, known: Array) -> Sums:
        sums, squares = [], []
        for which, size in enumerate(self.model.sizes):
            rest = self.model.compose(codes, skip=which)
            sums.append(by_line(codes[[which]], size, residuals * rest))
            squares.append(by_line(codes[[which]], size, known * rest**2))
        return {"sums": np.concatenate(sums), "squares": np.concatenate(squares)}

    def stepped(self, total: Sums) -> Self:
        span = self.model.span(which := self.turn % len(self.model.sizes))
        model = update_product(self.model, which, total["sums"][span], total["squares"][span])
        return replace(self, model=model, turn=self.turn + 1)


def k_means_of(model: Model, origins: Array, offsets: bool = False) -> KnownMeans:
    """The candidate for a sum or a product."""
    return (KnownProducts if model.multiplies else KnownMeans)(model, origins, offsets=offsets)


def known_distances(x: Array, centres: Array) -> Array:
    """Each row's squared distance to its centre, over the values that it has."""
    residuals = np.where(np.isnan(x), 0, x - centres)
    return np.einsum("ij,ij->i", residuals, residuals)


def by_line(lines: Array, count: int, values: Array) -> Array:
    """The sums of the rows' `values`. `lines` is sets × rows, and a row adds to one in each."""
    if count * len(values) <= _DENSE_USES and np.isfinite(values).all():
        return (lines[:, None] == np.arange(count)[:, None]).sum(axis=0, dtype=float) @ values
    from scipy.sparse import csc_array  # slow to load

    starts = np.arange(len(values) + 1) * len(lines)
    uses = csc_array((np.ones(lines.size), lines.T.ravel(), starts), (count, len(values)))
    return np.asarray(uses @ values)
