"""Each size's silhouette and other indices, and the choice among the sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedkr.core import validity
from fedkr.core.em.cluster_model import ClusterModel, Sums, quotients
from fedkr.core.model import Array
from fedkr.core.search.devices import place
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import format_sets
from fedkr.queries.models import Ask
from fedkr.queries.validity import CellSums, Separation
from fedkr.randomness import stream
from fedkr.storage.findings import Size

_NOISE_ROWS, _NOISE_VALUES = 2000, 2**19


@dataclass(frozen=True)
class Cells:
    """A model's clusters, from the total of `CellSums`."""

    candidate: ClusterModel
    total: Sums

    @property
    def rows(self) -> Array:
        return self.total["rows"]

    @cached_property
    def values(self) -> Array:
        """Each cluster's in each column, as if no floor had kept any out."""
        known = self.total["known"]
        return known * quotients(self.rows, self.total["counted"])[:, None]

    @cached_property
    def shifts(self) -> Array:
        """From each centroid to its rows' mean."""
        return quotients(self.total["sums"], self.total["known"])

    @cached_property
    def means(self) -> Array:
        return self.candidate.model.centroids() + self.shifts

    @property
    def within(self) -> float:
        """The inertia about those means."""
        return max(0.0, float(self.total["inertia"] - (self.values * self.shifts**2).sum()))

    @property
    def variances(self) -> Array:
        """Each cluster's, averaged over its columns. One that is hidden gets the usual."""
        known = self.total["known"]
        within = np.maximum(self.total["line_loss"] - (known * self.shifts**2).sum(axis=1), 0)
        usual = within.sum() / max(known.sum(), 1)
        return np.where(known.any(axis=1), quotients(within, known.sum(axis=1)), usual)

    @property
    def columns(self) -> tuple[Array, Array]:
        """The mean and the variance of each feature over all the rows."""
        known = self.total["known"]
        mean = quotients((known * self.means).sum(axis=0), known.sum(axis=0))
        between = (known * ((self.means - mean) ** 2 - self.shifts**2)).sum(axis=0)
        return mean, np.maximum(quotients(self.total["squares"] + between, known.sum(axis=0)), 0)

    @property
    def bic(self) -> float:
        return self.candidate.bic(self.total | {"known": self.values})


def criterion_for(candidate: ClusterModel) -> str:
    """The measure that chooses among the sizes of such a model."""
    return "silhouette" if candidate.bare.has_round_clusters else "bic"


def cells_of(ask: Ask, candidates: Sequence[ClusterModel]) -> list[Cells]:
    return list(map(Cells, candidates, CellSums.asked(ask, candidates)))


def measured(ask: Ask, each: Sequence[Cells], seed: int) -> list[Size]:
    """The sizes with their inertia and indices."""
    given = [{"means": own.means, "variances": own.variances, "rows": own.rows} for own in each]
    totals, sizes = Separation.asked(ask, [own.candidate for own in each], given), []
    for cells, total in zip(each, totals, strict=True):
        size = Size(format_sets(cells.candidate.model.sizes))
        size.inertia, size.bic, used = float(cells.total["inertia"]), cells.bic, cells.rows > 0
        if 1 < used.sum() < cells.rows.sum():
            means, radii = cells.means[used], quotients(total["radii"], total["counted"])[used]
            about = means, cells.values[used], cells.rows[used], cells.within
            size.silhouette = float(total["silhouettes"] / cells.rows.sum())
            size.calinski_harabasz = float(validity.calinski_harabasz(*about))
            size.davies_bouldin = validity.davies_bouldin(means, radii)
            if cells.candidate.bare.has_round_clusters:
                size.noise_silhouette = noise_silhouette(cells, seed)
        sizes.append(size)
    return sizes


def noise_silhouette(cells: Cells, seed: int) -> float:
    """What the same sets reach on made-up rows that have these columns, but no clusters.

    The columns are independent, and the numbers normal or uniform, whichever scores higher.
    """
    (means, variances), model, origins = (
        cells.columns,
        cells.candidate.model,
        cells.candidate.origins,
    )
    count = int(min(cells.rows.sum(), _NOISE_ROWS, max(200, _NOISE_VALUES // model.features)))
    shape, rng, found = (
        (max(count, 2 * model.cells), model.features),
        stream(seed, "no clusters"),
        [],
    )
    for unit in (rng.normal(size=shape), rng.uniform(-math.sqrt(3), math.sqrt(3), shape)):
        x = means + unit * np.sqrt(variances)
        for column in np.unique(origins[origins >= 0]):
            ends = np.cumsum(means[origins == column])
            drawn = np.searchsorted(ends, rng.random(len(x)))
            x[:, origins == column] = drawn[:, None] == np.arange(len(ends))
        fit = fit_model(place(x), model.sizes, model.aggregator, rng, n_init=2, moves=False)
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


def finds_clusters(size: Size, rows: int) -> bool:
    """Whether its silhouette is clearly above that of noise, where that is known."""
    if size.silhouette is None or (noise := size.noise_silhouette) is None:
        return size.silhouette is not None
    return size.silhouette > noise + 0.1 * min(noise, 1 - noise) + 0.5 / math.sqrt(
        min(rows, _NOISE_ROWS)
    )


def chosen_among(sizes: Sequence[Size], rows: int) -> int:
    """The highest silhouette, and of equals the smallest. A size of 1 wins over mere noise."""
    if sizes[0].sets == "1" and not any(finds_clusters(own, rows) for own in sizes):
        return 0
    return int(
        np.argmax([round(-1 if own.silhouette is None else own.silhouette, 9) for own in sizes])
    )
