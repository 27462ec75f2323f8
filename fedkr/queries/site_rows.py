"""Define what a query can read at one site: its rows, the model that came, and how the two fit.

A row "sits out" where it counts in no sum: it is an outlier, or too few rows share its
protocentroid for their mean to leave the site.
"""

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

T = TypeVar("T")

# The largest scaled row or centroid that a site works with, so that distances stay finite.
MAX_SCALED_MAGNITUDE = 1e20 * MAX_MAGNITUDE

# A row is far from the others at more than this many times their median squared distance.
_FAR_FACTOR = 100
# The rows that sit out swamp the inertia where it is over this many times that of the other rows.
_SWAMPING_FACTOR = 4


class SiteRows(ABC):
    """A site's rows come with all that a query may need of them, each worked out on first use.

    A subclass says where the rows and the model come from: a message, or this process.
    """

    settings: ModelSettings
    round: int
    min_cluster_size: int  # the fewest rows of which a mean may leave the site
    # The table as it was read. `Query.check` may not look at its rows, or anything made of them.
    site_table: Table
    # Which of the table's rows are in `rows`, where those are one person's.
    row_selection: Array | slice = slice(None)

    # What a subclass provides.

    @cached_property
    def setup(self) -> Setup:
        """Return what the federation has agreed on, such as the scaling."""
        raise NotImplementedError

    @cached_property
    def schema(self) -> Schema:
        """Return the federation's columns."""
        raise NotImplementedError

    @cached_property
    def model(self) -> Model:
        """Return the protocentroids that came with the query."""
        raise NotImplementedError

    @cached_property
    def received(self) -> Arrays:
        """Return the further arrays that came with the model, by name."""
        raise NotImplementedError

    @cached_property
    def rows(self) -> Rows:
        """Return the rows as the model sees them, in the federation's columns and scaled units."""
        raise NotImplementedError

    @cached_property
    def rows_with_gaps(self) -> Rows:
        """Return the scaled rows with any gaps that the run keeps, and no offset taken off."""
        raise NotImplementedError

    @cached_property
    def observed_values(self) -> Array:
        """Return the scaled rows as an array, with NaN for each gap even if the run fills it.

        The shape is (n_rows, n_features).
        """
        raise NotImplementedError

    @abstractmethod
    def resample_secret(self) -> bytes:
        """Return the key from which the site's resamples are drawn."""

    @abstractmethod
    def tell_user(self, message: str) -> None:
        """Say something to the site's own user, which the server never sees."""

    # The columns.

    @cached_property
    def level_columns(self) -> Array:
        """Return, for each feature, the column whose level it is, or -1 for a number."""
        return self.schema.level_columns

    @property
    def uses_labels(self) -> bool:
        """Return whether the label goes into the scores and the profile."""
        return True

    @cached_property
    def clustered_variables(self) -> list[ProfileVariable]:
        """Return the columns that the model has, as a profile sees them."""
        return clustered_variables(self.site_table, self.schema)

    @cached_property
    def label_and_described_variables(self) -> list[ProfileVariable]:
        """Return the label and then the described columns, as a profile sees them."""
        names = described_names(self.settings)
        return unclustered_variables(self.site_table, names, self.uses_labels)

    # The rows for trial models.

    def trial_rows(self, resample: int = 0) -> Rows:
        """Return the rows that trial models are fitted to, in which outliers weigh 0.

        With a `resample` other than 0, return the resample of them that has that number.
        """
        return self._resampler(resample) if resample else self._without_outliers

    @cached_property
    def _without_outliers(self) -> Rows:
        rows = self.rows_with_gaps
        check_rows(rows)
        if self.min_cluster_size == 1:
            return rows
        is_inlier = find_inliers(rows, self.min_cluster_size)
        return rows if is_inlier.all() else rows.subset(slice(None), is_inlier)

    @cached_property
    def _resampler(self) -> Callable[[int], Rows]:
        return make_resampler(self._without_outliers, self.resample_secret())

    # The rows under the model that came.

    @cached_property
    def codes(self) -> Codes:
        """Return each row's index in each set, with shape (n_sets, n_rows)."""
        return self.rows.assign(self.model)

    @cached_property
    def distances(self) -> Array:
        """Return each row's squared distance to the centroid of its cell, in scaled units."""
        return self.rows.distances(self.model, self.codes)

    @cached_property
    def inertia(self) -> float:
        """Return the inertia of all the rows, including those that sit out."""
        return float(self.distances.sum())

    @cached_property
    def inlier_mask(self) -> Array | None:
        """Mark the rows that are no lone, extreme outliers. Return None if that is all of them."""
        return inliers_by_distance(self.rows.take, self.distances, self.min_cluster_size)

    @cached_property
    def weights(self) -> Array:
        """Return each row's weight, which is 0 for an outlier or under the minimum size.

        The shape is (n_rows,). With gaps it is (n_rows, n_features), with a weight for each value.
        """
        return min_size_weights(
            self.rows, self.model, self.codes, self.min_cluster_size, inliers=self.inlier_mask
        )

    @property
    def counted_rows(self) -> Array:
        """Return 1 for each row that counts in some sum, and 0 for each that sits out."""
        if self.weights.ndim == 1:
            return self.weights
        return self.weights.max(axis=1, initial=0)

    @cached_property
    def steering_inertia(self) -> float:
        """Return the inertia, or that of the rows that count where the others would swamp it."""
        return choose_steering_inertia(self.inertia, float(self.distances @ self.counted_rows))

    def cluster_sums(self, set_index: int) -> tuple[ClusterSums, Array]:
        """Sum up the rows that count, and return the rows' weights too.

        A product's sums are for the set at `set_index` alone.
        """
        rows = self.rows
        model = self.model
        codes = self.codes
        if model.is_product:
            weights = min_size_weights(
                rows, model, codes, self.min_cluster_size, set_index, self.inlier_mask
            )
            return ClusterSums.from_rows(rows, model, codes, weights, set_index), weights

        # One pass gives the distances too. They seldom show an outlier, which takes a second pass.
        weights = min_size_weights(rows, model, codes, self.min_cluster_size)
        sums, self.distances = rows.residual_sums(model, codes, weights)
        if self.inlier_mask is not None:
            return ClusterSums.from_rows(rows, model, codes, self.weights), self.counted_rows

        self.weights = weights
        return ClusterSums.from_rows(rows, model, codes, weights, sums=sums), self.counted_rows


