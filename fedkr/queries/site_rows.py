"""What a query reads at one site: its rows, the model that came, and the rows under that model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from fedkr.core.em.cluster_model import Assignment
from fedkr.core.min_cluster_size import min_size_weights
from fedkr.core.model import Array, Codes, Model
from fedkr.core.outliers import find_inliers, inliers_by_distance
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import ClusterSums
from fedkr.data.features.variables import (
    ProfileVariable,
    clustered_variables,
    described_names,
    unclustered_variables,
)
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE
from fedkr.privacy.resamples import make_resampler
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.handshake import Setup
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.permissions import Permissions
from fedkr.settings import ModelSettings
from fedkr.storage.schema import Schema

# TODO37 joined: What becomes of the inertia of the rows that the floor keeps out of the sums.

_FAR = 100  # times the median squared distance


def rows_left_out(counted: Array, distances: Array, floor: int) -> Array:
    """The rows that the floor keeps from a centroid: those not `counted`, and lone far ones."""
    left_out = counted == 0
    if distances.max() > _FAR * distances.min():
        far = distances > _FAR * np.median(distances)
        left_out[np.flatnonzero(far)[np.argsort(-distances[far])[: floor - 1]]] = True
    return left_out


def steering_inertia(whole: float, counted: float) -> float:
    """What sets rounding steps and thresholds: the inertia, but not of rows that swamp it."""
    return counted if 0 < 4 * counted < whole else whole


T = TypeVar("T")
MAX_SCALED_MAGNITUDE = (
    1e20 * MAX_MAGNITUDE
)  # of a scaled row or a centroid, so that distances stay finite


class SiteRows(ABC):
    """Each part is worked out when it is first needed.

    A subclass says where the rows and the model come from: a message, or this process.
    """

    settings: ModelSettings
    round: int
    min_cluster_size: int
    site_table: Table  # which, like all that is of the rows, `Query.check` may not look at
    row_selection: Array | slice = slice(None)  # of its rows, where it is about one person's

    @cached_property
    def setup(self) -> Setup:
        """What the federation has agreed on."""
        raise NotImplementedError

    @cached_property
    def schema(self) -> Schema:
        """The federation's columns."""
        raise NotImplementedError

    @cached_property
    def model(self) -> Model:
        """The protocentroids that came."""
        raise NotImplementedError

    @cached_property
    def received(self) -> Arrays:
        """The model's further arrays."""
        raise NotImplementedError

    @cached_property
    def rows(self) -> Rows:
        """In the federation's columns and units, as the model sees them."""
        raise NotImplementedError

    @cached_property
    def rows_with_gaps(self) -> Rows:
        """The same with their gaps, if the run keeps them, and with no offset taken off."""
        raise NotImplementedError

    @cached_property
    def observed_values(self) -> Array:
        """The scaled rows, with NaN for each gap, even if the run fills it."""
        raise NotImplementedError

    @abstractmethod
    def resample_secret(self) -> bytes:
        """The key from which its resamples are drawn."""

    @abstractmethod
    def tell_user(self, remark: str) -> None:
        """Say something to the site's own user, which the server never sees."""

    @cached_property
    def level_columns(self) -> Array:
        """For each feature, the column whose level it is, or -1 for a number."""
        return self.schema.level_columns

    @property
    def uses_labels(self) -> bool:
        """Whether the label goes into the scores and the profile."""
        return True

    @cached_property
    def clustered_variables(self) -> list[ProfileVariable]:
        """The columns that the model has, for a profile."""
        return clustered_variables(self.site_table, self.schema)

    @cached_property
    def label_and_described_variables(self) -> list[ProfileVariable]:
        """The label and the described columns, for a profile."""
        return unclustered_variables(
            self.site_table, described_names(self.settings), self.uses_labels
        )

    def trial_rows(self, resample: int = 0) -> Rows:
        """The rows that trial models are fitted to, or a resample of them. Outliers weigh 0."""
        return self._resampler(resample) if resample else self._without_outliers

    @cached_property
    def _without_outliers(self) -> Rows:
        rows = self.rows_with_gaps
        check_rows(rows)
        if self.min_cluster_size == 1:
            return rows
        kept = find_inliers(rows, self.min_cluster_size)
        return rows if kept.all() else rows.subset(slice(None), kept)

    @cached_property
    def _resampler(self) -> Callable[[int], Rows]:
        return make_resampler(self._without_outliers, self.resample_secret())

    @cached_property
    def codes(self) -> Codes:
        """Each row's index in each set, as sets × rows."""
        return self.rows.assign(self.model)

    @cached_property
    def distances(self) -> Array:
        """Each row's squared distance to the centroid of its cell."""
        return self.rows.distances(self.model, self.codes)

    @cached_property
    def inertia(self) -> float:
        """Of all the rows."""
        return float(self.distances.sum())

    @cached_property
    def inlier_mask(self) -> Array | None:
        """Which rows are no lone, wild outliers; None if all."""
        return inliers_by_distance(self.rows.take, self.distances, self.min_cluster_size)

    @cached_property
    def weights(self) -> Array:
        """Of the rows, or with gaps of their values: 0 where one is wild, or under the floor."""
        return min_size_weights(
            self.rows, self.model, self.codes, self.min_cluster_size, inliers=self.inlier_mask
        )

    @property
    def counted_rows(self) -> Array:
        """1 for a row that counts in some sum, and 0 for one that sits out."""
        return self.weights if self.weights.ndim == 1 else self.weights.max(axis=1, initial=0)

    @cached_property
    def steering_inertia(self) -> float:
        """The inertia, or that of the rows that count where the others would swamp it."""
        return steering_inertia(self.inertia, float(self.distances @ self.counted_rows))

    def cluster_sums(self, which: int) -> tuple[ClusterSums, Array]:
        """Those of the rows that count, and their weights. A product's are for `which` set."""
        rows, model, codes = self.rows, self.model, self.codes
        if model.is_product:
            weights = min_size_weights(
                rows, model, codes, self.min_cluster_size, which, self.inlier_mask
            )
            return ClusterSums.from_rows(rows, model, codes, weights, which), weights
        # One pass gives the distances too, and seldom do they show a wild row.
        weights = min_size_weights(rows, model, codes, self.min_cluster_size)
        sums, self.distances = rows.residual_sums(model, codes, weights)
        if self.inlier_mask is not None:
            return ClusterSums.from_rows(rows, model, codes, self.weights), self.counted_rows
        self.weights = weights
        return ClusterSums.from_rows(rows, model, codes, weights, sums=sums), self.counted_rows


