"""Measure each size's silhouette and other indices, and choose among the sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedkr.core import validity
from fedkr.core.em.cluster_model import ClusterModel, NamedSums, divide_or_zero
from fedkr.core.model import Array
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import format_sets
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.validity import CellSums, Separation
from fedkr.randomness import random_stream
from fedkr.storage.study_results import SizeResult

# The most made-up rows that a size is compared with. More are more exact, and slower.
_MAX_NOISE_ROWS = 2000
# Wide data gets fewer of them, to keep to this many values, but that limit stops at a minimum.
_MAX_NOISE_VALUES = 2**19
_MIN_NOISE_ROWS = 200

# A silhouette beats that of noise by a margin in two parts. Larger ones find clusters less often.
# One is this share of the noise's silhouette, or of what that lacks to 1, whichever is less.
_RELATIVE_MARGIN = 0.1
# The other is this over the root of the rows.
_SAMPLING_MARGIN = 0.5

# Silhouettes that agree to so many decimals are equal.
_TIE_DECIMALS = 9


@dataclass(frozen=True)
class CellMoments:
    """Cell moments describe a model's clusters, in scaled units, from the total of `CellSums`."""

    cluster_model: ClusterModel
    total: NamedSums

    @property
    def row_counts(self) -> Array:
        """Return each cluster's number of rows, with shape (n_cells,)."""
        return self.total["rows"]

    @cached_property
    def value_counts(self) -> Array:
        """Estimate each cluster's number of values, as if no minimum size had kept any out.

        The shape is (n_cells, n_features).
        """
        return self.total["known"] * divide_or_zero(self.row_counts, self.total["counted"])[:, None]

    @cached_property
    def shifts(self) -> Array:
        """Return the vector from each centroid to its rows' mean, as (n_cells, n_features)."""
        return divide_or_zero(self.total["sums"], self.total["known"])

    @cached_property
    def means(self) -> Array:
        """Return the mean of each cluster's rows, with shape (n_cells, n_features)."""
        return self.cluster_model.model.centroids() + self.shifts

    @property
    def within_inertia(self) -> float:
        """Return the inertia about the clusters' means, rather than about their centroids."""
        inertia_of_shifts = (self.value_counts * self.shifts**2).sum()
        return max(0.0, float(self.total["inertia"] - inertia_of_shifts))

    @property
    def variances(self) -> Array:
        """Return each cluster's variance, averaged over its features, with shape (n_cells,).

        A cluster that the minimum sizes hide gets the pooled variance of the others.
        """
        counts = self.total["known"]
        within = np.maximum(self.total["line_loss"] - (counts * self.shifts**2).sum(axis=1), 0)
        pooled = within.sum() / max(counts.sum(), 1)
        return np.where(counts.any(axis=1), divide_or_zero(within, counts.sum(axis=1)), pooled)

    @property
    def feature_moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each feature over all the rows."""
        counts = self.total["known"]
        mean = divide_or_zero((counts * self.means).sum(axis=0), counts.sum(axis=0))
        between = (counts * ((self.means - mean) ** 2 - self.shifts**2)).sum(axis=0)
        variance = divide_or_zero(self.total["squares"] + between, counts.sum(axis=0))
        return mean, np.maximum(variance, 0)

    @property
    def bic(self) -> float:
        """Return the model's Bayesian information criterion on all the rows."""
        return self.cluster_model.bic(self.total | {"known": self.value_counts})


def selection_criterion(cluster_model: ClusterModel) -> str:
    """Name the measure that chooses among the sizes of such a model."""
    return "silhouette" if cluster_model.without_site_effects.has_round_clusters else "bic"


def collect_cell_moments(
    ask: AskForTotal, cluster_models: Sequence[ClusterModel]
) -> list[CellMoments]:
    """Ask the sites for each model's sums by cell."""
    totals = CellSums.ask_in_batches(ask, cluster_models)
    return list(map(CellMoments, cluster_models, totals))


def measure_separation(
    ask: AskForTotal, all_moments: Sequence[CellMoments], seed: int
) -> list[SizeResult]:
    """Ask how well each model's clusters stand apart, and return its inertia, BIC and indices."""
    arrays = [
        {"means": moments.means, "variances": moments.variances, "rows": moments.row_counts}
        for moments in all_moments
    ]
    cluster_models = [moments.cluster_model for moments in all_moments]
    totals = Separation.ask_in_batches(ask, cluster_models, arrays)
    return [
        _size_with_indices(moments, total, seed)
        for moments, total in zip(all_moments, totals, strict=True)
    ]