class QueriedSite(SiteRows):
    """A queried site answers a server, and so has permissions, a codec and scores.

    This is what a query's methods get as `site`. `clients.task.Task` is one.
    """

    codec: Codec
    _computed_once: dict[object, Any]  # the results of `compute_once`

    # False where the model's features are a network's embedding of the rows.
    features_are_rows: ClassVar[bool] = True
    # Whether the rows in too small a cluster count for nothing.
    drops_small_clusters: ClassVar[bool] = True

    @cached_property
    def permissions(self) -> Permissions:
        """Return what may leave the site in this run."""
        raise NotImplementedError

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """Return the names that `total_loss` knows for the model that came."""
        raise NotImplementedError

    @cached_property
    def table_for_moments(self) -> Table:
        """Return the table from which the site's moments and largest magnitude are taken."""
        raise NotImplementedError

    @cached_property
    def label_classes(self) -> tuple[list[str], Array] | None:
        """Return the classes that occur and each row's index among them, if the run scores them."""
        raise NotImplementedError

    @cached_property
    def held_out_task(self) -> Any:
        """Return this site with its held-out rows, which are only scored, or None without any."""
        raise NotImplementedError

    @cached_property
    def assignment(self) -> Assignment:
        """Return the E step of the model that came, on `rows`."""
        raise NotImplementedError

    @property
    def uses_labels(self) -> bool:
        """Return whether the site permits its label in the scores and the profile."""
        return self.permissions.uses_labels

    @abstractmethod
    def total_loss(self, name: str) -> float:
        """Return one of `loss_names`, summed over the rows."""

    @abstractmethod
    def rng(self) -> np.random.Generator:
        """Return a generator that is fixed by the seed, the site and the round."""

    def default_reply(self) -> Body:
        """Write the open reply to a model that comes with no query."""
        return {}

    def split_by_person(self) -> Iterator["QueriedSite"]:
        """Yield this site once for each person, with that person's rows alone.

        Only --epsilon has a use for that, so any other site refuses.
        """
        raise BadMessage("it asks what this run does not answer")

    def compute_once(self, key: object, make: Callable[[Any], T]) -> T:
        """Return `make(site)` for all the rows, computed once and shared by the persons' sites."""
        if key not in self._computed_once:
            self._computed_once[key] = make(self)
        return cast(T, self._computed_once[key])


def check_rows(rows: Rows) -> None:
    """Raise FedkrError for rows that are NaN or too large, which the kernels may not be given."""
    if rows.count and not rows.max_norm <= MAX_SCALED_MAGNITUDE:
        raise FedkrError("Under the run's scaling, the rows have gaps or are too large.")


def check_model(model: Model) -> None:
    """Raise BadMessage unless the model's centroids lie where distances stay finite."""
    magnitude = model.max_magnitude
    if model.is_product:
        largest_by_set = [np.abs(vectors).max(axis=0) for vectors in model.sets]
        with np.errstate(over="ignore", invalid="ignore"):
            largest_product = np.cumprod(largest_by_set, axis=0).max()
            magnitude = np.maximum(magnitude, largest_product)
    if not magnitude <= MAX_SCALED_MAGNITUDE:
        raise BadMessage("its model is too large")


def rows_left_out(counted_rows: Array, distances: Array, min_cluster_size: int) -> Array:
    """Mark the rows that the minimum size keeps from a centroid of their own.

    Those are the rows that sit out, and the farthest few of any that are far from all others.
    `counted_rows` and `distances` are as `SiteRows` has them.
    """
    is_left_out = counted_rows == 0
    # This quick test spares the median where no row can be far.
    if distances.max() > _FAR_FACTOR * distances.min():
        is_far = distances > _FAR_FACTOR * np.median(distances)
        farthest_first = np.flatnonzero(is_far)[np.argsort(-distances[is_far])]
        is_left_out[farthest_first[: min_cluster_size - 1]] = True
    return is_left_out


def choose_steering_inertia(inertia: float, counted_inertia: float) -> float:
    """Return the inertia that sets rounding steps and thresholds.

    That is the `inertia` of all the rows, unless those that sit out swamp the `counted_inertia` of
    the others.
    """
    is_swamped = 0 < _SWAMPING_FACTOR * counted_inertia < inertia
    return counted_inertia if is_swamped else inertia
