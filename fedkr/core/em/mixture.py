"""What all finite mixtures share, fitted by EM (Dempster, Laird and Rubin 1977)."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fedkr.core.em.cluster_model import (
    ArrayShapes,
    Assignment,
    ClusterModel,
    ModelDimensions,
    NamedSums,
    divide_or_zero,
)
from fedkr.core.min_cluster_size import min_size_for_variances
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows

_LEAST_WEIGHT = 1e-12
_LEAST_ROWS = 3  # of a cluster that counts as sound
_SPLIT = 0.2  # the share by which the halves of a split centre differ from it


class FeatureStatistics(NamedTuple):
    """What is known of the scaled features before any model."""

    level_columns: Array  # as in `ClusterModel`
    means: Array
    variances: Array
    counts: Array  # of the known values


class MixtureOptions(NamedTuple):
    """What the user has asked for, and how much there is to fit."""

    n_rows: int
    max_clusters: int | None  # the most that will be fitted; None if the BIC is to choose
    covariance: str = "auto"
    variance_floor: float | None = None
    warm_start_kind: str = ""  # of the mixture that it goes on from, if any


@dataclass(frozen=True, eq=False)
class MixtureModel(ClusterModel):
    """A mixture whose clusters are known by their means. A subclass writes `log_densities`.

    `means` is clusters × features, and `weights` has each cluster's share of the rows. Each step
    of EM moves a mean to the average of the rows' known values, weighted by their memberships.

    >>> class Laplace(MixtureModel):
    ...     def log_densities(self, x):
    ...         return -numpy.nansum(abs(x[:, None] - self.means) + numpy.log(2), axis=2)
    """

    model: Model
    level_columns: Array
    weights: Array

    has_cluster_weights = True

    def __init_subclass__(cls) -> None:
        cls.kinds = vars(cls).get("kinds", (cls.__name__,))
        super().__init_subclass__()

    @abstractmethod
    def log_densities(self, x: Array) -> Array:
        """Rows × clusters: the log-density of each row's known values. A gap in `x` is NaN."""

    @classmethod
    def one_cluster(cls, columns: FeatureStatistics, options: MixtureOptions) -> Self:
        """The mixture that all others of a fit are made from. It may refuse the columns."""
        return cls(Model.from_sets([columns.means[None]]), columns.level_columns, np.ones(1))

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        return cls(model, origins, checked_weights(model, arrays))

    @classmethod
    def allowed_kinds(cls, covariance: str) -> tuple[str, ...]:
        """Those of its kinds that a run with that option may fit."""
        return cls.kinds

    @classmethod
    def array_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        return {"weights": (sum(form.sizes),)}

    @property
    def kind(self) -> str:
        return self.kinds[0]

    @property
    def means(self) -> Array:
        """Clusters × features."""
        return self.model.vectors

    @property
    def parameters(self) -> int:
        """How many are free. The weights add up to 1."""
        return len(self.weights) - 1 + self.means.size

    @property
    def min_variance(self) -> float:
        """Of any cluster in any feature. A codec rounds the means by far less; 0 not at all."""
        return 0.0

    def arrays(self) -> dict[str, Array]:
        return {"weights": self.weights}

    def state(self) -> dict[str, Array]:
        """For a checkpoint: the `arrays`, and all else that `of` needs to go on stepping."""
        return self.arrays()

    def details(self) -> dict[str, Any]:
        return {"mixture": self.kind}

    def moved_to(self, model: Model) -> Self:
        return replace(self, model=model)

    def init_from_means(self, model: Model, variance: float = np.inf) -> Self:
        """One like this with those means and equal weights, and with at most that `variance`."""
        return replace(self, model=model, weights=np.full(model.cells, 1 / model.cells))

    def init_from_k_means(self, k_means: ClusterModel, total: NamedSums) -> Self:
        """So narrow that its first memberships are nearly the clusters of `fit_k_means`."""
        return self.init_from_means(
            k_means.model, float(total["loss"]) / max(total["known"].sum(), 1)
        )

    def warm_start(self, saved: ClusterModel, details: Mapping[str, Any]) -> Self:
        """A `saved` model with those `details`, as a start. Another class gives only its means."""
        return saved if isinstance(saved, type(self)) else self.init_from_means(saved.model)

    def prepare_for_refit(self, saved: ClusterModel) -> ClusterModel:
        """Another size of this fit, with whatever its file lacks for `m_step`."""
        return saved

    def calibrate(self, total_of: Callable[[ClusterModel], NamedSums]) -> Self:
        """For `one_cluster`: its chance to look at totals before the search."""
        return self

    def tighten_limits(self) -> bool:
        """For the best of a search: its chance to have all fitted again, under new limits."""
        return False

    def warn_about_fit(self, number_names: Sequence[str]) -> None:
        """Tell the user what is worth knowing of the finished fit."""

    def e_step(self, rows: Rows) -> Assignment:
        scores = self.log_densities(rows.to_array()) + np.log(self.weights)
        best = scores.max(axis=1, keepdims=True)
        odds = np.exp(scores - best)
        total = odds.sum(axis=1, keepdims=True)
        codes = scores.argmax(axis=1).astype(np.int32)[None]
        return Assignment(rows, codes, -(best + np.log(total))[:, 0], odds / total)

    def expected_centres(self, assignment: Assignment) -> Array:
        return assignment.memberships @ self.means

    def sums(self, assignment: Assignment, floor: int) -> NamedSums:
        """A site adds to a cluster, or to its column, only if no row has over 1/floor of that."""
        assert assignment.memberships is not None
        x = assignment.rows.to_array()
        known = ~np.isnan(x)
        least = 0 if floor == 1 else min_size_for_variances(floor) * (1 - 1e-9)
        parts = []
        for cluster, weights in enumerate(assignment.memberships.T * assignment.rows.weights):
            if weights.sum() < least * weights.max(initial=0):
                weights = np.zeros(len(weights))
            told = known if known.all() or not least else self.usable_values(known, weights, least)
            residuals = np.where(told, x - self.means[cluster], np.nan)
            part = self.cluster_sums(cluster, residuals, weights)
            parts.append(part | {"rows": weights.sum(), "known": weights @ told})
        found = {name: np.array([part[name] for part in parts]) for name in parts[0]}
        return super().sums(assignment, floor) | found

    def cluster_sums(self, cluster: int, residuals: Array, weights: Array) -> NamedSums:
        """One cluster's weighted sums, of the rows less its mean. A gap in those is NaN."""
        return {"sums": weights @ np.where(np.isnan(residuals), 0, residuals)}

    def usable_values(self, known: Array, weights: Array, least: float) -> Array:
        """The `known` values that count for a cluster: no row may dominate a column's sums."""
        value_weights = known * weights[:, None]
        return known & (value_weights.sum(axis=0) >= least * value_weights.max(axis=0, initial=0))

    def m_step(self, total: NamedSums) -> Self:
        rows = np.maximum(total["rows"], 0)
        weights = np.maximum(rows / (rows.sum() or 1), _LEAST_WEIGHT)
        means = self.means + divide_or_zero(total["sums"], self.sum_weights(total))
        return replace(self, model=self.model.replace(means), weights=weights)

    def sum_weights(self, total: NamedSums) -> Array:
        """Clusters × features: the weight of the terms in each of the `sums`."""
        return total["known"]

    def sums_after_shift(self, total: NamedSums, move: Array) -> NamedSums:
        return {"sums": total["sums"] - self.sum_weights(total) * move}

    def weights_deviance(self, rows: Array) -> float:
        return float(-2 * rows @ np.log(self.weights))

    def deviance(self, total: NamedSums, values: float) -> float:
        return 2 * float(total["loss"])

    def bic(self, total: NamedSums) -> float:
        return float(2 * total["loss"] + self.parameters * math.log(max(total["rows"].sum(), 1)))

    def is_non_degenerate(self, total: NamedSums) -> bool:
        return bool(total["rows"].min() >= _LEAST_ROWS)

    def split(self, total: NamedSums, line: int, rng: np.random.Generator) -> Self:
        clusters = np.append(np.arange(len(self.weights)), line)
        step = self.split_step(line, rng)
        means = self.means[clusters]
        means[[line, -1]] += [-step, step]
        weights = self.weights[clusters]
        weights[[line, -1]] /= 2
        return replace(self, model=Model.from_sets([means]), weights=weights)

    def split_step(self, cluster: int, rng: np.random.Generator) -> Array:
        """How far each half of a split cluster lies from its mean."""
        mean = self.means[cluster]
        return _SPLIT * mean * rng.uniform(-1, 1, len(mean))

    def merge(self, total: NamedSums, kept: int, freed: int) -> Self:
        pair = [kept, freed]
        means = self.means.copy()
        means[kept] = np.average(means[pair], 0, self.weights[pair])
        weights = self.weights.copy()
        weights[kept] += weights[freed]
        model = Model.from_sets([np.delete(means, freed, axis=0)])
        return replace(self, model=model, weights=np.delete(weights, freed))


def checked_weights(model: Model, arrays: Mapping[str, Array]) -> Array:
    """The clusters' weights among the `arrays`. Raises ValueError if they make no sense."""
    weights = arrays.get("weights", np.zeros(0))
    if len(model.sizes) > 1 or weights.shape != (model.cells,):
        raise ValueError("its arrays do not fit its clusters")
    if (weights <= 0).any():
        raise ValueError("its weights are not positive")
    return weights
