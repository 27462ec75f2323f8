"""Fitting k-means on one machine to rows with gaps, or to sites with offsets."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedkr.core.em import k_means
from fedkr.core.em.candidate import Candidate, Sums
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.sample import Sample
from fedkr.core.em.search import Search, Tried
from fedkr.core.lloyd import Fit
from fedkr.core.model import Array, Model
from fedkr.core.scaling import moments

_SEARCHED_ROWS = 5000  # about so many; the best start is then finished on all


def fit_known(
    x: Array,
    weights: Array | None,
    sites: Array | None,
    origins: Array,
    usual: Callable[[Array], Model] | None,
    vectors: int,
    rng: np.random.Generator,
    searches: bool = True,
    insists: bool = False,
) -> tuple[Fit, list[Tried]]:
    """`usual` fits complete rows, for a start. Without it, the BIC chooses one set's size.

    `x` is scaled, and `sites` has each row's site if they have offsets. The fit comes with all
    that was tried, itself first.
    """
    groups = [np.arange(len(x))] if sites is None else rows_by_site(sites)
    samples = [
        Sample(x[own], sites is not None, 1, None if weights is None else weights[own])
        for own in groups
    ]
    counts, means, squares = moments(x)
    columns = k_means.Columns(origins, means, squares / np.maximum(counts, 1), counts)
    width = k_means.search_width(2 * vectors * x.shape[1]) if searches else 1

    def start(centred: bool) -> list[Model]:
        assert usual is not None
        filled = np.where(np.isnan(x), means, x)
        for own, sample in zip(groups, samples, strict=True) if centred else ():
            filled[own] = sample.centred(origins < 0)
        return [usual(filled)]

    whole = _search(samples, width, rng)
    if usual is None:
        tried = k_means.by_bic(
            whole, KnownMeans(Model.of([means[None]]), origins), sites is not None
        )
    else:
        few = _search([_thinned(own, _SEARCHED_ROWS / len(x), rng) for own in samples], width, rng)
        found = k_means.first_models(
            few,
            columns._replace(counts=counts * few.rows / len(x)),
            start,
            sites is not None,
            insists,
        )
        tried = whole.finished(found)
    if len(groups) > 1:
        k_means.remark_on_sites(tried[0])
    best = tried[0].candidate
    codes = np.empty((len(best.model.sizes), len(x)), np.int32)
    for own, sample in zip(groups, samples, strict=True):
        codes[:, own] = sample.placed(best)[1].codes
    return Fit(best.model, codes, float(tried[0].total["loss"]), whole.trips), tried


def rows_by_site(sites: Array) -> list[Array]:
    """The numbers of each site's rows."""
    index = np.unique(sites, return_inverse=True)[1]
    return np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])


def _search(samples: list[Sample], width: int, rng: np.random.Generator) -> Search:
    def ask(candidates: Sequence[Candidate]) -> list[Sums]:
        each = ([sample.sums(own) for sample in samples] for own in candidates)
        return [
            {name: np.sum([part[name] for part in own], axis=0) for name in own[0]} for own in each
        ]

    values = sum(int(np.count_nonzero(~np.isnan(own.x))) for own in samples)
    return Search(ask, width, sum(len(own.x) for own in samples), values, rng)


def _thinned(sample: Sample, share: float, rng: np.random.Generator) -> Sample:
    if share >= 1:
        return sample
    kept = np.sort(rng.permutation(len(sample.x))[: max(50, int(share * len(sample.x)))])
    return replace(
        sample, x=sample.x[kept], weights=None if sample.weights is None else sample.weights[kept]
    )
