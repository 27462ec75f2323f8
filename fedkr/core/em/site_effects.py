"""Give each site an offset: one vector that is added to all its rows, and that only it knows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fedkr.cache import cache_last_call
from fedkr.core.em.cluster_model import (
    ArrayShapes,
    Assignment,
    ClusterModel,
    ModelDimensions,
    NamedSums,
    divide_or_zero,
)
from fedkr.core.model import Array, Model
from fedkr.core.outliers import find_inliers
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import protocentroid_counts

# Among a model's arrays, this key marks a model whose sites have offsets.
HAS_OFFSETS_KEY = "offsets"

# An offset takes at most this many steps. It has converged once its squared step is at most this
# share of each column's residual variance. More steps are more exact, and slower.
_OFFSET_MAX_ITER = 30
_OFFSET_TOL = 1e-4
# A larger offset must gain this much deviance a row, so that a near tie goes to the smaller.
_MIN_OFFSET_GAIN = 0.3
# To replace no offset at all, it must also beat chance by this many deviations of a chi-square.
_CHANCE_DEVIATIONS = 3
# A site holds hardly anything else if one cluster has this share of its rows.
_DOMINANT_CLUSTER_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class WithSiteEffects(ClusterModel):
    """This wraps any model, so that each site has its own offset and shares of the clusters.

    Without `has_offsets` only the shares are the site's own, so that the two compare fairly. It
    adds these sums to those of the `inner` model:

    - "offset" is each site's squared offset times its number of rows.
    - "labels" is the deviance of each site's labels under that site's shares.
    - "mixed", of shape (n_protocentroids,), counts each protocentroid's rows at the sites that
      hold other clusters beside it.
    """

    inner: ClusterModel
    has_offsets: bool = True

    integer_sums = ("mixed",)

    @classmethod
    def sum_shapes(cls, dimensions: ModelDimensions) -> ArrayShapes:
        """Return the shapes of only the sums that site effects add to the inner model's."""
        return {"offset": (), "labels": (), "mixed": (sum(dimensions.sizes),)}

    @property
    def model(self) -> Model:  # type: ignore[override]
        """Return the inner model's protocentroids, which are those of a site with no offset."""
        return self.inner.model

    @property
    def level_columns(self) -> Array:  # type: ignore[override]
        """Return the column of each level among the inner model's features."""
        return self.inner.level_columns

    @property
    def kind(self) -> str:
        """Return the inner model's kind."""
        return self.inner.kind

    @property
    def without_site_effects(self) -> ClusterModel:
        """Return the inner model."""
        return self.inner

    def with_same_site_effects(self, other: ClusterModel) -> Self:
        """Wrap `other` as this wraps its inner model."""
        return replace(self, inner=other)

    def arrays(self) -> dict[str, Array]:
        """Return the inner model's arrays, with a mark if the sites have offsets."""
        mark = {HAS_OFFSETS_KEY: np.ones(1, int)} if self.has_offsets else {}
        return mark | self.inner.arrays()

    def details(self) -> dict[str, Any]:
        """Return the inner model's details, with a mark if the sites have offsets."""
        mark = {"site_effects": True} if self.has_offsets else {}
        return self.inner.details() | mark

    def e_step(self, rows: Rows) -> Assignment:
        """Fit the offset of `rows`, which must be those of one site, and assign them less that."""
        if not self.has_offsets:
            return self.inner.e_step(rows)
        offset = fit_offset(self.inner, rows)
        assignment = self.inner.e_step(without_offset(rows, offset))
        return assignment._replace(offset=offset)

    def sums(self, assignment: Assignment, min_cluster_size: int) -> NamedSums:
        """Sum up one site's assigned rows, for the inner model and for the site effects."""
        n_rows = assignment.rows.count
        offset = assignment.offset
        cluster_sizes = protocentroid_counts(self.model.sizes, assignment.codes)
        is_beside_others = cluster_sizes < _DOMINANT_CLUSTER_SHARE * n_rows
        return self.inner.sums(assignment, min_cluster_size) | {
            "offset": np.array(0.0 if offset is None else n_rows * offset @ offset),
            "labels": np.array(_label_deviance(cluster_sizes, n_rows)),
            "mixed": cluster_sizes * is_beside_others,
        }

    def deviance(self, total: NamedSums, n_values: float) -> float:
        """Return the inner model's deviance, with each site's shares in place of its weights."""
        for_site_shares = float(total["labels"]) - self.inner.weights_deviance(total["rows"])
        return self.inner.deviance(total, n_values) + for_site_shares

    def moved_to(self, model: Model) -> Self:
        """Return a copy whose inner model has the protocentroids of `model`."""
        return self.with_same_site_effects(self.inner.moved_to(model))

    def m_step(self, total: NamedSums) -> Self:
        """Update the inner model. Each site fits its offset anew in the next E-step."""
        return self.with_same_site_effects(self.inner.m_step(total))

    def split(self, total: NamedSums, protocentroid: int, rng: np.random.Generator) -> Self:
        """Split a protocentroid of the inner model."""
        return self.with_same_site_effects(self.inner.split(total, protocentroid, rng))

    def merge(self, total: NamedSums, kept: int, removed: int) -> Self:
        """Merge two protocentroids of the inner model."""
        return self.with_same_site_effects(self.inner.merge(total, kept, removed))

    def bic(self, total: NamedSums) -> float:
        """Return the inner model's BIC, in which the offsets don't count as parameters."""
        return self.inner.bic(total)

    def inertia(self, total: NamedSums) -> float | None:
        """Return the inertia of the rows less their offsets, if the inner model has one."""
        return self.inner.inertia(total)

    def is_non_degenerate(self, total: NamedSums) -> bool:
        """Return False if the inner model is degenerate."""
        return self.inner.is_non_degenerate(total)


