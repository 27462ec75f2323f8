"""Site effects: one vector that is added to all of a site's rows, and that only the site knows."""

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

HAS_OFFSETS_KEY = "offsets"  # among a model's arrays, it marks one whose sites have them
_ITERATIONS = 30
_STILL = 1e-4  # of a column's variance: the squared step at which an offset has settled
_WORTH = 0.3  # the deviance a row that a larger offset must gain
_NEARLY_ALL = 0.9  # of a site's rows


@dataclass(frozen=True, eq=False)
class WithSiteEffects(ClusterModel):
    """Any model, under which each site has its own offset and its own shares of the clusters.

    Without `has_offsets` only the shares are the site's own, so that the two compare fairly.
    """

    inner: ClusterModel
    has_offsets: bool = True

    integer_sums = ("mixed",)

    @classmethod
    def sum_shapes(cls, form: ModelDimensions) -> ArrayShapes:
        """Of those that it adds to the inner model's."""
        return {"offset": (), "labels": (), "mixed": (sum(form.sizes),)}

    @property
    def model(self) -> Model:  # type: ignore[override]
        """The inner model's."""
        return self.inner.model

    @property
    def level_columns(self) -> Array:  # type: ignore[override]
        """The inner model's."""
        return self.inner.level_columns

    @property
    def kind(self) -> str:
        return self.inner.kind

    @property
    def without_site_effects(self) -> ClusterModel:
        return self.inner

    def with_same_site_effects(self, other: ClusterModel) -> Self:
        return replace(self, inner=other)

    def arrays(self) -> dict[str, Array]:
        return (
            {HAS_OFFSETS_KEY: np.ones(1, int)} if self.has_offsets else {}
        ) | self.inner.arrays()

    def details(self) -> dict[str, Any]:
        return self.inner.details() | ({"site_effects": True} if self.has_offsets else {})

    def e_step(self, rows: Rows) -> Assignment:
        """The `rows` must be those of one site."""
        if not self.has_offsets:
            return self.inner.e_step(rows)
        offset = fit_offset(self.inner, rows)
        return self.inner.e_step(without_offset(rows, offset))._replace(offset=offset)

    def sums(self, assignment: Assignment, floor: int) -> NamedSums:
        count, offset = assignment.rows.count, assignment.offset
        rows = protocentroid_counts(self.model.sizes, assignment.codes)
        return self.inner.sums(assignment, floor) | {
            "offset": np.array(0.0 if offset is None else count * offset @ offset),
            "labels": np.array(_label_cost(rows, count)),
            "mixed": rows * (rows < _NEARLY_ALL * count),  # beside other clusters
        }

    def deviance(self, total: NamedSums, values: float) -> float:
        own_shares = float(total["labels"]) - self.inner.weights_deviance(total["rows"])
        return self.inner.deviance(total, values) + own_shares

    def moved_to(self, model: Model) -> Self:
        return self.with_same_site_effects(self.inner.moved_to(model))

    def m_step(self, total: NamedSums) -> Self:
        return self.with_same_site_effects(self.inner.m_step(total))

    def split(self, total: NamedSums, line: int, rng: np.random.Generator) -> Self:
        return self.with_same_site_effects(self.inner.split(total, line, rng))

    def merge(self, total: NamedSums, kept: int, freed: int) -> Self:
        return self.with_same_site_effects(self.inner.merge(total, kept, freed))

    def bic(self, total: NamedSums) -> float:
        return self.inner.bic(total)

    def inertia(self, total: NamedSums) -> float | None:
        return self.inner.inertia(total)

    def is_non_degenerate(self, total: NamedSums) -> bool:
        return self.inner.is_non_degenerate(total)


def has_offsets(candidate: ClusterModel) -> bool:
    """Whether each site takes an offset off its rows under this model."""
    return isinstance(candidate, WithSiteEffects) and candidate.has_offsets


def without_offset(rows: Rows, offset: Array) -> Rows:
    """The rows less the `offset`."""
    return _movable(rows).minus_offset(offset) if offset.any() else rows


def centre_site_rows(rows: Rows, numeric: Array) -> Array:
    """A site's rows less their mean, in the `numeric` features. That mean fills the gaps."""
    means = _column_means(_inlying(rows))
    x = rows.to_array()
    return np.where(np.isnan(x), means, x) - means * numeric


def fit_offset(candidate: ClusterModel, rows: Rows) -> Array:
    """The mean residual of a site's rows under a bare model, or zero if that gains little.

    It starts from the rows as they are, and from rows that are centred on the model. A near tie
    goes to the smaller offset, so a site that has only one cluster stays with the nearest.
    """
    site, model = _inlying(rows), candidate.model
    known = site.known_mask(slice(None))
    free = candidate.is_numeric & known.any(axis=0)
    best = np.zeros(rows.features)
    if not free.any():
        return best
    values = int(np.count_nonzero(known))

    def deviance(assignment: Assignment) -> float:
        sizes = protocentroid_counts(model.sizes, assignment.codes)
        total = {"loss": assignment.losses.sum()}
        own_shares = _label_cost(sizes, site.count) - candidate.weights_deviance(sizes)
        return candidate.deviance(total, values) + own_shares

    unmoved = candidate.e_step(site)
    on_the_model = (_column_means(site) - model.set_means(model.vectors).sum(axis=0)) * free
    moved = candidate.e_step(site.minus_offset(on_the_model))
    found = [
        _settled(candidate, site, best, unmoved, free),
        _settled(candidate, site, on_the_model, moved, free),
    ]
    least = deviance(unmoved)
    by_chance = free.sum() + 3 * np.sqrt(2 * free.sum())  # far out in a chi-square's tail
    for offset, assignment in sorted(found, key=lambda pair: pair[0] @ pair[0]):
        needed = _WORTH * site.count + (0 if best.any() else by_chance)
        misfit = deviance(assignment)
        if misfit < least - needed:
            best, least = offset, misfit
    return best


def _settled(
    candidate: ClusterModel, site: RowsWithGaps, offset: Array, assignment: Assignment, free: Array
) -> tuple[Array, Assignment]:
    """Step an offset, under which the rows have that `assignment`, until it stands still."""
    known = site.known_mask(slice(None))
    counts = np.maximum(known.sum(axis=0), 1)
    for _ in range(_ITERATIONS):
        residuals = (
            assignment.rows.take(slice(None)) - candidate.expected_centres(assignment)
        ) * known
        step = residuals.sum(axis=0) / counts * free
        if (step**2 * counts <= _STILL * np.einsum("ij,ij->j", residuals, residuals)).all():
            break
        offset = offset + step
        assignment = candidate.e_step(site.minus_offset(offset))
    return offset, assignment


def _label_cost(rows: Array, count: int) -> float:
    """The deviance of a site's labels under its own shares.

    Without it, a site of one cluster would gain by sliding to the border between two.
    """
    return float(-2 * rows @ np.log(np.maximum(rows, 1) / max(count, 1)))


def _column_means(rows: RowsWithGaps) -> Array:
    """Of the known values; zero where there are none."""
    return divide_or_zero(
        rows.take(slice(None)).sum(axis=0), rows.known_mask(slice(None)).sum(axis=0)
    )


@cache_last_call
def _movable(rows: Rows) -> RowsWithGaps:
    return rows if isinstance(rows, RowsWithGaps) else RowsWithGaps(rows.to_array(), rows.weights)


@cache_last_call
def _inlying(rows: Rows) -> RowsWithGaps:
    """An outlier would take the site's offset with it."""
    kept = find_inliers(rows, floor=2) & (rows.weights > 0)
    return _movable(rows).subset(kept, rows.weights[kept])
