"""Make the study that follows a run's last round. Its traffic counts as scoring."""

from dataclasses import replace
from typing import Any

import numpy as np

from fedkr.core.metrics import METRICS
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.broadcast import codec_of_round
from fedkr.protocol.named_arrays import Arrays, write_arrays
from fedkr.queries.base import Total
from fedkr.queries.request import Request
from fedkr.storage.model_file import SavedModel
from fedkr.storage.study_results import Study
from fedkr.study import verdicts
from fedkr.study.rounding import format_published_count
from fedkr.study.runner import StudyRunner, add_distances_from_init, add_label_scores, empty_study
from fedkr.study.separation import selection_criterion
from strategies.aggregation.base import OutgoingModel
from strategies.aggregation.noisy import NoisyAggregator
from strategies.flower_adapter import ClusteringStrategy
from strategies.server import noisy_study
from strategies.server.checkpoint import RunProgress


class _SiteLeft(Exception):
    """A site has left. A study's trips build on each other, so it starts again with the rest."""


def plan_study(strategy: ClusteringStrategy[Any]) -> None:
    """Under --epsilon, keep some budget back for the study, and forecast the noise of the rest.

    Call this once the sites' columns are known, and before a new run asks anything of their rows.
    """
    site_aggregator = strategy.protection.site_aggregator
    if isinstance(site_aggregator, NoisyAggregator):
        noisy_study.plan_profile(strategy, site_aggregator)
        standardises = strategy.settings.scale == "standard"
        note(site_aggregator.noise_forecast(strategy.sizes, standardises))


def run_study(strategy: ClusteringStrategy[Any], progress: RunProgress) -> Study | None:
    """Study the last model, or return None if the settings ask for no part of a study."""
    settings = strategy.settings
    saved = strategy.saved_model()
    if saved is None or not settings.has_study:
        return None

    site_aggregator = strategy.protection.site_aggregator
    if isinstance(site_aggregator, NoisyAggregator):
        study = _empty_study(strategy, saved)
        noisy_study.fill_in_study(study, strategy, site_aggregator)
    else:
        study = _study_from_totals(strategy, saved)
        _add_last_round(study, strategy, progress)

    if len(study.sizes) > 1:
        study.criterion = selection_criterion(saved.cluster_model())
    if strategy.state.first_vectors is not None:
        first_model = saved.model.replace(strategy.state.first_vectors)
        init_model = replace(strategy.federation.init_model or saved, model=first_model)
        add_distances_from_init(study, init_model, saved.model, settings)

    chosen = study.result_for()
    for message in verdicts.diagnostics(
        study, chosen, may_deny_clusters=settings.fits_several_models
    ):
        note(message)
    return study


def _empty_study(strategy: ClusteringStrategy[Any], saved: SavedModel) -> Study:
    federation = strategy.federation
    study = empty_study(saved, federation.n_rows, len(federation.sites), federation.min_published)
    sees_site_replies = strategy.protection.site_aggregator.sees_site_replies
    return replace(study, server_saw="sites" if sees_site_replies else "totals")


def _study_from_totals(strategy: ClusteringStrategy[Any], saved: SavedModel) -> Study:
    """Ask the sites for a study's exact totals, and begin again whenever one of them leaves."""
    site_aggregator = strategy.protection.site_aggregator
    declining = [site.name for site in strategy.federation.sites if site.hello.declines_profile]
    if declining:
        note(f"There is no profile, since {format_list(declining)} has not agreed to one.")
    all_agree = not declining

    def ask(query: Total, arrays: Arrays) -> FieldValues:
        values = site_aggregator.total(query, _outgoing_for_query(strategy, arrays)).values
        if site_aggregator.contributing_sites() != sites_at_start:
            raise _SiteLeft
        return values

    outliers_left_out = strategy.state.outliers_left_out
    runner = StudyRunner(
        ask, strategy.settings, saved.schema, saved.scaling, all_agree, outliers_left_out
    )
    with site_aggregator.scoring():
        while True:
            sites_at_start = site_aggregator.contributing_sites()
            try:
                return _attempt_study(strategy, saved, runner, all_agree)
            except _SiteLeft:
                continue


def _attempt_study(
    strategy: ClusteringStrategy[Any], saved: SavedModel, runner: StudyRunner, all_agree: bool
) -> Study:
    """Run a study on the present sites. `all_agree` says that none declines a profile."""
    study = _empty_study(strategy, saved)
    if "assignment" in saved.details:
        study.left_out.append(
            "The profile and the checks on the sites: a plug-in assigns the rows."
        )
        return study
    if not all_agree:
        study.left_out.append(
            "The profile and the checks on the sites: a site has not agreed to them."
        )

    models = []
    for sizes in saved.size_range:
        model = saved.select_size(sizes).cluster_model()
        models.append(strategy.prepare_for_refit(model))
    runner.run(study, models)

    if n_lacking := strategy.federation.n_rows - study.rows:
        count = format_published_count(n_lacking, study.min_published)
        study.notes.append(
            f"The study's figures lack {count} rows, of sites that did not answer or that have "
            "fewer rows than --min-cluster-size."
        )
    return study


def _outgoing_for_query(strategy: ClusteringStrategy[Any], arrays: Arrays) -> OutgoingModel:
    """Encode the arrays that go with one of the study's queries.

    If their centres are the last broadcast, that goes as in its round, provided that its codec
    serves outside the rounds too.
    """
    codec = strategy.codec
    model = strategy.model
    serves_outside_rounds = codec is codec_of_round(0, codec)
    if not serves_outside_rounds or not np.array_equal(arrays.get("centres", ()), model.vectors):
        return OutgoingModel(Request(0, arrays=write_arrays(codec, arrays)))

    other_arrays = {name: array for name, array in arrays.items() if name != "centres"}
    packed = write_arrays(codec, other_arrays)
    request = Request(0, strategy.last_broadcast.encoded_in_full, sizes=model.sizes, arrays=packed)
    return OutgoingModel(request, model)


def _add_last_round(study: Study, strategy: ClusteringStrategy[Any], progress: RunProgress) -> None:
    """Add what the run knows already: the inertia, the variance, and the scores against labels."""
    last_record = progress.round_records[-1]
    chosen = study.result_for()
    variance = strategy.federation.variance
    if last_record["rows"] == study.rows:
        if chosen.inertia is None:
            chosen.inertia = last_record["inertia"]
        if variance is not None:
            study.total_inertia = variance * study.rows

    if "ari" in last_record:
        cell_scores = {name: last_record[name] for name in METRICS}
        add_label_scores(study, [cell_scores, *progress.set_scores], strategy.settings.label)
