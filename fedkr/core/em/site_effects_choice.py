"""Deciding whether a model gains by site effects, and whether its clusters are just the sites."""

import numpy as np

from fedkr.core.em.model_search import ModelSearch
from fedkr.core.em.scored_model import ScoredModel, Trial
from fedkr.core.em.site_effects import WithSiteEffects, has_offsets
from fedkr.core.model import Array
from fedkr.errors import format_list
from fedkr.notes import note

_NEAR_TIE, _SLIGHT, _CLEAR = 0.3, 0.02, 0.1  # of deviance: for a row, and for a value
_FEW_MIXED = 0.05


def choose_site_effects(
    search: ModelSearch, plain: list[ScoredModel], centred: list[ScoredModel], insists: bool = False
) -> list[ScoredModel]:
    """For each size: the `plain` fit, or one with offsets, from that or from `centred` sites.

    Sizes must be compared alike, so all get offsets if one gains clearly, or the caller `insists`.
    """
    trials = [Trial(WithSiteEffects(own.cluster_model.without_site_effects)) for own in plain]
    shifted = search.run_em(trials, fine=True)
    rivals = [list(pair) for pair in zip(shifted, centred, strict=True)]
    gaining = [_gaining(search, *pair) for pair in zip(plain, rivals, strict=True)]
    if not (insists or any(gaining)):
        return plain
    chosen = [_modest(search, own or all_) for own, all_ in zip(gaining, rivals, strict=True)]
    for best, without, from_centred in zip(chosen, plain, centred, strict=True):
        if (
            best is from_centred
            and len(whole_site_clusters(without))
            and not len(whole_site_clusters(best))
        ):
            note(
                "Without offsets, some clusters would be whole sites. If those sites truly hold "
                "groups of their own, --site-effects has removed them."
            )
            break
    return chosen


def _gaining(
    search: ModelSearch, plain: ScoredModel, rivals: list[ScoredModel]
) -> list[ScoredModel]:
    # Where sites only differ in their clusters, offsets still gain a little on each value.
    rows = plain.total["rows"]
    are_sites = rows[whole_site_clusters(plain)].sum() > rows.sum() / 2
    gain = _NEAR_TIE + search.n_values / search.n_rows * (_SLIGHT if are_sites else _CLEAR)
    return [
        rival
        for rival in rivals
        if search.mean_deviance(rival) < search.mean_deviance(plain) - gain
    ]


def _modest(search: ModelSearch, rivals: list[ScoredModel]) -> ScoredModel:
    """The one with the smaller offsets, unless the other fits clearly better."""
    smaller, *larger = sorted(rivals, key=lambda rival: float(rival.total["offset"]))
    needed = search.mean_deviance(smaller) - _NEAR_TIE - _SLIGHT * search.n_values / search.n_rows
    return next((rival for rival in larger if search.mean_deviance(rival) < needed), smaller)


def whole_site_clusters(scored: ScoredModel) -> Array:
    """The protocentroids whose rows are at sites that have hardly any others."""
    sizes = scored.cluster_model.model.sizes
    lone = scored.total["mixed"] < _FEW_MIXED * scored.total["rows"]
    return np.flatnonzero(lone & (np.repeat(sizes, sizes) > 1))


def warn_about_site_effects(scored: ScoredModel) -> None:
    """Tell the user what became of --site-effects."""
    if not has_offsets(scored.cluster_model):
        note("Offsets would gain too little, so the model has no site effects.")
    lone = whole_site_clusters(scored)
    if len(lone):
        kind = "cluster" if len(scored.cluster_model.model.sizes) == 1 else "protocentroid"
        note(
            f"Site and cluster can't be told apart for {kind} {format_list(list(map(str, lone)))}: the "
            "sites that hold it have hardly any other rows. It may be a site effect, or real."
        )
