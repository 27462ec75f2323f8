"""A mixture whose numbers are Gaussian and whose categories are multinomial, fitted by EM.

EM is by Dempster, Laird and Rubin (1977). Gaps are treated as by Ghahramani and Jordan (1994).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fedkr.core.em.candidate import Candidate, Placed, Shapes, Sums, quotients, ward_factors
from fedkr.core.em.gaussians import LOG_2PI, conditioned
from fedkr.core.em.variance_floor import VarianceFloor
from fedkr.core.model import Array, Model

_PRIOR_ROWS = 1e-3  # in each level, so that no share sticks at zero
_LEAST_SHARE, _LEAST_WEIGHT = 1e-9, 1e-12
_LEAST_FLOOR = 3  # the mean and the variance of two rows give both


@dataclass(frozen=True, eq=False)
class MixtureCandidate(Candidate):
    """The model's centroids are the clusters' means, and for a category its levels' shares."""

    holds_sizes = True

    weights: Array
    covariances: Array  # of the numbers: clusters × d × d, or 1 × d × d if tied, or clusters × d
    floor: VarianceFloor | None = None  # only a step needs one
    tied: bool = False
    collapsed: Array = field(default_factory=lambda: np.zeros(0, bool))  # by number, in its step

    @classmethod
    def of(cls, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        """Raises ValueError if the `arrays` do not fit the model."""
        count, width = len(model.vectors), np.count_nonzero(origins < 0)
        weights, covariances = (
            arrays.get(name, np.zeros(0)) for name in ("weights", "covariances")
        )
        kinds = (count, width, width), (1, width, width), (count, width)
        if len(model.sizes) > 1 or weights.shape != (count,) or covariances.shape not in kinds:
            raise ValueError("its arrays do not fit its clusters")
        if covariances.ndim == 3:
            np.linalg.cholesky(covariances)  # whose error is a ValueError
        if (weights <= 0).any() or (covariances.ndim == 2 and (covariances <= 0).any()):
            raise ValueError("its weights or variances are not positive")
        return cls(
            model,
            origins,
            weights,
            covariances,
            tied=len(covariances) < count,
            offsets="offsets" in arrays,
        )

    @staticmethod
    def shapes(count: int, features: int, width: int, covariance: str) -> Shapes:
        """`width` of the features are numbers. Of a matrix, only the upper half is summed."""
        half = width * (width + 1) // 2
        squares = {"full": (count, half), "tied": (1, half), "diag": (count, width)}[covariance]
        by_column = dict.fromkeys(("known", "sums"), (count, features))
        return by_column | {"rows": (count,), "squares": squares}

    @property
    def covariance(self) -> str:
        return "diag" if self.covariances.ndim == 2 else "tied" if self.tied else "full"

    @property
    def kind(self) -> str:
        return self.covariance

    @classmethod
    def around(
        cls, first: Candidate, floor: VarianceFloor, covariance: str, most: float = np.inf
    ) -> Self:
        """At those centroids, with equal weights, and each column's own variance or the `most`."""
        count, variances, tied = (
            first.model.cells,
            np.minimum(floor.columns, most),
            covariance == "tied",
        )
        one = variances if covariance == "diag" else np.diag(variances)
        covariances = floor.applied(np.array([one] * (1 if tied else count)))
        given = first.model, first.origins, np.full(count, 1 / count), covariances, floor, tied
        return cls(*given, offsets=first.offsets, resample=first.resample)

    def restarted(self, k_means: Candidate, total: Sums) -> Self:
        """One like this, so narrow that its first memberships are nearly those of `k_means`."""
        assert self.floor is not None
        spread = float(total["loss"]) / max(total["known"].sum(), 1)
        return self.around(k_means, self.floor, self.covariance, spread)

    def lending_floor(self, saved: Candidate) -> "MixtureCandidate":
        """A `saved` mixture, able to step under this one's floor, which then stays as it is."""
        assert isinstance(saved, MixtureCandidate) and self.floor is not None
        return replace(saved, floor=replace(self.floor, adapts=False))

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"weights": self.weights, "covariances": self.covariances}

    def share_cost(self, rows: Array) -> float:
        return float(-2 * rows @ np.log(self.weights))

    @cached_property
    def matrices(self) -> Array:
        """Each cluster's covariance; for `diag`, its diagonal."""
        return np.broadcast_to(self.covariances, (len(self.weights), *self.covariances.shape[1:]))

    @cached_property
    def variances(self) -> Array:
        return self.matrices if self.covariance == "diag" else self.matrices.diagonal(0, 1, 2)

    def place(self, x: Array) -> Placed:
        centres, numeric = self.model.vectors, self.numeric
        shares = self._shares(np.maximum(centres[:, ~numeric], _LEAST_SHARE))
        scores = np.nan_to_num(x[:, ~numeric]) @ np.log(shares).T + np.log(self.weights)
        numbers = x[:, numeric]
        for at, (centre, spread) in enumerate(zip(centres[:, numeric], self.matrices, strict=True)):
            if spread.ndim == 1:
                terms = (numbers - centre) ** 2 / spread + np.log(spread) + LOG_2PI
                scores[:, at] -= 0.5 * np.nansum(terms, axis=1)
            elif spread.size:
                scores[:, at] += conditioned(numbers - centre, spread).log_densities
        best = scores.max(axis=1, keepdims=True)
        total = (odds := np.exp(scores - best)).sum(axis=1, keepdims=True)
        codes, memberships = scores.argmax(axis=1).astype(np.int32)[None], odds / total
        return Placed(codes, -(best + np.log(total))[:, 0], memberships @ centres, memberships)

    def sums(self, x: Array, placed: Placed, weights: Array, floor: int) -> Sums:
        """A site adds to a cluster, or to its column, only if no row has over 1/floor of that."""
        assert placed.memberships is not None
        numeric, has, parts = self.numeric, ~np.isnan(x), []
        least = 0 if floor == 1 else max(floor, _LEAST_FLOOR) * (1 - 1e-9)
        for centre, spread, own in zip(
            self.model.vectors, self.matrices, placed.memberships.T * weights, strict=True
        ):
            own = own * (own.sum() >= least * own.max(initial=0))
            told = has if has.all() or not least else self._told(has, own, least)
            residuals = np.where(told, x - centre, np.nan)
            numbers, residuals = residuals[:, numeric], np.where(np.isnan(residuals), 0, residuals)
            if spread.ndim == 1 or not spread.size:
                squares = own @ residuals[:, numeric] ** 2
            else:
                _, residuals[:, numeric], uncertainty = conditioned(numbers, spread, own)
                scatter = residuals[:, numeric].T * own @ residuals[:, numeric] + uncertainty
                squares = scatter[np.triu_indices(len(spread))]
            parts.append((own.sum(), own @ told, own @ residuals, squares))
        rows, known, sums, squares = map(np.array, zip(*parts, strict=True))
        squares = squares.sum(axis=0, keepdims=True) if self.tied else squares
        return {"rows": rows, "known": known, "sums": sums, "squares": squares}

    def _told(self, has: Array, weights: Array, least: float) -> Array:
        """The values that count: no row may dominate a column's sums, or a product of two."""
        told, numeric = has.copy(), np.flatnonzero(self.numeric)
        while True:
            known, before = told * weights[:, None], told.sum()
            largest = known.max(axis=0, initial=0)
            told &= known.sum(axis=0) >= least * largest
            if self.covariance != "diag":
                shared = known[:, numeric].T @ told[:, numeric]
                most = np.minimum.outer(largest[numeric], largest[numeric])
                thin = np.triu((shared > 0) & (shared < least * most), 1)
                told[:, numeric] &= ~(told[:, numeric] @ thin)
            if told.sum() == before:
                return told

    def stepped(self, total: Sums) -> Self:
        assert self.floor is not None
        rows, known, numeric = (
            np.maximum(total["rows"], 0),
            np.maximum(total["known"], 0),
            self.numeric,
        )
        counts = self._counts(rows, known)
        shifts = quotients(total["sums"], counts)
        centres = self.model.vectors + shifts
        in_levels = np.maximum(centres * known, 0)[:, ~numeric] + _PRIOR_ROWS
        centres[:, ~numeric] = self._shares(in_levels)
        covariances = self._covariances(total["squares"], shifts[:, numeric], counts[:, numeric])
        weights = np.maximum(rows / (rows.sum() or 1), _LEAST_WEIGHT)
        collapsed = self.floor.watch(
            replace(self, covariances=covariances).variances, known[:, numeric]
        )
        model, covariances = self.model.replace(centres), self.floor.applied(covariances)
        return replace(
            self, model=model, weights=weights, covariances=covariances, collapsed=collapsed
        )

    def restated(self, total: Sums, move: Array) -> Sums:
        sums = total["sums"] - self._counts(total["rows"], total["known"]) * move
        # (r - m)(r - m)ᵀ sums to the old squares, less m(old sums)ᵀ and (new sums)mᵀ.
        move, old, new = (part[:, self.numeric] for part in (move, total["sums"], sums))
        if self.covariance == "diag":
            return {"sums": sums, "squares": total["squares"] - move * (old + new)}
        upper, right = np.triu_indices(move.shape[1])
        lost = move[:, upper] * old[:, right] + new[:, upper] * move[:, right]
        lost = lost.sum(axis=0, keepdims=True) if self.tied else lost
        return {"sums": sums, "squares": total["squares"] - lost}

    def _counts(self, rows: Array, known: Array) -> Array:
        """Of the terms in each sum. Under a matrix, a gap has come with its expectation."""
        return np.where(self.numeric & (self.covariance != "diag"), rows[:, None], known)

    def _covariances(self, squares: Array, shifts: Array, counts: Array) -> Array:
        """About the new means, from the `squares` about the old ones."""
        if self.covariance == "diag":
            return np.where(counts > 1e-9, quotients(squares, counts) - shifts**2, self.covariances)
        if not (width := shifts.shape[1]):
            return self.covariances
        rows, scatter = counts[:, :1, None], np.zeros((len(squares), width, width))
        upper, right = np.triu_indices(width)
        scatter[:, upper, right] = scatter[:, right, upper] = squares
        moved = rows * shifts[:, :, None] * shifts[:, None, :]
        if self.tied:
            rows, moved = rows.sum(axis=0, keepdims=True), moved.sum(axis=0, keepdims=True)
        return np.where(rows > 1e-9, quotients(scatter - moved, rows), self.covariances)

    def _shares(self, amounts: Array) -> Array:
        """So that each category's levels add up to 1."""
        columns = self.origins[~self.numeric]
        return amounts / (amounts @ np.equal.outer(columns, columns))

    def deviance(self, loss: float, values: float) -> float:
        return 2 * loss

    @property
    def parameters(self) -> int:
        """How many are free. The weights add up to 1, and so do each category's shares."""
        count, numbers = len(self.weights), int(self.numeric.sum())
        levels = self.origins[~self.numeric]
        means = count * (numbers + len(levels) - len(set(levels)))
        spreads = math.prod(self.shapes(count, 0, numbers, self.covariance)["squares"])
        return count - 1 + means + spreads

    def bic(self, total: Sums) -> float:
        return float(2 * total["loss"] + self.parameters * math.log(max(total["rows"].sum(), 1)))

    def is_sound(self, total: Sums) -> bool:
        """A cluster of hardly more rows than numbers is flat by chance, and fits them too well."""
        needed = 1.5 * (self.numeric.sum() + 1) if self.covariance == "full" else _LEAST_FLOOR
        return bool(total["rows"].min() >= needed and not self.collapsed.any())

    def split(self, total: Sums, line: int, rng: np.random.Generator) -> Self:
        """Along a direction that the cluster's own spread makes likely."""
        numeric, centre, spread = self.numeric, self.model.vectors[line], self.matrices[line]
        step = rng.normal(size=len(centre))
        step[~numeric] *= 0.5 * centre[~numeric] * (1 - centre[~numeric])
        unit = step[numeric] / (np.linalg.norm(step[numeric]) or 1)
        if spread.ndim == 1:
            step[numeric] = 0.7 * np.sqrt(spread) * unit
        elif spread.size:
            step[numeric] = 0.7 * np.linalg.cholesky(spread) @ unit
        lines = np.append(np.arange(len(self.weights)), line)
        centres, weights = self.model.vectors[lines], self.weights[lines]
        centres[[line, -1]] += [-step, step]
        weights[[line, -1]] /= 2
        covariances = self.covariances if self.tied else self.covariances[lines]
        return replace(self, model=Model.of([centres]), weights=weights, covariances=covariances)

    def merged(self, total: Sums, kept: int, freed: int) -> Self:
        centres, weights, pair = self.model.vectors.copy(), self.weights.copy(), [kept, freed]
        shares, covariances = weights[pair] / weights[pair].sum(), self.covariances.copy()
        apart = (centres[freed] - centres[kept])[self.numeric]
        centres[kept], weights[kept] = shares @ centres[pair], weights[pair].sum()
        if not self.tied:
            between = apart**2 if self.covariance == "diag" else np.outer(apart, apart)
            covariances[kept] = np.tensordot(shares, covariances[pair], 1) + shares.prod() * between
            covariances = np.delete(covariances, freed, axis=0)
        model = Model.of([np.delete(centres, freed, axis=0)])
        return replace(
            self, model=model, weights=np.delete(weights, freed), covariances=covariances
        )

    def merge_costs(self, total: Sums) -> Array:
        centres, variances = self.model.vectors, np.ones_like(self.model.vectors) / 4
        variances[:, self.numeric] = self.variances
        apart = (centres[:, None] - centres) ** 2 / (variances[:, None] + variances)
        return ward_factors(self.weights) * apart.sum(axis=2)
