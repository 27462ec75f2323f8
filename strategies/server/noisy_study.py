"""Make the study of a run under --epsilon: what the start has paid for, and a noisy profile."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedkr.core.model import Array, Model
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

# The state keeps the standard deviation of a field's noise under this and the field's name.
_NOISE_PREFIX = "noise in "


def plan_profile(strategy: ClusteringStrategy[Any], site_aggregator: NoisyAggregator) -> None:
    """Keep a part of the budget back if there is to be a profile, before anything is spent."""
    settings = strategy.settings
    min_cells = min(np.prod(sizes) for sizes in settings.size_range)
    has_few_cells = min_cells <= settings.max_profiled_cells
    is_wanted = not settings.auto_sets or settings.describe
    all_agree = not any(site.hello.declines_profile for site in strategy.federation.sites)
    if has_few_cells and is_wanted and all_agree:
        columns, _ = _bounded_columns(strategy, site_aggregator)
        if columns:
            site_aggregator.reserve_for_profile()


def fill_in_study(
    study: Study, strategy: ClusteringStrategy[Any], site_aggregator: NoisyAggregator
) -> None:
    """Add the start's silhouettes and the noisy profile to a study, and say what is left out."""
    settings = strategy.settings
    tried = strategy.state.tried_sets
    if tried and tried.silhouettes is not None:
        silhouettes = dict(zip(tried.sets.tolist(), tried.silhouettes.tolist(), strict=True))
        for size in study.sizes:
            if size.sets != "1":
                size.silhouette = silhouettes[size.sets]
        study.silhouette_error = tried.silhouette_error
    if settings.person:
        study.notes.append(site_aggregator.state.persons.describe())

    left_out_of_profile = list(_add_profile(study, strategy, site_aggregator))
    study.left_out = [*left_out_of_profile, _NO_CHECKS]
    study.left_out += _asked_for_in_vain(settings.stability, len(study.sizes))
    if settings.fits_several_models or settings.describe or settings.profile == "on":
        note(f"Left out under --epsilon. {' '.join(study.left_out)}")


def _bounded_columns(
    strategy: ClusteringStrategy[Any], site_aggregator: NoisyAggregator
) -> tuple[list[noisy_profile.BoundedColumn], list[str]]:
    """Return the columns that a profile can have, and the names of those that --bounds lacks."""
    return noisy_profile.bounded_columns(
        strategy.settings, strategy.federation.schema, site_aggregator.bounds
    )


def _add_profile(
    study: Study, strategy: ClusteringStrategy[Any], site_aggregator: NoisyAggregator
) -> Iterator[str]:
    """Add the noisy profile to a study, and yield what it leaves out."""
    columns, undeclared = _bounded_columns(strategy, site_aggregator)
    model = strategy.model
    saved = strategy.saved_model()
    has_few_cells = model.cells <= strategy.settings.max_profiled_cells
    assigns_by_distance = saved is not None and "assignment" not in saved.details
    if site_aggregator.state.reserved and has_few_cells and assigns_by_distance:
        _release_profile(site_aggregator, model, columns)

    stored = site_aggregator.state.profile
    if not stored:
        yield "The profile. It needs declared columns, the sites' consent, and few clusters."
        return

    totals = _noisy_totals(stored)
    chosen = study.result_for()
    row_counts = noisy_profile.estimate_row_counts(columns, stored["counts"])
    records = noisy_profile.profile_records(columns, totals)
    min_published = study.min_published
    chosen.profile = [noisy_profile.hide_small_counts(record, min_published) for record in records]
    whole_counts = [round(count) for count in row_counts.tolist()]
    chosen.rows = [None if 0 < count < min_published else count for count in whole_counts]
    if undeclared:
        quoted = [repr(name) for name in undeclared]
        yield f"The profile of {format_list(quoted)}, which --bounds lacks."


def _release_profile(
    site_aggregator: NoisyAggregator, model: Model, columns: list[noisy_profile.BoundedColumn]
) -> None:
    """Pay for the profile's totals, and keep them in the state, so a resume need not pay again."""
    report_stage("profile")
    outgoing = site_aggregator.encode_model(Model.from_sets([model.centroids()]))
    result = site_aggregator.reserved_total(noisy_profile.make_query(columns), outgoing)

    stored = site_aggregator.state.profile
    stored.update(result.values)
    for name, noise_sd in result.noise.items():
        stored[_NOISE_PREFIX + name] = np.array(noise_sd)


def _noisy_totals(stored: dict[str, Array]) -> dict[str, NoisyTotal]:
    """Pair each of the stored totals with its noise."""
    field_names = [name for name in stored if " " not in name]
    return {
        name: NoisyTotal(stored[name], float(stored[_NOISE_PREFIX + name])) for name in field_names
    }


def _asked_for_in_vain(n_resamples: int, n_sizes: int) -> Iterator[str]:
    """Yield what --stability and a range of sizes would have given without noise."""
    if n_resamples:
        yield "Stability: each refit would take a share of the budget, and measure only the noise."
    if n_sizes > 1:
        yield (
            "Calinski-Harabasz, Davies-Bouldin, the comparison with noise, and the other sizes' "
            "profiles. The sizes are fitted to one noisy summary, and only the chosen one gets the "
            "rounds. A size of 1 is never chosen."
        )