def noise_silhouette(moments: CellMoments, seed: int) -> float:
    """Return what the same sets reach on made-up rows that have these columns, but no clusters.

    The columns are independent, and the numbers normal or uniform, whichever scores higher.
    """
    means, variances = moments.feature_moments
    model = moments.cluster_model.model
    level_columns = moments.cluster_model.level_columns

    affordable_rows = max(_MIN_NOISE_ROWS, _MAX_NOISE_VALUES // model.features)
    n_rows = int(min(moments.row_counts.sum(), _MAX_NOISE_ROWS, affordable_rows))
    shape = (max(n_rows, 2 * model.cells), model.features)

    # Both have a mean of 0 and a variance of 1.
    rng = random_stream(seed, "no clusters")
    normal = rng.normal(size=shape)
    uniform = rng.uniform(-math.sqrt(3), math.sqrt(3), shape)

    silhouettes = []
    for standardised in (normal, uniform):
        x = means + standardised * np.sqrt(variances)
        _draw_levels(x, means, level_columns, rng)
        fit = fit_model(make_rows(x), model.sizes, model.aggregator, rng, n_init=2, moves=False)
        silhouettes.append(_mean_silhouette(x, fit.model.labels(fit.codes)))
    return max(silhouettes)


def beats_noise(size: SizeResult, n_rows: int) -> bool:
    """Return whether a size has a silhouette, clearly above that of noise if that is known."""
    if size.silhouette is None:
        return False
    noise = size.noise_silhouette
    if noise is None:
        return True

    relative_margin = _RELATIVE_MARGIN * min(noise, 1 - noise)
    sampling_margin = _SAMPLING_MARGIN / math.sqrt(min(n_rows, _MAX_NOISE_ROWS))
    return size.silhouette > noise + relative_margin + sampling_margin


def best_size_index(sizes: Sequence[SizeResult], n_rows: int) -> int:
    """Choose the size with the highest silhouette, and of equals the smallest.

    A size of 1 wins if no other beats noise.
    """
    if sizes[0].sets == "1" and not any(beats_noise(size, n_rows) for size in sizes):
        return 0
    silhouettes = [-1 if size.silhouette is None else size.silhouette for size in sizes]
    return int(np.argmax([round(silhouette, _TIE_DECIMALS) for silhouette in silhouettes]))


def _size_with_indices(moments: CellMoments, total: NamedSums, seed: int) -> SizeResult:
    """Compute one size's figures from the total of `Separation`.

    The indices need at least two clusters with rows, and more rows than such clusters.
    """
    size = SizeResult(format_sets(moments.cluster_model.model.sizes))
    size.inertia = float(moments.total["inertia"])
    size.bic = moments.bic

    has_rows = moments.row_counts > 0
    if not 1 < has_rows.sum() < moments.row_counts.sum():
        return size

    means = moments.means[has_rows]
    radii = divide_or_zero(total["radii"], total["counted"])[has_rows]
    calinski_harabasz = validity.calinski_harabasz(
        means, moments.value_counts[has_rows], moments.row_counts[has_rows], moments.within_inertia
    )
    size.silhouette = float(total["silhouettes"] / moments.row_counts.sum())
    size.calinski_harabasz = float(calinski_harabasz)
    size.davies_bouldin = validity.davies_bouldin(means, radii)
    if moments.cluster_model.without_site_effects.has_round_clusters:
        size.noise_silhouette = noise_silhouette(moments, seed)
    return size


def _draw_levels(x: Array, means: Array, level_columns: Array, rng: np.random.Generator) -> None:
    """Overwrite each categorical column's indicators in `x` with levels drawn by their shares."""
    for column in np.unique(level_columns[level_columns >= 0]):
        is_of_column = level_columns == column
        cumulative_shares = np.cumsum(means[is_of_column])
        levels = np.searchsorted(cumulative_shares, rng.random(len(x)))
        x[:, is_of_column] = levels[:, None] == np.arange(len(cumulative_shares))


def _mean_silhouette(x: Array, cells: Array) -> float:
    """Return the silhouette of rows that are at hand, given each one's cell."""
    _, labels = np.unique(cells, return_inverse=True)
    clusters = [x[labels == label] for label in range(labels.max() + 1)]
    means = np.array([rows.mean(axis=0) for rows in clusters])
    variances = np.array([rows.var(axis=0).mean() for rows in clusters])
    return float(validity.silhouettes(x, labels, means, variances, np.bincount(labels)).mean())
