"""The first k-means model for rows with gaps, or at sites with offsets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.search import Search, Tried
from fedkr.core.model import Array, Model
from fedkr.errors import listing, note

_CHEAP_VALUES, _WIDEST = 2**14, 12
_PATIENCE, _MOST_CLUSTERS = 3, 24
_NEAR_TIE, _FEW_MIXED = 0.02, 0.05


class Columns(NamedTuple):
    """What is known of the scaled features before any model."""

    origins: Array  # as in `Candidate`
    means: Array
    variances: Array
    counts: Array  # of the known values


def search_width(values: int) -> int:
    """How many candidates go side by side, if each has so many values in its sums."""
    return int(np.clip(_CHEAP_VALUES // values, 1, _WIDEST))


def first_model(
    search: Search, columns: Columns, usual: Callable[[bool], Model], has_offsets: bool
) -> Tried:
    """`usual` fits rows whose gaps hold the mean: as they are, or centred at each site."""
    plain = _from(search, columns, usual(False))
    if not has_offsets:
        return plain
    centred = usual(True)
    vectors = centred.vectors.copy()
    vectors[centred.span(0)] += columns.means * (columns.origins < 0)
    return _chosen(plain, _from(search, columns, centred.replace(vectors)))


def by_bic(search: Search, columns: Columns) -> list[Tried]:
    """Each number of clusters that was tried, the best first."""
    first = KnownMeans(Model.of([columns.means[None]]), columns.origins)
    return search.sizes(first, min(_MOST_CLUSTERS, search.rows // 2))


def restarts(search: Search, columns: Columns, model: Model) -> list[KnownMeans]:
    """That model, and others that begin near the mean, from where the rows pull them apart."""
    models = [model]
    for _ in range(search.width - 1):
        vectors = 0.1 * np.sqrt(columns.variances) * search.rng.normal(size=model.vectors.shape)
        vectors[model.span(0)] += columns.means
        models.append(model.replace(vectors))
    return [KnownMeans(own, columns.origins) for own in models]


def _from(search: Search, columns: Columns, model: Model) -> Tried:
    """Filled-in means pull a site's rows together, so with many gaps that start is not trusted."""
    if columns.counts.min() > 0.95 * search.rows or search.width == 1:
        return search.settle([KnownMeans(model, columns.origins)], fine=True)[0]
    return search.improved(search.best_of(restarts(search, columns, model)), _PATIENCE)


def _chosen(plain: Tried, centred: Tried) -> Tried:
    """The lower inertia wins, and a near tie goes to the smaller offsets."""
    first, second = sorted((plain, centred), key=lambda own: float(own.total["offset"]))
    margin, model = _NEAR_TIE, plain.candidate.model
    if len(lone_clusters(plain)) and model.cells > 1:
        # Centred sites can always be cut up. That gains so much if they hold nothing but noise.
        by_noise = max(1 - model.cells ** (-2 / model.features), 2 * model.cells / plain.rows)
        first, second, margin = plain, centred, max(margin, min(by_noise, 0.7))
    best = second if second.total["loss"] < (1 - margin) * first.total["loss"] else first
    if best is centred and len(lone_clusters(plain)) and not len(lone_clusters(centred)):
        note(
            "Without offsets, some clusters would be whole sites. If those sites truly hold "
            "groups of their own, --site-effects has removed them."
        )
    return best


def lone_clusters(tried: Tried) -> Array:
    """The protocentroids whose rows are at sites that have hardly any others."""
    rows, sizes = tried.total["rows"], tried.candidate.model.sizes
    return np.flatnonzero(
        (tried.total["mixed"] < _FEW_MIXED * rows) & (np.repeat(sizes, sizes) > 1)
    )


def remark_on_confounding(tried: Tried) -> None:
    if len(lone := lone_clusters(tried)):
        kind = "cluster" if len(tried.candidate.model.sizes) == 1 else "protocentroid"
        note(
            f"Site and cluster can't be told apart for {kind} {listing(list(map(str, lone)))}: the "
            "sites that hold it have hardly any other rows. It may be a site effect, or real."
        )
