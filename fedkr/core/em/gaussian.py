"""A mixture whose numbers are Gaussian and whose categories are multinomial.

Gaps are treated as by Ghahramani and Jordan (1994).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fedkr.core.em.cluster_model import (
    ArrayShapes,
    Assignment,
    ClusterModel,
    ModelDimensions,
    NamedSums,
    divide_or_zero,
)
from fedkr.core.em.covariances import COVARIANCE_TYPES, choose_covariance_type
from fedkr.core.em.densities import LOG_2PI, GaussianDensities
from fedkr.core.em.mixture import FeatureStatistics, MixtureModel, MixtureOptions, checked_weights
from fedkr.core.em.variance_floor import VarianceFloor
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError

_PRIOR_ROWS = 1e-3  # in each level, so that no share sticks at zero
_LEAST_SHARE = 1e-9
_SHARE_VARIANCE = 1e-4  # so that a codec keeps small shares of a level
_SPLIT = 0.7  # of a cluster's deviation


@dataclass(frozen=True, eq=False)
class GaussianMixture(MixtureModel):
    """The means of a category's features are its levels' shares."""

    covariances: Array  # of the numbers: clusters × d × d, or 1 × d × d if tied, or clusters × d
    variance_floor: VarianceFloor | None = None  # only a step needs one
    tied: bool = False
    collapsed: Array = field(default_factory=lambda: np.zeros(0, bool))  # by number, in its step

    kinds = COVARIANCE_TYPES

    @classmethod
    def one_cluster(cls, columns: FeatureStatistics, options: MixtureOptions) -> Self:
        numeric = columns.level_columns < 0
        kind = choose_covariance_type(int(numeric.sum()), options)
        floor = VarianceFloor.from_variances(columns.variances[numeric], options.variance_floor)
        covariances = floor.columns if kind == "diag" else np.diag(floor.columns)
        return cls(
            Model.from_sets([columns.means[None]]),
            columns.level_columns,
            np.ones(1),
            floor.apply(covariances[None]),
            floor,
            tied=kind == "tied",
        )

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        weights = checked_weights(model, arrays)
        covariances = arrays.get("covariances", np.zeros(0))
        form = ModelDimensions(kind, model.sizes, model.features, int((origins < 0).sum()))
        if covariances.shape != cls.array_shapes(form)["covariances"]:
            raise ValueError("its arrays do not fit its clusters")
        if kind != "diag":
            np.linalg.cholesky(covariances)  # whose error is a ValueError
        elif (covariances <= 0).any():
            raise ValueError("its variances are not positive")
        floor = VarianceFloor.from_state(arrays)
        return cls(model, origins, weights, covariances, floor, tied=kind == "tied")

    @classmethod
    def allowed_kinds(cls, covariance: str) -> tuple[str, ...]:
        """Without numbers every kind is diag, which tells no more than the others."""
        return cls.kinds if covariance == "auto" else (covariance, "diag")

    @classmethod
    def array_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        clusters, numbers = sum(form.sizes), form.numbers
        shapes = {
            "full": (clusters, numbers, numbers),
            "tied": (1, numbers, numbers),
            "diag": (clusters, numbers),
        }
        return super().array_shapes(form) | {"covariances": shapes[form.kind]}

    @classmethod
    def sum_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        """Of a matrix, only the upper half is summed."""
        matrices = 1 if form.kind == "tied" else sum(form.sizes)
        entries = form.numbers if form.kind == "diag" else form.numbers * (form.numbers + 1) // 2
        return super().sum_shapes(form) | {"squares": (matrices, entries)}

    @property
    def kind(self) -> str:
        if self.covariances.ndim == 2:
            return "diag"
        return "tied" if self.tied else "full"

    @cached_property
    def matrices(self) -> Array:
        """Each cluster's covariance; for `diag`, its diagonal."""
        return np.broadcast_to(self.covariances, (len(self.weights), *self.covariances.shape[1:]))

    @cached_property
    def variances(self) -> Array:
        """Clusters × numbers."""
        return self.matrices if self.kind == "diag" else self.matrices.diagonal(0, 1, 2)

    @property
    def parameters(self) -> int:
        """Each category's shares add up to 1, so one of them is not free."""
        categories = len(set(self.level_columns[~self.is_numeric]))
        spreads = math.prod(self.sum_shapes(self.dimensions)["squares"])
        return super().parameters - len(self.weights) * categories + spreads

    @property
    def min_variance(self) -> float:
        return float(
            self.variances.min(initial=np.inf if self.is_numeric.all() else _SHARE_VARIANCE)
        )

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"covariances": self.covariances}

    def state(self) -> dict[str, Array]:
        return self.arrays() | self._floor.state()

    def details(self) -> dict[str, Any]:
        raised = self.variance_floor.raised_columns if self.variance_floor else []
        return super().details() | ({"raised": raised} if raised else {})

    def init_from_means(self, model: Model, variance: float = np.inf) -> Self:
        variances = np.minimum(self._floor.columns, variance)
        one = variances if self.kind == "diag" else np.diag(variances)
        covariances = self._floor.apply(np.array([one] * (1 if self.tied else model.cells)))
        mixture = super().init_from_means(model)
        return replace(mixture, covariances=covariances, collapsed=np.zeros(0, bool))

    def warm_start(self, saved: ClusterModel, details: Mapping[str, Any]) -> Self:
        if not isinstance(saved, type(self)):
            return self.init_from_means(saved.model)
        if saved.kind != self.kind:
            raise FedkrError(f"The model of --init has --covariance {saved.kind}. Leave that out.")
        self._floor.raise_floor(np.isin(range(self.dimensions.numbers), details.get("raised", [])))
        return replace(saved, variance_floor=self.variance_floor)

    def prepare_for_refit(self, saved: ClusterModel) -> ClusterModel:
        """It gets this one's floor, which then stays as it is."""
        assert isinstance(saved, GaussianMixture)
        return replace(saved, variance_floor=replace(self._floor, adapts=False))

    def calibrate(self, total_of: Callable[[ClusterModel], NamedSums]) -> Self:
        """Take the columns' variances for the floor from a fit, which leaves out wild rows."""
        floor = self._floor
        fitted = replace(self, variance_floor=VarianceFloor.from_variances(self.variances[0], 0.0))
        for _ in range(2):  # the first step finds the mean, about which the second keeps its digits
            fitted = fitted.m_step(total_of(fitted))
        # With gaps or in fixed point these are rough, so they count only where they differ much.
        swamped = fitted.variances[0] < floor.columns / 4
        floor.columns = np.where(swamped & floor.varies, fitted.variances[0], floor.columns)
        return replace(fitted, variance_floor=floor, covariances=floor.apply(fitted.covariances))

    def tighten_limits(self) -> bool:
        """If even the best has a collapsed cluster, the floor is raised."""
        if self.collapsed.any():
            self._floor.raise_floor(self.collapsed)
        return bool(self.collapsed.any())

    def warn_about_fit(self, number_names: Sequence[str]) -> None:
        self._floor.warn_if_raised(number_names)

    def log_densities(self, x: Array) -> Array:
        numeric = self.is_numeric
        levels = x[:, ~numeric]
        densities = np.where(np.isnan(levels), 0, levels) @ self._log_shares
        numbers, means = x[:, numeric], self.means[:, numeric]
        if self._has_matrices:
            return densities + self._gaussians.log_densities(numbers, means)
        for cluster, variances in enumerate(self.variances):
            terms = (numbers - means[cluster]) ** 2 / variances + np.log(variances) + LOG_2PI
            densities[:, cluster] -= 0.5 * np.nansum(terms, axis=1)
        return densities

    def sums(self, assignment: Assignment, floor: int) -> NamedSums:
        found = super().sums(assignment, floor)
        if self.tied:
            found["squares"] = found["squares"].sum(axis=0, keepdims=True)
        return found

    def cluster_sums(self, cluster: int, residuals: Array, weights: Array) -> NamedSums:
        numeric = self.is_numeric
        filled = np.where(np.isnan(residuals), 0, residuals)
        if not self._has_matrices:
            return {"sums": weights @ filled, "squares": weights @ filled[:, numeric] ** 2}
        numbers, uncertainty = self._gaussians.impute_gaps(cluster, residuals[:, numeric], weights)
        filled[:, numeric] = numbers
        scatter = numbers.T * weights @ numbers + uncertainty
        return {"sums": weights @ filled, "squares": scatter[self._upper_half]}

    def usable_values(self, known: Array, weights: Array, least: float) -> Array:
        """Under a matrix, no row may dominate the product of two columns either."""
        numeric = self.is_numeric
        while True:
            before = known.sum()
            known = super().usable_values(known, weights, least)
            if self._has_matrices:
                value_weights = known[:, numeric] * weights[:, None]
                shared = value_weights.T @ known[:, numeric]
                largest = value_weights.max(axis=0, initial=0)
                thin = (shared > 0) & (shared < least * np.minimum.outer(largest, largest))
                if thin.any():
                    known[:, numeric] &= ~(known[:, numeric] @ np.triu(thin, 1))
            if known.sum() == before:
                return known

    def sum_weights(self, total: NamedSums) -> Array:
        """Under a matrix, a gap has come with its expectation."""
        has_expectations = self.is_numeric & (self.kind != "diag")
        return np.where(has_expectations, total["rows"][:, None], total["known"])

    def m_step(self, total: NamedSums) -> Self:
        numeric = self.is_numeric
        stepped = super().m_step(total)
        known = np.maximum(total["known"], 0)
        means = stepped.means.copy()
        in_levels = np.maximum(means * known, 0)[:, ~numeric] + _PRIOR_ROWS
        means[:, ~numeric] = self._as_shares(in_levels)
        terms = self.sum_weights(total)[:, numeric]
        shifts = divide_or_zero(total["sums"][:, numeric], terms)
        covariances = self._covariances(total["squares"], shifts, terms)
        variances = replace(self, covariances=covariances).variances
        collapsed = self._floor.detect_collapse(variances, known[:, numeric])
        return replace(
            stepped,
            model=self.model.replace(means),
            covariances=self._floor.apply(covariances),
            collapsed=collapsed,
        )

    def sums_after_shift(self, total: NamedSums, move: Array) -> NamedSums:
        found = super().sums_after_shift(total, move)
        # (r - m)(r - m)ᵀ sums to the old squares, less m(old sums)ᵀ and (new sums)mᵀ.
        move, old, new = (part[:, self.is_numeric] for part in (move, total["sums"], found["sums"]))
        if self.kind == "diag":
            return found | {"squares": total["squares"] - move * (old + new)}
        upper, right = self._upper_half
        lost = move[:, upper] * old[:, right] + new[:, upper] * move[:, right]
        if self.tied:
            lost = lost.sum(axis=0, keepdims=True)
        return found | {"squares": total["squares"] - lost}

    def is_non_degenerate(self, total: NamedSums) -> bool:
        """A cluster of hardly more rows than numbers is flat by chance, and fits them too well."""
        if self.kind == "full" and total["rows"].min() < 1.5 * (self.dimensions.numbers + 1):
            return False
        return super().is_non_degenerate(total) and not self.collapsed.any()

    def split(self, total: NamedSums, line: int, rng: np.random.Generator) -> Self:
        mixture = super().split(total, line, rng)
        if self.tied:
            return mixture
        covariances = np.concatenate([self.covariances, self.covariances[[line]]])
        return replace(mixture, covariances=covariances)

    def split_step(self, cluster: int, rng: np.random.Generator) -> Array:
        """Along a direction that the cluster's own spread makes likely."""
        numeric, mean = self.is_numeric, self.means[cluster]
        step = rng.normal(size=len(mean))
        step[~numeric] *= 0.5 * mean[~numeric] * (1 - mean[~numeric])
        direction = step[numeric] / (np.linalg.norm(step[numeric]) or 1)
        if self._has_matrices:
            step[numeric] = _SPLIT * np.linalg.cholesky(self.matrices[cluster]) @ direction
        else:
            step[numeric] = _SPLIT * np.sqrt(self.variances[cluster]) * direction
        return step

    def merge(self, total: NamedSums, kept: int, freed: int) -> Self:
        mixture = super().merge(total, kept, freed)
        if self.tied:
            return mixture
        pair = [kept, freed]
        shares = self.weights[pair] / self.weights[pair].sum()
        apart = (self.means[freed] - self.means[kept])[self.is_numeric]
        between = apart**2 if self.kind == "diag" else np.outer(apart, apart)
        covariances = self.covariances.copy()
        covariances[kept] = np.tensordot(shares, covariances[pair], 1) + shares.prod() * between
        return replace(mixture, covariances=np.delete(covariances, freed, axis=0))

    def merge_costs(self, total: NamedSums) -> Array:
        """Ward's, in units of the two clusters' variances."""
        variances = np.full(self.means.shape, 0.25)  # the most that a share can have
        variances[:, self.is_numeric] = self.variances
        apart = (self.means[:, None] - self.means) ** 2 / (variances[:, None] + variances)
        weights = self.weights
        return np.outer(weights, weights) / np.add.outer(weights, weights) * apart.sum(axis=2)

    @property
    def _floor(self) -> VarianceFloor:
        assert self.variance_floor is not None, "a model from a file or a message can't step"
        return self.variance_floor

    @property
    def _has_matrices(self) -> bool:
        return self.kind != "diag" and bool(self.covariances.size)

    @cached_property
    def _gaussians(self) -> GaussianDensities:
        return GaussianDensities(self.matrices)

    @cached_property
    def _upper_half(self) -> tuple[Array, ...]:
        return np.triu_indices(self.covariances.shape[-1])

    @cached_property
    def _log_shares(self) -> Array:
        """Levels × clusters."""
        return np.log(self._as_shares(np.maximum(self.means[:, ~self.is_numeric], _LEAST_SHARE))).T

    def _as_shares(self, amounts: Array) -> Array:
        """So that each category's levels add up to 1."""
        columns = self.level_columns[~self.is_numeric]
        return amounts / (amounts @ np.equal.outer(columns, columns))

    def _covariances(self, squares: Array, shifts: Array, terms: Array) -> Array:
        """About the new means, from the `squares` about the old ones."""
        if not self._has_matrices:
            if self.kind != "diag":
                return self.covariances
            return np.where(
                terms > 1e-9, divide_or_zero(squares, terms) - shifts**2, self.covariances
            )
        scatter = np.zeros(self.covariances.shape)
        upper, right = self._upper_half
        scatter[:, upper, right] = squares
        scatter[:, right, upper] = squares
        rows = np.maximum(terms[:, :1, None], 0)
        moved = rows * shifts[:, :, None] * shifts[:, None, :]
        if self.tied:
            rows = rows.sum(axis=0, keepdims=True)
            moved = moved.sum(axis=0, keepdims=True)
        return np.where(rows > 1e-9, divide_or_zero(scatter - moved, rows), self.covariances)
