"""Each size's silhouette and other indices, and the choice among the sizes."""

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

_NOISE_ROWS, _NOISE_VALUES = 2000, 2**19


@dataclass(frozen=True)
class CellMoments:
    """A model's clusters, from the total of `CellSums`."""

    cluster_model: ClusterModel
    total: NamedSums

    @property
    def rows(self) -> Array:
        return self.total["rows"]

    @cached_property
    def value_counts(self) -> Array:
        """Each cluster's in each column, as if no floor had kept any out."""
        known = self.total["known"]
        return known * divide_or_zero(self.rows, self.total["counted"])[:, None]

    @cached_property
    def shifts(self) -> Array:
        """From each centroid to its rows' mean."""
        return divide_or_zero(self.total["sums"], self.total["known"])

    @cached_property
    def means(self) -> Array:
        return self.cluster_model.model.centroids() + self.shifts

    @property
    def within_inertia(self) -> float:
        """The inertia about those means."""
        return max(0.0, float(self.total["inertia"] - (self.value_counts * self.shifts**2).sum()))

    @property
    def variances(self) -> Array:
        """Each cluster's, averaged over its columns. One that is hidden gets the usual."""
        known = self.total["known"]
        within = np.maximum(self.total["line_loss"] - (known * self.shifts**2).sum(axis=1), 0)
        usual = within.sum() / max(known.sum(), 1)
        return np.where(known.any(axis=1), divide_or_zero(within, known.sum(axis=1)), usual)

    @property
    def feature_moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each feature over all the rows."""
        known = self.total["known"]
        mean = divide_or_zero((known * self.means).sum(axis=0), known.sum(axis=0))
        between = (known * ((self.means - mean) ** 2 - self.shifts**2)).sum(axis=0)
        return mean, np.maximum(
            divide_or_zero(self.total["squares"] + between, known.sum(axis=0)), 0
        )

    @property
    def bic(self) -> float:
        return self.cluster_model.bic(self.total | {"known": self.value_counts})


def selection_criterion(candidate: ClusterModel) -> str:
    """The measure that chooses among the sizes of such a model."""
    return "silhouette" if candidate.without_site_effects.has_round_clusters else "bic"


def collect_cell_moments(ask: AskForTotal, candidates: Sequence[ClusterModel]) -> list[CellMoments]:
    return list(map(CellMoments, candidates, CellSums.ask_in_batches(ask, candidates)))


def measure_separation(
    ask: AskForTotal, each: Sequence[CellMoments], seed: int
) -> list[SizeResult]:
    """The sizes with their inertia and indices."""
    given = [{"means": own.means, "variances": own.variances, "rows": own.rows} for own in each]
    totals, sizes = Separation.ask_in_batches(ask, [own.cluster_model for own in each], given), []
    for cells, total in zip(each, totals, strict=True):
        size = SizeResult(format_sets(cells.cluster_model.model.sizes))
        size.inertia, size.bic, used = float(cells.total["inertia"]), cells.bic, cells.rows > 0
        if 1 < used.sum() < cells.rows.sum():
            means, radii = cells.means[used], divide_or_zero(total["radii"], total["counted"])[used]
            about = means, cells.value_counts[used], cells.rows[used], cells.within_inertia
            size.silhouette = float(total["silhouettes"] / cells.rows.sum())
            size.calinski_harabasz = float(validity.calinski_harabasz(*about))
            size.davies_bouldin = validity.davies_bouldin(means, radii)
            if cells.cluster_model.without_site_effects.has_round_clusters:
                size.noise_silhouette = noise_silhouette(cells, seed)
        sizes.append(size)
    return sizes


def noise_silhouette(cells: CellMoments, seed: int) -> float:
    """What the same sets reach on made-up rows that have these columns, but no clusters.

    The columns are independent, and the numbers normal or uniform, whichever scores higher.
    """
    (means, variances), model, origins = (
        cells.feature_moments,
        cells.cluster_model.model,
        cells.cluster_model.level_columns,
    )
    count = int(min(cells.rows.sum(), _NOISE_ROWS, max(200, _NOISE_VALUES // model.features)))
    shape, rng, found = (
        (max(count, 2 * model.cells), model.features),
        random_stream(seed, "no clusters"),
        [],
    )
    for unit in (rng.normal(size=shape), rng.uniform(-math.sqrt(3), math.sqrt(3), shape)):
        x = means + unit * np.sqrt(variances)
        for column in np.unique(origins[origins >= 0]):
            ends = np.cumsum(means[origins == column])
            drawn = np.searchsorted(ends, rng.random(len(x)))
            x[:, origins == column] = drawn[:, None] == np.arange(len(ends))
        fit = fit_model(make_rows(x), model.sizes, model.aggregator, rng, n_init=2, moves=False)
        found.append(_silhouette_of(x, fit.model.labels(fit.codes)))
    return max(found)


def _silhouette_of(x: Array, cells: Array) -> float:
    labels = np.unique(cells, return_inverse=True)[1]
    groups = [x[labels == at] for at in range(labels.max() + 1)]
    means, variances = (
        [own.mean(axis=0) for own in groups],
        [own.var(axis=0).mean() for own in groups],
    )
    given = np.array(means), np.array(variances), np.bincount(labels)
    return float(validity.silhouettes(x, labels, *given).mean())


def beats_noise(size: SizeResult, rows: int) -> bool:
    """Whether its silhouette is clearly above that of noise, where that is known."""
    if size.silhouette is None or (noise := size.noise_silhouette) is None:
        return size.silhouette is not None
    return size.silhouette > noise + 0.1 * min(noise, 1 - noise) + 0.5 / math.sqrt(
        min(rows, _NOISE_ROWS)
    )


def best_size_index(sizes: Sequence[SizeResult], rows: int) -> int:
    """The highest silhouette, and of equals the smallest. A size of 1 wins over mere noise."""
    if sizes[0].sets == "1" and not any(beats_noise(own, rows) for own in sizes):
        return 0
    return int(
        np.argmax([round(-1 if own.silhouette is None else own.silhouette, 9) for own in sizes])
    )