def has_offsets(cluster_model: ClusterModel) -> bool:
    """Return whether each site takes an offset off its rows under this model."""
    return isinstance(cluster_model, WithSiteEffects) and cluster_model.has_offsets


def without_offset(rows: Rows, offset: Array) -> Rows:
    """Subtract an `offset` of shape (n_features,) from every row."""
    return _as_rows_with_gaps(rows).minus_offset(offset) if offset.any() else rows


def centre_site_rows(rows: Rows, is_numeric: Array) -> Array:
    """Fill a site's gaps with its mean, and subtract that mean in the numeric features.

    Outliers take no part in the mean. The result has shape (n_rows, n_features).
    """
    means = _column_means(_inliers(rows))
    x = rows.to_array()
    return np.where(np.isnan(x), means, x) - means * is_numeric


def fit_offset(cluster_model: ClusterModel, rows: Rows) -> Array:
    """Fit a site's offset: the mean residual of its rows, or zero if that gains little.

    `cluster_model` must have no site effects, and the result has shape (n_features,). The fit
    starts from the rows as they are, and from rows that are centred on the model. A near tie goes
    to the smaller offset, so a site that has only one cluster stays with the nearest.
    """
    inliers = _inliers(rows)
    model = cluster_model.model
    known = inliers.known_mask(slice(None))
    can_shift = cluster_model.is_numeric & known.any(axis=0)
    no_offset = np.zeros(rows.features)
    if not can_shift.any():
        return no_offset
    n_values = int(np.count_nonzero(known))

    unshifted = cluster_model.e_step(inliers)
    mean_centroid = model.set_means(model.vectors).sum(axis=0)
    centring = (_column_means(inliers) - mean_centroid) * can_shift
    centred = cluster_model.e_step(inliers.minus_offset(centring))
    fits = [
        _converge_offset(cluster_model, inliers, no_offset, unshifted, can_shift),
        _converge_offset(cluster_model, inliers, centring, centred, can_shift),
    ]

    # An offset gains even on noise. This lies far out in the tail of that gain's chi-square.
    n_free = can_shift.sum()
    gain_by_chance = n_free + _CHANCE_DEVIATIONS * np.sqrt(2 * n_free)

    best_offset = no_offset
    best_deviance = _site_deviance(cluster_model, unshifted, n_values)
    for offset, assignment in sorted(fits, key=_squared_offset):
        min_gain = _MIN_OFFSET_GAIN * inliers.count
        if not best_offset.any():
            min_gain += gain_by_chance
        deviance = _site_deviance(cluster_model, assignment, n_values)
        if deviance < best_deviance - min_gain:
            best_offset = offset
            best_deviance = deviance
    return best_offset


def _converge_offset(
    cluster_model: ClusterModel,
    rows: RowsWithGaps,
    offset: Array,
    assignment: Assignment,
    can_shift: Array,
) -> tuple[Array, Assignment]:
    """Move an offset by the mean residual and assign the rows anew, until it stands still.

    `assignment` is that of the `rows` less the first `offset`.
    """
    known = rows.known_mask(slice(None))
    counts = np.maximum(known.sum(axis=0), 1)
    for _ in range(_OFFSET_MAX_ITER):
        shifted = assignment.rows.take(slice(None))
        residuals = (shifted - cluster_model.expected_centres(assignment)) * known
        step = residuals.sum(axis=0) / counts * can_shift

        squared_residuals = np.einsum("ij,ij->j", residuals, residuals)
        if (step**2 * counts <= _OFFSET_TOL * squared_residuals).all():
            break
        offset = offset + step
        assignment = cluster_model.e_step(rows.minus_offset(offset))
    return offset, assignment


def _squared_offset(fit: tuple[Array, Assignment]) -> float:
    """Return the squared length of the offset in a result of `_converge_offset`."""
    offset, _ = fit
    return float(offset @ offset)


def _site_deviance(cluster_model: ClusterModel, assignment: Assignment, n_values: int) -> float:
    """Return the deviance of one site's rows, with its shares in place of the model's weights."""
    cluster_sizes = protocentroid_counts(cluster_model.model.sizes, assignment.codes)
    total = {"loss": assignment.losses.sum()}
    label_deviance = _label_deviance(cluster_sizes, assignment.rows.count)
    for_site_shares = label_deviance - cluster_model.weights_deviance(cluster_sizes)
    return cluster_model.deviance(total, n_values) + for_site_shares


def _label_deviance(cluster_sizes: Array, n_rows: int) -> float:
    """Return the deviance of a site's labels under its own shares of the clusters.

    Without it, a site of one cluster would gain by sliding to the border between two.
    """
    shares = np.maximum(cluster_sizes, 1) / max(n_rows, 1)
    return float(-2 * cluster_sizes @ np.log(shares))


def _column_means(rows: RowsWithGaps) -> Array:
    """Return the mean of each column's known values, or zero where there are none."""
    sums = rows.take(slice(None)).sum(axis=0)
    counts = rows.known_mask(slice(None)).sum(axis=0)
    return divide_or_zero(sums, counts)


@cache_last_call
def _as_rows_with_gaps(rows: Rows) -> RowsWithGaps:
    """Return the rows on the one back end that can subtract an offset."""
    return rows if isinstance(rows, RowsWithGaps) else RowsWithGaps(rows.to_array(), rows.weights)


@cache_last_call
def _inliers(rows: Rows) -> RowsWithGaps:
    """Return the rows without outliers, which would take the site's offset with them."""
    # A minimum cluster size of 2 makes outliers of only the far rows that have no neighbour.
    is_inlier = find_inliers(rows, min_cluster_size=2) & (rows.weights > 0)
    return _as_rows_with_gaps(rows).subset(is_inlier, rows.weights[is_inlier])
