"""First models from totals: for rows with gaps, sites with offsets, or several sizes at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedkr.core.bic import BLIND_TO_LEVELS
from fedkr.core.em.candidate import Candidate
from fedkr.core.em.known_means import KnownMeans, k_means_of
from fedkr.core.em.search import Search, Tried
from fedkr.core.model import Array, Model
from fedkr.errors import listing, note

_PATIENCE, _MOST_CLUSTERS = 4, 24
_NEAR_TIE, _SLIGHT, _CLEAR = 0.3, 0.02, 0.1  # of deviance: for a row, and for a value
_FEW_MIXED = 0.05


class Columns(NamedTuple):
    """What is known of the scaled features before any model."""

    origins: Array  # as in `Candidate`
    means: Array
    variances: Array
    counts: Array  # of the known values


def first_models(
    search: Search,
    columns: Columns,
    usual: Callable[[bool], list[Model]],
    has_offsets: bool,
    insists: bool = False,
) -> list[Tried]:
    """`usual` fits each size to rows whose gaps hold the mean: as they are, or centred by site.

    Sizes must be compared alike, so all get offsets if one gains by them, or the caller `insists`.
    """
    plain = _from(search, columns, [k_means_of(own, columns.origins) for own in usual(False)])
    if not (has_offsets and (numeric := columns.origins < 0).any()):
        return plain
    shifted = []
    for model, own in zip(usual(True), plain, strict=True):
        vectors = model.vectors.copy()
        vectors[model.span(0)] += _middle(own) * numeric
        shifted.append(KnownMeans(model.replace(vectors), columns.origins, offsets=True))
    centred = search.improved(_from(search, columns, shifted), 1)
    pairs = list(zip(plain, centred, strict=True))
    found = [with_offsets_or_not(search, *pair, insists) for pair in pairs]
    if not any(own.candidate.offsets for own in found):
        return found
    return [
        own if own.candidate.offsets else with_offsets_or_not(search, *pair, insists=True)
        for own, pair in zip(found, pairs, strict=True)
    ]


def by_bic(search: Search, first: Candidate, has_offsets: bool) -> list[Tried]:
    """Each number of clusters that was tried, the best first. `first` has one cluster."""
    if isinstance(first, KnownMeans) and not first.numeric.all():
        note(BLIND_TO_LEVELS)
    most = min(_MOST_CLUSTERS, search.rows // 2)
    plain = search.sizes(first, most)
    if not (has_offsets and first.numeric.any()):
        return plain
    centred = search.sizes(replace(first, offsets=True), most)
    # Without offsets, more clusters can stand in for them, so like is compared with like.
    cells = centred[0].candidate.model.cells
    alike = [own for own in plain if own.candidate.model.cells == cells > 1]
    rival = alike[0] if alike else plain[0]
    best = with_offsets_or_not(search, rival, centred[0])
    if best is rival:
        return plain
    return [best, *centred[1:]]


def restarts(search: Search, first: Tried, count: int) -> list[Candidate]:
    """Candidates that begin near the mean, from where the rows pull them apart."""
    found, model = [], first.candidate.model
    for _ in range(count):
        noise = 0.1 * search.rng.normal(size=model.vectors.shape)
        if model.multiplies:  # whose first set has the data's units, and the others none
            vectors = 1 + noise
            vectors[model.span(0)] = model.centroids().std(axis=0) * noise[model.span(0)]
        else:
            vectors = model.vectors.std(axis=0) * noise
        vectors[model.span(0)] += _middle(first)
        found.append(replace(first.candidate, model=model.replace(vectors)))
    return found


def _middle(tried: Tried) -> Array:
    """The rows' mean, by the model. Unlike the columns' own, no wild row has moved it."""
    model, shares = tried.candidate.model, tried.total["rows"] / (tried.rows or 1)
    if not model.multiplies:
        return shares @ model.vectors
    return np.prod([shares[model.span(at)] @ own for at, own in enumerate(model.sets)], axis=0)


def _from(search: Search, columns: Columns, firsts: Sequence[Candidate]) -> list[Tried]:
    """The usual start is not trusted with many gaps, whose filled-in means pull a site's rows
    together. Nor is it among several sizes, where a poor minimum would decide the choice.
    """
    found = search.settle(firsts, fine=True)
    trusted = len(firsts) == 1 and columns.counts.min() > 0.95 * search.rows
    if trusted or search.width == 1:
        return found
    groups = [[own.candidate, *restarts(search, own, search.width - 1)] for own in found]
    return search.improved(search.best_of(groups), _PATIENCE)


def with_offsets_or_not(
    search: Search, plain: Tried, centred: Tried, insists: bool = False
) -> Tried:
    """No offsets, unless they gain clearly. Else those from that fit, or from `centred` sites."""
    deviance = search.misfit
    shifted = search.settle([replace(plain.candidate, offsets=True)], fine=True)[0]
    # Where sites only differ in their clusters, offsets still gain a little on each value.
    are_sites = plain.total["rows"][lone_clusters(plain)].sum() > plain.total["rows"].sum() / 2
    values = search.values / search.rows
    needed = deviance(plain) - _NEAR_TIE - values * (_SLIGHT if are_sites else _CLEAR)
    gaining = [own for own in (shifted, centred) if insists or deviance(own) < needed]
    if not gaining:
        return plain
    smaller, *larger = sorted(gaining, key=lambda own: float(own.total["offset"]))
    tie = _NEAR_TIE + _SLIGHT * values
    best = next((own for own in larger if deviance(own) < deviance(smaller) - tie), smaller)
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


def remark_on_sites(tried: Tried) -> None:
    if not tried.candidate.offsets:
        note("Offsets would gain too little, so the model has no site effects.")
    if len(lone := lone_clusters(tried)):
        kind = "cluster" if len(tried.candidate.model.sizes) == 1 else "protocentroid"
        note(
            f"Site and cluster can't be told apart for {kind} {listing(list(map(str, lone)))}: the "
            "sites that hold it have hardly any other rows. It may be a site effect, or real."
        )
