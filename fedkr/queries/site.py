"""What a query reads at one site: its rows, the model that came, and the rows under that model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from fedkr.core.em.cluster_model import Assignment
from fedkr.core.floor import counted_weights
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import ClusterSums
from fedkr.core.wild import inliers, tame_rows
from fedkr.data.table import Table
from fedkr.data.variables import Variable, clustered_variables, described_names, further_variables
from fedkr.errors import FedkrError
from fedkr.limits import MAX_MAGNITUDE
from fedkr.privacy.resamples import resampler
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.handshake import Setup
from fedkr.queries.floor import steering_inertia
from fedkr.queries.permissions import Permissions
from fedkr.settings import ModelSettings
from fedkr.storage.schema import Schema

T = TypeVar("T")
FARTHEST = 1e20 * MAX_MAGNITUDE  # of a scaled row or a centroid, so that distances stay finite


class SiteRows(ABC):
    """Each part is worked out when it is first needed.

    A subclass says where the rows and the model come from: a message, or this process.
    """

    settings: ModelSettings
    round: int
    floor: int
    own_table: Table  # which, like all that is of the rows, `Query.check` may not look at
    which: Array | slice = slice(None)  # of its rows, where it is about one person's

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
    def unfilled_rows(self) -> Rows:
        """The same with their gaps, if the run keeps them, and with no offset taken off."""
        raise NotImplementedError

    @cached_property
    def observed(self) -> Array:
        """The scaled rows, with NaN for each gap, even if the run fills it."""
        raise NotImplementedError

    @abstractmethod
    def resample_secret(self) -> bytes:
        """The key from which its resamples are drawn."""

    @abstractmethod
    def tell_user(self, remark: str) -> None:
        """Say something to the site's own user, which the server never sees."""

    @cached_property
    def origins(self) -> Array:
        """For each feature, the column whose level it is, or -1 for a number."""
        return self.schema.level_origins

    @property
    def uses_labels(self) -> bool:
        """Whether the label goes into the scores and the profile."""
        return True

    @cached_property
    def clustered_variables(self) -> list[Variable]:
        """The columns that the model has, for a profile."""
        return clustered_variables(self.own_table, self.schema)

    @cached_property
    def further_variables(self) -> list[Variable]:
        """The label and the described columns, for a profile."""
        return further_variables(self.own_table, described_names(self.settings), self.uses_labels)

    def sample(self, resample: int = 0) -> Rows:
        """The rows that trial models are fitted to, or a resample of them. Outliers weigh 0."""
        return self._resampler(resample) if resample else self._without_outliers

    @cached_property
    def _without_outliers(self) -> Rows:
        rows = self.unfilled_rows
        check_rows(rows)
        if self.floor == 1:
            return rows
        kept = inliers(rows, self.floor)
        return rows if kept.all() else rows.subset(slice(None), kept)

    @cached_property
    def _resampler(self) -> Callable[[int], Rows]:
        return resampler(self._without_outliers, self.resample_secret())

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
    def tame(self) -> Array | None:
        """Which rows are no lone, wild outliers; None if all."""
        return tame_rows(self.rows.take, self.distances, self.floor)

    @cached_property
    def weights(self) -> Array:
        """Of the rows, or with gaps of their values: 0 where one is wild, or under the floor."""
        return counted_weights(self.rows, self.model, self.codes, self.floor, inliers=self.tame)

    @property
    def counted(self) -> Array:
        """1 for a row that counts in some sum, and 0 for one that sits out."""
        return self.weights if self.weights.ndim == 1 else self.weights.max(axis=1, initial=0)

    @cached_property
    def steering_inertia(self) -> float:
        """The inertia, or that of the rows that count where the others would swamp it."""
        return steering_inertia(self.inertia, float(self.distances @ self.counted))

    def cluster_sums(self, which: int) -> tuple[ClusterSums, Array]:
        """Those of the rows that count, and their weights. A product's are for `which` set."""
        rows, model, codes = self.rows, self.model, self.codes
        if model.multiplies:
            weights = counted_weights(rows, model, codes, self.floor, which, self.tame)
            return ClusterSums.of(rows, model, codes, weights, which), weights
        # One pass gives the distances too, and seldom do they show a wild row.
        weights = counted_weights(rows, model, codes, self.floor)
        sums, self.distances = rows.residuals(model, codes, weights)
        if self.tame is not None:
            return ClusterSums.of(rows, model, codes, self.weights), self.counted
        self.weights = weights
        return ClusterSums.of(rows, model, codes, weights, sums=sums), self.counted


class AskedSite(SiteRows):
    """A site that a server asks. `clients.task.Task` is one."""

    codec: Codec
    _made: dict[object, Any]
    features_are_rows: ClassVar[bool] = True  # as opposed to a network's embedding of them
    sits_rows_out: ClassVar[bool] = True  # whether rows in too small a cluster count for nothing

    @cached_property
    def permits(self) -> Permissions:
        """What may leave the site in this run."""
        raise NotImplementedError

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """What `total_loss` knows for the model that came."""
        raise NotImplementedError

    @cached_property
    def described_table(self) -> Table:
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
        return self.permits.uses_labels

    @abstractmethod
    def total_loss(self, name: str) -> float:
        """One of `loss_names`, summed over the rows."""

    @abstractmethod
    def rng(self) -> np.random.Generator:
        """A generator that is fixed by the seed, the site and the round."""

    def update(self) -> Body:
        """The open reply to a model that comes with no query."""
        return {}

    def persons(self) -> Iterator["AskedSite"]:
        """The same site with each person's rows alone. Only --epsilon has a use for that."""
        raise BadMessage("it asks what this run does not answer")

    def once(self, key: object, make: Callable[[Any], T]) -> T:
        """What `make` gives for all the rows, which the persons' sites then share."""
        if key not in self._made:
            self._made[key] = make(self)
        return cast(T, self._made[key])


def check_rows(rows: Rows) -> None:
    """The kernels may not be given what is no number."""
    if rows.count and not rows.longest <= FARTHEST:
        raise FedkrError("Under the run's scaling, the rows have gaps or are too large.")


def check_model(model: Model) -> None:
    """Its centroids must lie where distances stay finite."""
    reach = model.peak
    if model.multiplies:
        largest = [np.abs(vectors).max(axis=0) for vectors in model.sets]
        with np.errstate(over="ignore", invalid="ignore"):
            reach = np.maximum(reach, np.cumprod(largest, axis=0).max())
    if not reach <= FARTHEST:
        raise BadMessage("its model is too large")
