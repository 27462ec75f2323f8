"""Decide whether a model gains by site effects, and whether its clusters are just the sites."""

import numpy as np

from fedkr.core.em.model_search import ModelSearch
from fedkr.core.em.scored_model import ScoredModel, Trial
from fedkr.core.em.site_effects import WithSiteEffects, has_offsets
from fedkr.core.model import Array
from fedkr.errors import format_list
from fedkr.notes import note

# Two fits are nearly tied if they differ by no more than this deviance a row.
_NEAR_TIE_PER_ROW = 0.3
# Beyond that, offsets must gain a deviance for each value: about a tenth of the inertia, or 2% if
# the clusters would otherwise be whole sites.
_CLEAR_GAIN_PER_VALUE = 0.1
_SLIGHT_GAIN_PER_VALUE = 0.02
# A cluster is whole sites if under this share of its rows are at sites that hold other clusters.
_MAX_MIXED_SHARE = 0.05


def choose_site_effects(
    search: ModelSearch,
    plain: list[ScoredModel],
    centred: list[ScoredModel],
    insist_on_offsets: bool = False,
) -> list[ScoredModel]:
    """Choose for each size between its `plain` fit, which has no offsets, and two with offsets.

    One of those goes on from the plain fit, and the other is the fit from `centred` sites. Sizes
    must be compared alike, so all get offsets if one gains clearly, or if the caller insists.
    """
    trials = [Trial(WithSiteEffects(fit.cluster_model.without_site_effects)) for fit in plain]
    from_plain = search.run_em(trials, to_convergence=True)
    rivals_by_size = [list(pair) for pair in zip(from_plain, centred, strict=True)]

    winners_by_size = [
        _clearly_better(search, fit, rivals)
        for fit, rivals in zip(plain, rivals_by_size, strict=True)
    ]
    if not (insist_on_offsets or any(winners_by_size)):
        return plain

    chosen = [
        _prefer_smaller_offsets(search, winners or rivals)
        for winners, rivals in zip(winners_by_size, rivals_by_size, strict=True)
    ]
    _warn_if_centring_removed_clusters(chosen, plain, centred)
    return chosen


def whole_site_clusters(scored: ScoredModel) -> Array:
    """Return the indices of the protocentroids whose sites hold hardly any other rows."""
    sizes = scored.cluster_model.model.sizes
    is_unmixed = scored.total["mixed"] < _MAX_MIXED_SHARE * scored.total["rows"]
    # The only protocentroid of a set has all the rows, which says nothing about the sites.
    has_siblings = np.repeat(sizes, sizes) > 1
    return np.flatnonzero(is_unmixed & has_siblings)


def warn_about_site_effects(scored: ScoredModel) -> None:
    """Tell the user what became of --site-effects."""
    if not has_offsets(scored.cluster_model):
        note("Offsets would gain too little, so the model has no site effects.")

    whole_sites = whole_site_clusters(scored)
    if len(whole_sites):
        noun = "cluster" if len(scored.cluster_model.model.sizes) == 1 else "protocentroid"
        listed = format_list([str(index) for index in whole_sites])
        note(
            f"Site and cluster can't be told apart for {noun} {listed}: the "
            "sites that hold it have hardly any other rows. It may be a site effect, or real."
        )


def _clearly_better(
    search: ModelSearch, plain: ScoredModel, rivals: list[ScoredModel]
) -> list[ScoredModel]:
    """Return those of the `rivals`, which have offsets, that clearly beat the `plain` fit."""
    cluster_sizes = plain.total["rows"]
    clusters_are_sites = cluster_sizes[whole_site_clusters(plain)].sum() > cluster_sizes.sum() / 2
    # Where sites differ only in their clusters, offsets still gain a little on each value.
    gain_per_value = _SLIGHT_GAIN_PER_VALUE if clusters_are_sites else _CLEAR_GAIN_PER_VALUE
    min_gain = _NEAR_TIE_PER_ROW + search.n_values / search.n_rows * gain_per_value

    to_beat = search.mean_deviance(plain) - min_gain
    return [rival for rival in rivals if search.mean_deviance(rival) < to_beat]


def _prefer_smaller_offsets(search: ModelSearch, rivals: list[ScoredModel]) -> ScoredModel:
    """Return the fit with the smaller offsets, unless the other fits clearly better."""
    smallest, *others = sorted(rivals, key=lambda rival: float(rival.total["offset"]))
    slight_gain = _SLIGHT_GAIN_PER_VALUE * search.n_values / search.n_rows
    to_beat = search.mean_deviance(smallest) - _NEAR_TIE_PER_ROW - slight_gain
    for rival in others:
        if search.mean_deviance(rival) < to_beat:
            return rival
    return smallest


def _warn_if_centring_removed_clusters(
    chosen: list[ScoredModel], plain: list[ScoredModel], centred: list[ScoredModel]
) -> None:
    """Tell the user, once, if a fit from centred sites has done away with whole-site clusters."""
    for best, plain_fit, centred_fit in zip(chosen, plain, centred, strict=True):
        if best is not centred_fit:
            continue
        if len(whole_site_clusters(plain_fit)) and not len(whole_site_clusters(best)):
            note(
                "Without offsets, some clusters would be whole sites. If those sites truly hold "
                "groups of their own, --site-effects has removed them."
            )
            return
