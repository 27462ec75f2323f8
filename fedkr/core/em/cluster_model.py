"""Define what EM needs of a model: to assign rows, to sum them up, and to step from the total.

Throughout this package, rows and centres are in scaled units. A feature is numeric, or else it
stands for one level of a categorical column.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

NamedSums = dict[str, Array]
ArrayShapes = dict[str, tuple[int, ...]]

# Every subclass of `ClusterModel` that has been imported is listed under each of its `kinds`.
MODEL_CLASS_BY_KIND: dict[str, type["ClusterModel"]] = {}

# A weight of rows up to this counts as none, so that nothing is divided by a rounding error.
NEGLIGIBLE_WEIGHT = 1e-9


class Assignment(NamedTuple):
    """An assignment holds the result of an E-step: each row's cluster and loss under a model."""

    rows: Rows  # less their site's offset, if the model has site effects
    codes: Codes  # (n_sets, n_rows)
    losses: Array  # (n_rows,); lower is better
    memberships: Array | None = None  # (n_rows, n_clusters), if the assignment is soft
    offset: Array | None = None  # (n_features,), if the site has one


class ModelDimensions(NamedTuple):
    """These dimensions fix the shapes of all of a model's arrays and sums."""

    kind: str
    sizes: Sizes  # the number of protocentroids in each set
    features: int  # how many features there are
    numbers: int  # how many of those are numeric; the others are levels


