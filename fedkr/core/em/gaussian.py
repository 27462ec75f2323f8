"""Fit a mixture whose numeric features are Gaussian and whose categories are multinomial.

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
from fedkr.core.em.covariances import (
    COVARIANCE_TYPES,
    check_positive_definite,
    choose_covariance_type,
    covariances_shape,
    dominated_pairs,
    estimate_matrices,
    estimate_variances,
    merge_covariances,
    squares_lost_by_shift,
    squares_shape,
)
from fedkr.core.em.densities import LOG_2PI, GaussianDensities
from fedkr.core.em.mixture import FeatureStatistics, MixtureModel, MixtureOptions, checked_weights
from fedkr.core.em.variance_floor import VarianceFloor
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError

# Each level gets this weight of rows in each cluster, so that no share sticks at zero.
_PRIOR_ROWS = 1e-3
# A level's share counts as at least this in a density, so that it has a logarithm.
_MIN_LEVEL_SHARE = 1e-9
# A codec is told that a level has this variance, so that it keeps small shares.
_LEVEL_VARIANCE_FOR_CODECS = 1e-4
# A level has this variance when its share is a half, and never more.
_MAX_LEVEL_VARIANCE = 0.25

# The halves of a split start this many of the cluster's standard deviations from its mean. In a
# level, the normal draw is scaled by this share of the level's variance.
_SPLIT_DEVIATIONS = 0.7
_SPLIT_LEVEL_SCALE = 0.5
# A full matrix is degenerate on fewer rows than this many times (n_numeric + 1).
_MIN_ROWS_PER_FEATURE = 1.5
# Outliers have swamped a column's variance if it is over this many times that of a fit.
_SWAMPED_RATIO = 4


@dataclass(frozen=True, eq=False)
class GaussianMixture(MixtureModel):
    """A Gaussian mixture gives each cluster a covariance over the numeric features.

    The means of a category's features are the shares of its levels. It adds "squares" to the sums:
    the products of the numeric residuals, as `covariances.py` describes them.
    """

    # This has shape (n_clusters, n_numeric, n_numeric) if full, (1, n_numeric, n_numeric) if tied,
    # and (n_clusters, n_numeric) if diagonal.
    covariances: Array
    variance_floor: VarianceFloor | None = None  # only an M-step needs one
    tied: bool = False
    # This marks the numeric features in which a cluster collapsed in the last M-step.
    collapsed: Array = field(default_factory=lambda: np.zeros(0, bool))

    kinds = COVARIANCE_TYPES

    @classmethod
    def one_cluster(cls, columns: FeatureStatistics, options: MixtureOptions) -> Self:
        """Choose the covariance type and floor, and give one cluster the columns' moments."""
        is_numeric = columns.level_columns < 0
        kind = choose_covariance_type(int(is_numeric.sum()), options)
        floor = VarianceFloor.from_variances(columns.variances[is_numeric], options.variance_floor)
        covariance = floor.columns if kind == "diag" else np.diag(floor.columns)
        return cls(
            Model.from_sets([columns.means[None]]),
            columns.level_columns,
            np.ones(1),
            floor.apply(covariance[None]),
            floor,
            tied=kind == "tied",
        )

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        """Build a mixture from its `arrays`. Raise ValueError if they make no sense."""
        weights = checked_weights(model, arrays)
        covariances = arrays.get("covariances", np.zeros(0))
        n_numeric = int((origins < 0).sum())
        dimensions = ModelDimensions(kind, model.sizes, model.features, n_numeric)
        if covariances.shape != cls.array_shapes(dimensions)["covariances"]:
            raise ValueError("its arrays do not fit its clusters")
        check_positive_definite(covariances, kind)
        floor = VarianceFloor.from_state(arrays)
        return cls(model, origins, weights, covariances, floor, tied=kind == "tied")

    @classmethod
    def allowed_kinds(cls, covariance: str) -> tuple[str, ...]:
        """Return the covariance types that a run with this --covariance may fit.

        Without numeric features every type is "diag", which discloses no more than the others.
        """
        return cls.kinds if covariance == "auto" else (covariance, "diag")

    @classmethod
    def array_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shapes of the weights and the covariances."""
        return super().array_shapes(dimensions) | {"covariances": covariances_shape(dimensions)}

    @classmethod
    def sum_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shapes of the sums. Of a matrix, only the upper triangle is summed."""
        return super().sum_shapes(dimensions) | {"squares": squares_shape(dimensions)}

    @property
    def kind(self) -> str:
        """Return the covariance type: "full", "tied" or "diag"."""
        if self.covariances.ndim == 2:
            return "diag"
        return "tied" if self.tied else "full"

    @cached_property
    def matrices(self) -> Array:
        """Return a covariance matrix for each cluster, even if tied, or for "diag" its diagonal."""
        return np.broadcast_to(self.covariances, (len(self.weights), *self.covariances.shape[1:]))

    @cached_property
    def variances(self) -> Array:
        """Return the clusters' variances, with shape (n_clusters, n_numeric)."""
        return self.matrices if self.kind == "diag" else self.matrices.diagonal(axis1=1, axis2=2)

    @property
    def parameters(self) -> int:
        """Count the free parameters. Each category's shares add up to 1, so one is not free."""
        n_categories = len(set(self.level_columns[~self.is_numeric]))
        n_covariance_entries = math.prod(self.sum_shapes(self.dimensions)["squares"])
        return super().parameters - len(self.weights) * n_categories + n_covariance_entries

    @property
    def min_variance(self) -> float:
        """Return the least variance of any cluster in any feature, which limits a codec's step."""
        level_variance = np.inf if self.is_numeric.all() else _LEVEL_VARIANCE_FOR_CODECS
        return float(self.variances.min(initial=level_variance))

    def arrays(self) -> dict[str, Array]:
        """Return the weights and the covariances, for a message or a file."""
        return super().arrays() | {"covariances": self.covariances}

    def state(self) -> dict[str, Array]:
        """Return the `arrays` and the variance floor, for a checkpoint."""
        return self.arrays() | self._floor.state()

    def details(self) -> dict[str, Any]:
        """Return the covariance type and any features whose floor was raised, for a file."""
        raised = self.variance_floor.raised_columns if self.variance_floor else []
        if raised:
            return super().details() | {"raised": raised}
        return super().details()

    def init_from_means(self, model: Model, variance: float = np.inf) -> Self:
        """Start at the means of `model`, with the columns' variances but at most `variance`."""
        variances = np.minimum(self._floor.columns, variance)
        covariance = variances if self.kind == "diag" else np.diag(variances)
        n_covariances = 1 if self.tied else model.cells
        covariances = self._floor.apply(np.array([covariance] * n_covariances))
        mixture = super().init_from_means(model)
        return replace(mixture, covariances=covariances, collapsed=np.zeros(0, bool))

    def warm_start(self, saved: ClusterModel, details: Mapping[str, Any]) -> Self:
        """Start from a `saved` model, and raise this fit's floor where that one's was raised."""
        if not isinstance(saved, type(self)):
            return self.init_from_means(saved.model)
        if saved.kind != self.kind:
            raise FedkrError(f"The model of --init has --covariance {saved.kind}. Leave that out.")
        was_raised = np.isin(range(self.dimensions.numbers), details.get("raised", []))
        self._floor.raise_floor(was_raised)
        return replace(saved, variance_floor=self.variance_floor)

    def prepare_for_refit(self, saved: ClusterModel) -> ClusterModel:
        """Give a `saved` mixture a copy of this one's variance floor, which then stays as it is."""
        assert isinstance(saved, GaussianMixture)
        return replace(saved, variance_floor=replace(self._floor, adapts=False))

    def calibrate(self, total_of: Callable[[ClusterModel], NamedSums]) -> Self:
        """Take the columns' variances for the floor from a fit, which leaves out the outliers."""
        floor = self._floor
        fitted = replace(self, variance_floor=VarianceFloor.from_variances(self.variances[0], 0.0))
        # The first step finds the mean, about which the second keeps its digits.
        for _ in range(2):
            fitted = fitted.m_step(total_of(fitted))

        # With gaps or in fixed point these are inexact, so they count only where they differ much.
        variances = fitted.variances[0]
        is_swamped = variances < floor.columns / _SWAMPED_RATIO
        floor.columns = np.where(is_swamped & floor.varies, variances, floor.columns)
        return replace(fitted, variance_floor=floor, covariances=floor.apply(fitted.covariances))

    def tighten_limits(self) -> bool:
        """Raise the floor and return True, if even this best model has a collapsed cluster."""
        if not self.collapsed.any():
            return False
        self._floor.raise_floor(self.collapsed)
        return True

    def warn_about_fit(self, numeric_names: Sequence[str]) -> None:
        """Tell the user where the variance floor was raised."""
        self._floor.warn_if_raised(numeric_names)

    def log_densities(self, x: Array) -> Array:
        """Return the log-density of each row's known values, with shape (n_rows, n_clusters)."""
        is_numeric = self.is_numeric
        levels = x[:, ~is_numeric]
        log_densities = np.where(np.isnan(levels), 0, levels) @ self._log_level_shares

        numbers = x[:, is_numeric]
        means = self.means[:, is_numeric]
        if self._has_matrices:
            return log_densities + self._gaussians.log_densities(numbers, means)
        for cluster, variances in enumerate(self.variances):
            deviances = (numbers - means[cluster]) ** 2 / variances + np.log(variances) + LOG_2PI
            log_densities[:, cluster] -= 0.5 * np.nansum(deviances, axis=1)
        return log_densities

    def sums(self, assignment: Assignment, min_cluster_size: int) -> NamedSums:
        """Sum up assigned rows. For a tied matrix, the clusters' squares are added together."""
        sums = super().sums(assignment, min_cluster_size)
        if self.tied:
            sums["squares"] = sums["squares"].sum(axis=0, keepdims=True)
        return sums

    def cluster_sums(self, cluster: int, residuals: Array, weights: Array) -> NamedSums:
        """Compute one cluster's weighted sums of the residuals, and of their squares.

        Under a matrix, a numeric gap counts with its conditional mean and covariance.
        """
        is_numeric = self.is_numeric
        filled = np.where(np.isnan(residuals), 0, residuals)
        if not self._has_matrices:
            return {"sums": weights @ filled, "squares": weights @ filled[:, is_numeric] ** 2}

        gaussians = self._gaussians
        imputed, gap_covariance = gaussians.impute_gaps(cluster, residuals[:, is_numeric], weights)
        filled[:, is_numeric] = imputed
        scatter = (imputed.T * weights) @ imputed + gap_covariance
        return {"sums": weights @ filled, "squares": scatter[self._triangle]}

    def usable_values(self, known: Array, weights: Array, min_rows: float) -> Array:
        """Mark the `known` values that count for a cluster, in shape (n_rows, n_features).

        Under a matrix, no row may dominate the product of two columns either. Leaving values out
        can let a row dominate elsewhere, so this repeats until nothing changes.
        """
        is_numeric = self.is_numeric
        usable = known
        while True:
            n_usable = usable.sum()
            usable = super().usable_values(usable, weights, min_rows)
            if self._has_matrices:
                is_dominated = dominated_pairs(usable[:, is_numeric], weights, min_rows)
                if is_dominated.any():
                    # A row that has both values of such a pair loses the later one.
                    usable[:, is_numeric] &= ~(usable[:, is_numeric] @ np.triu(is_dominated, 1))
            if usable.sum() == n_usable:
                return usable

    def sum_weights(self, total: NamedSums) -> Array:
        """Return the weight of the terms in each of the "sums", as (n_clusters, n_features).

        Under a matrix, a numeric gap has come with its expectation, so every row counts.
        """
        is_imputed = self.is_numeric & (self.kind != "diag")
        return np.where(is_imputed, total["rows"][:, None], total["known"])

    def m_step(self, total: NamedSums) -> Self:
        """Update the weights, means, levels' shares and covariances, and look for a collapse."""
        is_numeric = self.is_numeric
        updated = super().m_step(total)
        known = np.maximum(total["known"], 0)

        means = updated.means.copy()
        level_counts = np.maximum(means * known, 0)[:, ~is_numeric] + _PRIOR_ROWS
        means[:, ~is_numeric] = self._as_level_shares(level_counts)

        covariances = self._estimate_covariances(total)
        variances = replace(self, covariances=covariances).variances
        collapsed = self._floor.detect_collapse(variances, known[:, is_numeric])
        return replace(
            updated,
            model=self.model.replace(means),
            covariances=self._floor.apply(covariances),
            collapsed=collapsed,
        )

    def sums_after_shift(self, total: NamedSums, shift: Array) -> NamedSums:
        """Return the sums and squares of the residuals about means that have moved by `shift`."""
        shifted = super().sums_after_shift(total, shift)
        is_numeric = self.is_numeric
        shift = shift[:, is_numeric]
        old_sums = total["sums"][:, is_numeric]
        new_sums = shifted["sums"][:, is_numeric]
        if self.kind == "diag":
            lost = shift * (old_sums + new_sums)
        else:
            lost = squares_lost_by_shift(shift, old_sums, new_sums, self._triangle, self.tied)
        return shifted | {"squares": total["squares"] - lost}

    def is_non_degenerate(self, total: NamedSums) -> bool:
        """Return False if a cluster has collapsed, or has too few rows.

        A cluster of hardly more rows than numeric features is flat by chance, so a full matrix
        fits it too well.
        """
        if self.kind == "full":
            min_rows = _MIN_ROWS_PER_FEATURE * (self.dimensions.numbers + 1)
            if total["rows"].min() < min_rows:
                return False
        return super().is_non_degenerate(total) and not self.collapsed.any()

    def split(self, total: NamedSums, cluster: int, rng: np.random.Generator) -> Self:
        """Split a cluster into two that both have its covariance."""
        mixture = super().split(total, cluster, rng)
        if self.tied:
            return mixture
        covariances = np.concatenate([self.covariances, self.covariances[[cluster]]])
        return replace(mixture, covariances=covariances)

    def split_step(self, cluster: int, rng: np.random.Generator) -> Array:
        """Draw the step of a split along a direction that the cluster's covariance makes likely."""
        is_numeric = self.is_numeric
        mean = self.means[cluster]
        step = rng.normal(size=len(mean))

        shares = mean[~is_numeric]
        step[~is_numeric] *= _SPLIT_LEVEL_SCALE * shares * (1 - shares)

        direction = step[is_numeric] / (np.linalg.norm(step[is_numeric]) or 1)
        if self._has_matrices:
            cholesky = np.linalg.cholesky(self.matrices[cluster])
            step[is_numeric] = _SPLIT_DEVIATIONS * cholesky @ direction
        else:
            step[is_numeric] = _SPLIT_DEVIATIONS * np.sqrt(self.variances[cluster]) * direction
        return step

    def merge(self, total: NamedSums, kept: int, removed: int) -> Self:
        """Merge two clusters into one with the covariance of their rows together."""
        mixture = super().merge(total, kept, removed)
        if self.tied:
            return mixture
        pair = [kept, removed]
        difference = (self.means[removed] - self.means[kept])[self.is_numeric]
        covariances = self.covariances.copy()
        merged = merge_covariances(covariances[pair], self.weights[pair], difference, self.kind)
        covariances[kept] = merged
        return replace(mixture, covariances=np.delete(covariances, removed, axis=0))

    def merge_costs(self, total: NamedSums) -> Array:
        """Return Ward's cost of merging each two clusters, in units of their variances."""
        variances = np.full(self.means.shape, _MAX_LEVEL_VARIANCE)
        variances[:, self.is_numeric] = self.variances
        distances = (self.means[:, None] - self.means) ** 2 / (variances[:, None] + variances)
        weights = self.weights
        return np.outer(weights, weights) / np.add.outer(weights, weights) * distances.sum(axis=2)

    @property
    def _floor(self) -> VarianceFloor:
        """Return the variance floor, which must be there."""
        assert self.variance_floor is not None, "a model from a file or a message can't step"
        return self.variance_floor

    @property
    def _has_matrices(self) -> bool:
        """Return whether the covariances are full or tied, over at least one feature."""
        return self.kind != "diag" and bool(self.covariances.size)

    @cached_property
    def _gaussians(self) -> GaussianDensities:
        return GaussianDensities(self.matrices)

    @cached_property
    def _triangle(self) -> tuple[Array, ...]:
        """Return the row and column indices of a covariance matrix's upper triangle."""
        return np.triu_indices(self.covariances.shape[-1])

    @cached_property
    def _log_level_shares(self) -> Array:
        """Return the logarithms of the levels' shares, with shape (n_levels, n_clusters)."""
        shares = np.maximum(self.means[:, ~self.is_numeric], _MIN_LEVEL_SHARE)
        return np.log(self._as_level_shares(shares)).T

    def _as_level_shares(self, amounts: Array) -> Array:
        """Scale `amounts`, of shape (n_clusters, n_levels), so each category's add up to 1."""
        columns = self.level_columns[~self.is_numeric]
        return amounts / (amounts @ np.equal.outer(columns, columns))

    def _estimate_covariances(self, total: NamedSums) -> Array:
        """Estimate the covariances about the updated means, before the floor is applied."""
        is_numeric = self.is_numeric
        previous = self.covariances
        squares = total["squares"]
        weights = self.sum_weights(total)[:, is_numeric]
        shifts = divide_or_zero(total["sums"][:, is_numeric], weights)
        if self.kind == "diag":
            return estimate_variances(previous, squares, shifts, weights)
        if self._has_matrices:
            return estimate_matrices(previous, squares, shifts, weights, self._triangle, self.tied)
        return previous
