"""What EM needs of a model: to assign rows, to sum them up, and to step from the total."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

NamedSums = dict[str, Array]
ArrayShapes = dict[str, tuple[int, ...]]
MODEL_CLASS_BY_KIND: dict[
    str, type["ClusterModel"]
] = {}  # each class that is loaded, by the names of its kinds


class Assignment(NamedTuple):
    """Rows under a model."""

    rows: Rows  # less their site's offset, if the model has site effects
    codes: Codes
    losses: Array  # each row's; lower is better
    memberships: Array | None = None  # rows × clusters, where they are soft
    offset: Array | None = None


class ModelDimensions(NamedTuple):
    """All that the shapes of a model's arrays and sums follow from."""

    kind: str
    sizes: Sizes
    features: int
    numbers: int  # of the features; the others are levels


class ClusterModel(ABC):
    """Protocentroids, and whatever else it takes to assign rows to clusters.

    Its sums have, for each protocentroid, the `rows`, and in each column how many values are
    `known` and the `sums` of their residuals. All of them add up over the sites.
    """

    model: Model
    level_columns: Array  # for each feature, the column whose level it is, or -1 for a number

    kinds: ClassVar[tuple[str, ...]] = ()  # what messages and files call models of this class
    integer_sums: ClassVar[tuple[str, ...]] = ("wild",)  # the sums that are whole numbers

    def __init_subclass__(cls) -> None:
        MODEL_CLASS_BY_KIND.update(dict.fromkeys(vars(cls).get("kinds", ()), cls))

    @classmethod
    def of(cls, kind: str, model: Model, origins: Array, arrays: Mapping[str, Array]) -> Self:
        """The model with these `arrays`. Raises ValueError if they make no sense."""
        raise NotImplementedError

    @classmethod
    def array_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        """Of its `arrays`."""
        return {}

    @classmethod
    def sum_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        """Of its `sums`."""
        protocentroids = sum(form.sizes)
        return {
            "rows": (protocentroids,),
            "known": (protocentroids, form.features),
            "sums": (protocentroids, form.features),
            "loss": (),
            "wild": (),
        }

    @property
    @abstractmethod
    def kind(self) -> str:
        """One of its `kinds`. Models of one kind can go to the sites together."""

    @property
    def is_numeric(self) -> Array:
        """Which features are numbers."""
        return self.level_columns < 0

    @property
    def dimensions(self) -> ModelDimensions:
        """For its shapes."""
        return ModelDimensions(
            self.kind, self.model.sizes, self.model.features, int(self.is_numeric.sum())
        )

    @property
    def without_site_effects(self) -> "ClusterModel":
        """The model without site effects."""
        return self

    def with_same_site_effects(self, other: "ClusterModel") -> "ClusterModel":
        """The bare model `other`, with site effects if this one has them."""
        return other

    def arrays(self) -> dict[str, Array]:
        """What a message or a file holds of it besides the protocentroids."""
        return {}

    def details(self) -> dict[str, Any]:
        """What a file's header says of it."""
        return {}

    @abstractmethod
    def moved_to(self, model: Model) -> Self:
        """With other protocentroids of the same shape."""

    @abstractmethod
    def e_step(self, rows: Rows) -> Assignment:
        """Assign the rows to the clusters."""

    def sums(self, assignment: Assignment, floor: int) -> NamedSums:
        """The rows' part of the total. Nothing but a count is made from under `floor` rows.

        Rows of weight 0 are outliers, which are only counted.
        """
        weights = assignment.rows.weights
        inliers = weights > 0
        return {
            "loss": np.array(assignment.losses[inliers] @ weights[inliers]),
            "wild": np.array(np.count_nonzero(~inliers)),
        }

    def measure(self, rows: Rows, floor: int = 1) -> NamedSums:
        """Assign the rows, and sum them up."""
        return self.sums(self.e_step(rows), floor)

    @abstractmethod
    def m_step(self, total: NamedSums) -> Self:
        """The best model for the rows as they were assigned."""

    @abstractmethod
    def deviance(self, total: NamedSums, values: float) -> float:
        """Minus twice the log-likelihood of so many known `values`, up to a constant."""

    @abstractmethod
    def bic(self, total: NamedSums) -> float:
        """The Bayesian information criterion. Lower is better."""

    def inertia(self, total: NamedSums) -> float | None:
        """The rows' inertia, if that is its loss."""
        return None

    def is_non_degenerate(self, total: NamedSums) -> bool:
        """False if its loss is low for a bad reason."""
        return True

    @abstractmethod
    def split(self, total: NamedSums, line: int, rng: np.random.Generator) -> Self:
        """With that protocentroid as two, of which the new one comes last in its set."""

    @abstractmethod
    def merge(self, total: NamedSums, kept: int, freed: int) -> Self:
        """With two protocentroids of a set as one."""

    # Site effects change none of the following, so they are asked of the `bare` model.

    has_cluster_weights: ClassVar[bool] = False  # whether the model itself tells its clusters' rows
    has_round_clusters: ClassVar[bool] = False  # so that a silhouette can judge them

    def expected_centres(self, assignment: Assignment) -> Array:
        """Rows × features: the centre that the model gives each row."""
        return self.model.compose(assignment.codes)

    def weights_deviance(self, rows: Array) -> float:
        """The part of the deviance that the model's own shares put on clusters of these sizes."""
        return 0.0

    def sums_after_shift(self, total: NamedSums, move: Array) -> NamedSums:
        """The sums that change when the protocentroids `move`, and no row changes its cluster."""
        raise NotImplementedError

    def init_from_k_means(self, k_means: "ClusterModel", total: NamedSums) -> "ClusterModel":
        """A model like this one, with the clusters of a fit of k-means that has that `total`."""
        return k_means

    def merge_costs(self, total: NamedSums) -> Array:
        """For each two protocentroids, a guess at what merging them would lose."""
        vectors = self.model.vectors
        known = total["known"].astype(np.float64)
        costs = [
            (divide_or_zero(known * counts, known + counts) * (vectors - vector) ** 2).sum(axis=1)
            for vector, counts in zip(vectors, known, strict=True)
        ]
        return np.array(costs)

    def split_gains(self, total: NamedSums) -> Array:
        """For each protocentroid, a guess at what splitting it would gain."""
        return total["rows"]


def divide_or_zero(sums: Array, counts: Array) -> Array:
    """Zero where nothing was counted."""
    return np.divide(sums, counts, out=np.zeros(np.shape(sums)), where=counts > 1e-9)
