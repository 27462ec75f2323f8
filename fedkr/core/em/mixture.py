"""Hold what all finite mixtures share, as they are fitted by EM (Dempster, Laird and Rubin 1977).

`MixtureModel` is the base class of the Gaussian mixture, and of a user's own.
"""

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

# An empty cluster keeps this share of the rows, so that its weight has a logarithm.
_MIN_WEIGHT = 1e-12
# A mixture is degenerate if one of its clusters has fewer rows than this.
_MIN_CLUSTER_ROWS = 3
# The halves of a split differ from the mean by up to this share of it, in each feature.
_SPLIT_SHARE = 0.2
# The minimum size is eased by this share, so that rounding can't shut out exactly so many rows.
_ROUNDING_MARGIN = 1e-9


class FeatureStatistics(NamedTuple):
    """These say what is known of the scaled features before any model, in shape (n_features,)."""

    level_columns: Array  # the column whose level a feature is, or -1 for a numeric feature
    means: Array
    variances: Array
    counts: Array  # the number of known values


class MixtureOptions(NamedTuple):
    """These options say what the user has asked of a mixture, and how much there is to fit."""

    n_rows: int
    max_clusters: int | None  # the most that will be fitted, or None if the BIC is to choose
    covariance: str = "auto"
    variance_floor: float | None = None  # a share of each column's variance, if the user set one
    warm_start_kind: str = ""  # the kind of the mixture that the fit starts from, if any