class QueriedSite(SiteRows):
    """A site that a server asks. `clients.task.Task` is one."""

    codec: Codec
    _made: dict[object, Any]
    features_are_rows: ClassVar[bool] = True  # as opposed to a network's embedding of them
    drops_small_clusters: ClassVar[bool] = (
        True  # whether rows in too small a cluster count for nothing
    )

    @cached_property
    def permissions(self) -> Permissions:
        """What may leave the site in this run."""
        raise NotImplementedError

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """What `total_loss` knows for the model that came."""
        raise NotImplementedError

    @cached_property
    def table_for_moments(self) -> Table:
        """What the site's moments and its largest magnitude are those of."""
        raise NotImplementedError

    @cached_property
    def label_classes(self) -> tuple[list[str], Array] | None:
        """The labels that occur and each row's index among them, if the run scores them."""
        raise NotImplementedError

    @cached_property
    def held_out_task(self) -> Any:
        """The same site with the rows that are only scored, if there are any."""
        raise NotImplementedError

    @cached_property
    def assignment(self) -> Assignment:
        """The `rows` under the model that came."""
        raise NotImplementedError

    @property
    def uses_labels(self) -> bool:
        return self.permissions.uses_labels

    @abstractmethod
    def total_loss(self, name: str) -> float:
        """One of `loss_names`, summed over the rows."""

    @abstractmethod
    def rng(self) -> np.random.Generator:
        """A generator that is fixed by the seed, the site and the round."""

    def default_reply(self) -> Body:
        """The open reply to a model that comes with no query."""
        return {}

    def split_by_person(self) -> Iterator["QueriedSite"]:
        """The same site with each person's rows alone. Only --epsilon has a use for that."""
        raise BadMessage("it asks what this run does not answer")

    def compute_once(self, key: object, make: Callable[[Any], T]) -> T:
        """What `make` gives for all the rows, which the persons' sites then share."""
        if key not in self._made:
            self._made[key] = make(self)
        return cast(T, self._made[key])


def check_rows(rows: Rows) -> None:
    """The kernels may not be given what is no number."""
    if rows.count and not rows.max_norm <= MAX_SCALED_MAGNITUDE:
        raise FedkrError("Under the run's scaling, the rows have gaps or are too large.")


def check_model(model: Model) -> None:
    """Its centroids must lie where distances stay finite."""
    reach = model.max_magnitude
    if model.is_product:
        largest = [np.abs(vectors).max(axis=0) for vectors in model.sets]
        with np.errstate(over="ignore", invalid="ignore"):
            reach = np.maximum(reach, np.cumprod(largest, axis=0).max())
    if not reach <= MAX_SCALED_MAGNITUDE:
        raise BadMessage("its model is too large")
