"""The study of a run under --epsilon: what the start has paid for, and a noisy profile."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedkr.core.model import Model
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.stages import report_stage
from fedkr.storage.study_results import Study
from fedkr.study import noisy_profile
from strategies.aggregation.noisy import NoisyAggregator
from strategies.flower_adapter import ClusteringStrategy

_NO_CHECKS = (
    "The checks on the sites, the clusters' spread and the quartiles: --epsilon has no budget "
    "for them."
)


def plan_profile(strategy: ClusteringStrategy[Any], noisy: NoisyAggregator) -> None:
    """Before anything is spent: keep a part of the budget back, if there is to be a profile."""
    settings, sites = strategy.settings, strategy.federation.sites
    fewest = min(np.prod(own) for own in settings.size_range)
    wanted = fewest <= settings.max_profiled_cells and (not settings.auto_sets or settings.describe)
    agreed = not any(site.hello.declines_profile for site in sites)
    if wanted and agreed and _variables(strategy, noisy)[0]:
        noisy.reserve_for_profile()


def fill_in_study(study: Study, strategy: ClusteringStrategy[Any], noisy: NoisyAggregator) -> None:
    settings, tried = strategy.settings, strategy.state.tried_sets
    if tried and tried.silhouettes is not None:
        found = dict(zip(tried.sets.tolist(), tried.silhouettes.tolist(), strict=True))
        for size in (own for own in study.sizes if own.sets != "1"):
            size.silhouette = found[size.sets]
        study.silhouette_error = tried.silhouette_error
    study.notes += [noisy.state.persons.describe()] if settings.person else []
    study.left_out = [*_profile(study, strategy, noisy), _NO_CHECKS]
    study.left_out += _asked_in_vain(settings.stability, len(study.sizes))
    if settings.fits_several_models or settings.describe or settings.profile == "on":
        note(f"Left out under --epsilon. {' '.join(study.left_out)}")


def _variables(
    strategy: ClusteringStrategy[Any], noisy: NoisyAggregator
) -> tuple[list[noisy_profile.BoundedColumn], list[str]]:
    return noisy_profile.bounded_columns(
        strategy.settings, strategy.federation.schema, noisy.bounds
    )


def _profile(
    study: Study, strategy: ClusteringStrategy[Any], noisy: NoisyAggregator
) -> Iterator[str]:
    """Yields what it leaves out. The totals are kept, so that a resume need not pay again."""
    (variables, lacking), kept, model = (
        _variables(strategy, noisy),
        noisy.state.profile,
        strategy.model,
    )
    saved = strategy.saved_model()
    fits = (
        model.cells <= strategy.settings.max_profiled_cells
        and saved
        and "assignment" not in saved.details
    )
    if noisy.state.reserved and fits:
        report_stage("profile")
        sending = noisy.encode_model(Model.from_sets([model.centroids()]))
        part = noisy.reserved_total(noisy_profile.make_query(variables), sending)
        kept |= part.values | {f"noise in {n}": np.array(own) for n, own in part.noise.items()}
    if not kept:
        yield "The profile. It needs declared columns, the sites' consent, and few clusters."
        return
    found = {
        n: NoisyTotal(v, float(kept[f"noise in {n}"])) for n, v in kept.items() if " " not in n
    }
    size, rows = study.result_for(), noisy_profile.estimate_row_counts(variables, kept["counts"])
    lines = noisy_profile.profile_records(variables, found)
    size.profile = [noisy_profile.hide_small_counts(own, study.min_published) for own in lines]
    size.rows = [
        None if 0 < own < study.min_published else own for own in map(round, rows.tolist())
    ]
    if lacking:
        yield f"The profile of {format_list(list(map(repr, lacking)))}, which --bounds lacks."


def _asked_in_vain(resamples: int, sizes: int) -> Iterator[str]:
    if resamples:
        yield "Stability: each refit would take a share of the budget, and measure only the noise."
    if sizes > 1:
        yield (
            "Calinski-Harabasz, Davies-Bouldin, the comparison with noise, and the other sizes' "
            "profiles. The sizes are fitted to one noisy summary, and only the chosen one gets the "
            "rounds. A size of 1 is never chosen."
        )