class ClusterModel(ABC):
    """A cluster model holds protocentroids, and whatever else it takes to assign rows to clusters.

    One iteration of EM is `e_step` and `sums` at each site, and then `m_step` on the total of the
    sites' sums. A subclass may add sums of its own to these, which every model has:

    - "rows", of shape (n_protocentroids,), is the weight of each protocentroid's rows.
    - "known", of shape (n_protocentroids, n_features), is the weight of their known values.
    - "sums", of the same shape, is the weighted sum of their residuals.
    - "loss" is the weighted sum of the rows' losses.
    - "wild" is the number of outliers, which take no part in the other sums.
    """

    model: Model
    # For each feature, this has the column whose level it is, or -1 for a numeric feature.
    level_columns: Array

    kinds: ClassVar[tuple[str, ...]] = ()  # what messages and files call models of this class
    integer_sums: ClassVar[tuple[str, ...]] = ("wild",)  # the sums that are whole numbers

    def __init_subclass__(cls) -> None:
        # An inherited kind is left out, so that it stays with the class that declared it.
        for kind in vars(cls).get("kinds", ()):
            MODEL_CLASS_BY_KIND[kind] = cls

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        """Build a model from what a message or a file holds of it.

        `origins` are its `level_columns`. Raise ValueError if the `arrays` make no sense.
        """
        raise NotImplementedError

    @classmethod
    def array_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shape of each of the `arrays` of a model with these dimensions."""
        return {}

    @classmethod
    def sum_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shape of each of the `sums` of a model with these dimensions."""
        n_protocentroids = sum(dimensions.sizes)
        return {
            "rows": (n_protocentroids,),
            "known": (n_protocentroids, dimensions.features),
            "sums": (n_protocentroids, dimensions.features),
            "loss": (),
            "wild": (),
        }

    @property
    @abstractmethod
    def kind(self) -> str:
        """Return which of its class's `kinds` this model is.

        Models of one kind can go to the sites together.
        """

    @property
    def is_numeric(self) -> Array:
        """Return a mask of shape (n_features,) that marks the numeric features."""
        return self.level_columns < 0

    @property
    def dimensions(self) -> ModelDimensions:
        """Return the dimensions that `array_shapes` and `sum_shapes` take for this model."""
        n_numeric = int(self.is_numeric.sum())
        return ModelDimensions(self.kind, self.model.sizes, self.model.features, n_numeric)

    @property
    def without_site_effects(self) -> "ClusterModel":
        """Return the model that site effects wrap, or this one if it has none."""
        return self

    def with_same_site_effects(self, other: "ClusterModel") -> "ClusterModel":
        """Give site effects to `other`, which has none, if this model has them."""
        return other

    def arrays(self) -> dict[str, Array]:
        """Return what a message or a file holds of the model besides its protocentroids."""
        return {}

    def details(self) -> dict[str, Any]:
        """Return what a model file's header says of the model."""
        return {}

    @abstractmethod
    def moved_to(self, model: Model) -> Self:
        """Return a copy with the protocentroids of `model`, which must have the same shape."""

    @abstractmethod
    def e_step(self, rows: Rows) -> Assignment:
        """Assign the rows to the clusters."""

    def sums(self, assignment: Assignment, min_cluster_size: int) -> NamedSums:
        """Sum up assigned rows into their part of the total.

        Nothing but a count is made from fewer than `min_cluster_size` rows. Rows of weight 0 are
        outliers, which are only counted.
        """
        weights = assignment.rows.weights
        inliers = weights > 0
        return {
            "loss": np.array(assignment.losses[inliers] @ weights[inliers]),
            "wild": np.array(np.count_nonzero(~inliers)),
        }

    def measure(self, rows: Rows, min_cluster_size: int = 1) -> NamedSums:
        """Assign the rows and sum them up, with `min_cluster_size` as the minimum cluster size."""
        return self.sums(self.e_step(rows), min_cluster_size)

    @abstractmethod
    def m_step(self, total: NamedSums) -> Self:
        """Return the best model for the rows as they were assigned in the `total`."""

    @abstractmethod
    def deviance(self, total: NamedSums, n_values: float) -> float:
        """Return minus twice the log-likelihood, up to a constant.

        `n_values` is the number of known values behind the `total`.
        """

    @abstractmethod
    def bic(self, total: NamedSums) -> float:
        """Return the Bayesian information criterion. Lower is better."""

    def inertia(self, total: NamedSums) -> float | None:
        """Return the rows' inertia if that is the model's loss, and otherwise None."""
        return None

    def is_non_degenerate(self, total: NamedSums) -> bool:
        """Return False if the loss is low for a bad reason, such as a collapsed cluster."""
        return True

    @abstractmethod
    def split(self, total: NamedSums, protocentroid: int, rng: np.random.Generator) -> Self:
        """Split one protocentroid in two, of which the new one comes last in its set."""

    @abstractmethod
    def merge(self, total: NamedSums, kept: int, removed: int) -> Self:
        """Merge the protocentroid `removed` into `kept`, which is in the same set."""

    # Site effects change none of the members below, so ask them of `without_site_effects`.

    has_cluster_weights: ClassVar[bool] = False  # whether the model itself shows its cluster sizes
    has_round_clusters: ClassVar[bool] = False  # whether a silhouette can judge its clusters

    def expected_centres(self, assignment: Assignment) -> Array:
        """Return the centre that the model gives each row, with shape (n_rows, n_features)."""
        return self.model.compose(assignment.codes)

    def weights_deviance(self, cluster_sizes: Array) -> float:
        """Return the part of the deviance that the model's weights put on clusters this large."""
        return 0.0

    def sums_after_shift(self, total: NamedSums, shift: Array) -> NamedSums:
        """Return the sums that change if the protocentroids move and no row changes its cluster.

        `shift` has shape (n_protocentroids, n_features).
        """
        raise NotImplementedError

    def init_from_k_means(self, k_means: "ClusterModel", total: NamedSums) -> "ClusterModel":
        """Return a model like this one, with the clusters of a k-means fit that has `total`."""
        return k_means

    def merge_costs(self, total: NamedSums) -> Array:
        """Estimate what merging each two protocentroids would add to the loss.

        The result has shape (n_protocentroids, n_protocentroids).
        """
        vectors = self.model.vectors
        known = total["known"].astype(np.float64)
        costs = []
        for vector, counts in zip(vectors, known, strict=True):
            pair_weights = divide_or_zero(known * counts, known + counts)
            costs.append((pair_weights * (vectors - vector) ** 2).sum(axis=1))
        return np.array(costs)

    def split_gains(self, total: NamedSums) -> Array:
        """Estimate what splitting each protocentroid would gain, with shape (n_protocentroids,)."""
        return total["rows"]


def divide_or_zero(sums: Array, counts: Array) -> Array:
    """Divide sums by their counts, with a result of zero where nothing was counted."""
    return np.divide(sums, counts, out=np.zeros(np.shape(sums)), where=counts > NEGLIGIBLE_WEIGHT)