@dataclass(frozen=True, eq=False)
class MixtureModel(ClusterModel):
    """A mixture model has clusters that are known by their means, and a subclass gives the density.

    The subclass need only write `log_densities`. `means` has shape (n_clusters, n_features), and
    `weights` has each cluster's share of the rows. Each step of EM moves a mean to the average of
    the rows' known values, weighted by their memberships.

    >>> class Laplace(MixtureModel):
    ...     def log_densities(self, x):
    ...         return -numpy.nansum(abs(x[:, None] - self.means) + numpy.log(2), axis=2)
    """

    model: Model
    level_columns: Array
    weights: Array

    has_cluster_weights = True

    def __init_subclass__(cls) -> None:
        # A mixture that declares no kinds goes by its class name.
        cls.kinds = vars(cls).get("kinds", (cls.__name__,))
        super().__init_subclass__()

    @abstractmethod
    def log_densities(self, x: Array) -> Array:
        """Return the log-density of each row's known values, with shape (n_rows, n_clusters).

        `x` has shape (n_rows, n_features), in scaled units and with NaN for a gap.
        """

    @classmethod
    def one_cluster(cls, columns: FeatureStatistics, options: MixtureOptions) -> Self:
        """Make the mixture of one cluster from which all the others of a fit are made.

        A subclass may refuse the columns here.
        """
        return cls(Model.from_sets([columns.means[None]]), columns.level_columns, np.ones(1))

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        """Build a mixture from its means in `model`, its level columns and its `arrays`.

        Raise ValueError if the arrays make no sense.
        """
        return cls(model, origins, checked_weights(model, arrays))

    @classmethod
    def allowed_kinds(cls, covariance: str) -> tuple[str, ...]:
        """Return those of the class's kinds that a run with this --covariance may fit."""
        return cls.kinds

    @classmethod
    def array_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shape of each of the `arrays`, which here are just the weights."""
        return {"weights": (sum(dimensions.sizes),)}

    @property
    def kind(self) -> str:
        """Return the name by which messages and files know this mixture."""
        return self.kinds[0]

    @property
    def means(self) -> Array:
        """Return the clusters' means, with shape (n_clusters, n_features) and in scaled units."""
        return self.model.vectors

    @property
    def parameters(self) -> int:
        """Count the free parameters. The weights add up to 1, so one of them is not free."""
        return len(self.weights) - 1 + self.means.size

    @property
    def min_variance(self) -> float:
        """Return the least variance of any cluster in any feature.

        A codec rounds the means by far less than that, and for 0 not at all.
        """
        return 0.0

    def arrays(self) -> dict[str, Array]:
        """Return what a message or a file holds of the mixture besides its means."""
        return {"weights": self.weights}

    def state(self) -> dict[str, Array]:
        """Return what a checkpoint holds: the `arrays`, and all else that `of` needs to go on."""
        return self.arrays()

    def details(self) -> dict[str, Any]:
        """Return the mixture's kind, for a model file's header."""
        return {"mixture": self.kind}

    def moved_to(self, model: Model) -> Self:
        """Return a copy with the means of `model`, which must have the same shape."""
        return replace(self, model=model)

    def init_from_means(self, model: Model, variance: float = np.inf) -> Self:
        """Return a mixture like this with the means of `model` and equal weights.

        Where a family has variances, they are at most `variance`.
        """
        return replace(self, model=model, weights=np.full(model.cells, 1 / model.cells))

    def init_from_k_means(self, k_means: ClusterModel, total: NamedSums) -> Self:
        """Return a mixture so narrow that its first memberships are nearly the k-means clusters."""
        variance = float(total["loss"]) / max(total["known"].sum(), 1)
        return self.init_from_means(k_means.model, variance)

    def warm_start(self, saved: ClusterModel, details: Mapping[str, Any]) -> Self:
        """Turn a `saved` model, whose file has those `details`, into a start for this fit.

        A model of another class gives only its means.
        """
        return saved if isinstance(saved, type(self)) else self.init_from_means(saved.model)

    def prepare_for_refit(self, saved: ClusterModel) -> ClusterModel:
        """Give another size of this fit whatever its file lacks for `m_step`."""
        return saved

    def calibrate(self, total_of: Callable[[ClusterModel], NamedSums]) -> Self:
        """Let the result of `one_cluster` adjust itself to totals, before the search begins."""
        return self

    def tighten_limits(self) -> bool:
        """Let the best model of a search set new limits, and return whether it has.

        If so, all the models are fitted again.
        """
        return False

    def warn_about_fit(self, numeric_names: Sequence[str]) -> None:
        """Tell the user what is worth knowing of the finished fit."""

    def e_step(self, rows: Rows) -> Assignment:
        """Compute each row's memberships, its likeliest cluster and minus its log-likelihood."""
        log_joint = self.log_densities(rows.to_array()) + np.log(self.weights)
        # Each row's largest term is taken out, so that the exponentials stay in range.
        largest = log_joint.max(axis=1, keepdims=True)
        odds = np.exp(log_joint - largest)
        total_odds = odds.sum(axis=1, keepdims=True)
        log_likelihoods = (largest + np.log(total_odds))[:, 0]

        codes = log_joint.argmax(axis=1).astype(np.int32)[None]
        return Assignment(rows, codes, losses=-log_likelihoods, memberships=odds / total_odds)

    def expected_centres(self, assignment: Assignment) -> Array:
        """Average the means by each row's memberships, with shape (n_rows, n_features)."""
        return assignment.memberships @ self.means

    def sums(self, assignment: Assignment, min_cluster_size: int) -> NamedSums:
        """Sum up assigned rows cluster by cluster, weighted by their memberships.

        With a minimum size of m, a site adds to a cluster, or to one column of it, only if no row
        has over 1/m of the weight there.
        """
        assert assignment.memberships is not None
        x = assignment.rows.to_array()
        known = ~np.isnan(x)
        min_rows = 0.0
        if min_cluster_size != 1:
            min_rows = min_size_for_variances(min_cluster_size) * (1 - _ROUNDING_MARGIN)

        by_cluster = []
        for cluster, weights in enumerate(assignment.memberships.T * assignment.rows.weights):
            if weights.sum() < min_rows * weights.max(initial=0):
                weights = np.zeros(len(weights))
            if known.all() or not min_rows:
                usable = known
            else:
                usable = self.usable_values(known, weights, min_rows)

            residuals = np.where(usable, x - self.means[cluster], np.nan)
            sums = self.cluster_sums(cluster, residuals, weights)
            by_cluster.append(sums | {"rows": weights.sum(), "known": weights @ usable})

        stacked = {name: np.array([sums[name] for sums in by_cluster]) for name in by_cluster[0]}
        return super().sums(assignment, min_cluster_size) | stacked

    def cluster_sums(self, cluster: int, residuals: Array, weights: Array) -> NamedSums:
        """Compute one cluster's weighted sums, which add up over the sites.

        `residuals` are the rows less the cluster's mean, with shape (n_rows, n_features) and NaN
        for a gap. `weights`, of shape (n_rows,), is each row's weight in the cluster.
        """
        return {"sums": weights @ np.where(np.isnan(residuals), 0, residuals)}

    def usable_values(self, known: Array, weights: Array, min_rows: float) -> Array:
        """Mark the `known` values that count for a cluster, in shape (n_rows, n_features).

        A column is left out if one row has over 1/`min_rows` of its weight.
        """
        value_weights = known * weights[:, None]
        heaviest = value_weights.max(axis=0, initial=0)
        has_enough_rows = value_weights.sum(axis=0) >= min_rows * heaviest
        return known & has_enough_rows

    def m_step(self, total: NamedSums) -> Self:
        """Return the mixture whose weights and means best fit the `total` of the sites' sums."""
        cluster_sizes = np.maximum(total["rows"], 0)
        weights = np.maximum(cluster_sizes / (cluster_sizes.sum() or 1), _MIN_WEIGHT)
        means = self.means + divide_or_zero(total["sums"], self.sum_weights(total))
        return replace(self, model=self.model.replace(means), weights=weights)

    def sum_weights(self, total: NamedSums) -> Array:
        """Return the weight of the terms in each of the "sums", as (n_clusters, n_features)."""
        return total["known"]

    def sums_after_shift(self, total: NamedSums, shift: Array) -> NamedSums:
        """Return the sums of the residuals about means that have moved by `shift`."""
        return {"sums": total["sums"] - self.sum_weights(total) * shift}

    def weights_deviance(self, cluster_sizes: Array) -> float:
        """Return the deviance of clusters of these sizes under the mixture's weights."""
        return float(-2 * cluster_sizes @ np.log(self.weights))

    def deviance(self, total: NamedSums, n_values: float) -> float:
        """Return minus twice the log-likelihood, which is twice the loss."""
        return 2 * float(total["loss"])

    def bic(self, total: NamedSums) -> float:
        """Return the deviance plus the logarithm of the number of rows for each free parameter."""
        n_rows = max(total["rows"].sum(), 1)
        return float(2 * total["loss"] + self.parameters * math.log(n_rows))

    def is_non_degenerate(self, total: NamedSums) -> bool:
        """Return False if a cluster has hardly any rows."""
        return bool(total["rows"].min() >= _MIN_CLUSTER_ROWS)

    def split(self, total: NamedSums, cluster: int, rng: np.random.Generator) -> Self:
        """Split a cluster into two of half its weight, one `split_step` to either side of it."""
        sources = np.append(np.arange(len(self.weights)), cluster)
        halves = [cluster, -1]
        step = self.split_step(cluster, rng)

        means = self.means[sources]
        means[halves] += [-step, step]
        weights = self.weights[sources]
        weights[halves] /= 2
        return replace(self, model=Model.from_sets([means]), weights=weights)

    def split_step(self, cluster: int, rng: np.random.Generator) -> Array:
        """Draw how far each half of a split cluster lies from its mean, in shape (n_features,)."""
        mean = self.means[cluster]
        return _SPLIT_SHARE * mean * rng.uniform(-1, 1, len(mean))

    def merge(self, total: NamedSums, kept: int, removed: int) -> Self:
        """Merge two clusters into one at their weighted mean, with the weight of both."""
        pair = [kept, removed]
        means = self.means.copy()
        means[kept] = np.average(means[pair], axis=0, weights=self.weights[pair])
        weights = self.weights.copy()
        weights[kept] += weights[removed]

        model = Model.from_sets([np.delete(means, removed, axis=0)])
        return replace(self, model=model, weights=np.delete(weights, removed))


def checked_weights(model: Model, arrays: Mapping[str, Array]) -> Array:
    """Return the clusters' weights from the `arrays`. Raise ValueError if they make no sense."""
    weights = arrays.get("weights", np.zeros(0))
    if len(model.sizes) > 1 or weights.shape != (model.cells,):
        raise ValueError("its arrays do not fit its clusters")
    if (weights <= 0).any():
        raise ValueError("its weights are not positive")
    return weights
