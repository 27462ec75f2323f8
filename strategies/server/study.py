"""The study that follows a run's last round. Its traffic counts as scoring."""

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
    """A study's trips build on each other, so it starts again with the sites that are left."""


def plan_study(strategy: ClusteringStrategy[Any]) -> None:
    """Once the sites' columns are known, and before a new run asks anything of their rows."""
    if isinstance(noisy := strategy.protection.site_aggregator, NoisyAggregator):
        noisy_study.plan_profile(strategy, noisy)
        note(noisy.noise_forecast(strategy.sizes, strategy.settings.scale == "standard"))


def run_study(strategy: ClusteringStrategy[Any], progress: RunProgress) -> Study | None:
    """None if the settings ask for no part of one."""
    settings, saved = strategy.settings, strategy.saved_model()
    if saved is None or not settings.has_study:
        return None
    if isinstance(noisy := strategy.protection.site_aggregator, NoisyAggregator):
        noisy_study.fill_in_study(study := _blank(strategy, saved), strategy, noisy)
    else:
        study = _asked(strategy, saved)
        _add_last_round(study, strategy, progress)
    if len(study.sizes) > 1:
        study.criterion = selection_criterion(saved.cluster_model())
    if strategy.state.first_vectors is not None:
        first = saved.model.replace(strategy.state.first_vectors)
        earlier = replace(strategy.federation.init_model or saved, model=first)
        add_distances_from_init(study, earlier, saved.model, settings)
    for remark in verdicts.diagnostics(
        study, study.result_for(), judging=settings.fits_several_models
    ):
        note(remark)
    return study


def _blank(strategy: ClusteringStrategy[Any], saved: SavedModel) -> Study:
    federation = strategy.federation
    study = empty_study(saved, federation.rows, len(federation.sites), federation.min_published)
    return replace(
        study,
        server_saw="sites" if strategy.protection.site_aggregator.sees_site_replies else "totals",
    )


def _asked(strategy: ClusteringStrategy[Any], saved: SavedModel) -> Study:
    settings, aggregator = strategy.settings, strategy.protection.site_aggregator
    declining = [site.name for site in strategy.federation.sites if site.hello.declines_profile]
    if declining:
        note(f"There is no profile, since {format_list(declining)} has not agreed to one.")

    def ask(query: Total, arrays: Arrays) -> FieldValues:
        found = aggregator.total(query, _sending(strategy, arrays)).values
        if aggregator.contributing_sites() != heard:
            raise _SiteLeft
        return found

    lacks_outliers = strategy.state.outliers_left_out
    inquiry = StudyRunner(ask, settings, saved.schema, saved.scaling, not declining, lacks_outliers)
    with aggregator.scoring():
        while True:
            study, heard = _blank(strategy, saved), aggregator.contributing_sites()
            if "assignment" in saved.details:
                study.left_out.append(
                    "The profile and the checks on the sites: a plug-in assigns the rows."
                )
                return study
            study.left_out += (
                ["The profile and the checks on the sites: a site has not agreed to them."]
                if declining
                else []
            )
            models = [
                strategy.prepare_for_refit(saved.select_size(own).cluster_model())
                for own in saved.size_range
            ]
            try:
                inquiry.run(study, models)
            except _SiteLeft:
                continue
            if lacking := strategy.federation.rows - study.rows:
                study.notes.append(
                    f"The study's figures lack {format_published_count(lacking, study.min_published)} rows, of "
                    "sites that did not answer or that have fewer rows than --min-cluster-size."
                )
            return study


def _sending(strategy: ClusteringStrategy[Any], arrays: Arrays) -> OutgoingModel:
    """The last broadcast goes as in its round, if that codec serves outside the rounds too."""
    codec, model = strategy.codec, strategy.model
    if codec is not codec_of_round(0, codec) or not np.array_equal(
        arrays.get("centres", ()), model.vectors
    ):
        return OutgoingModel(Request(0, arrays=write_arrays(codec, arrays)))
    others = write_arrays(codec, {name: own for name, own in arrays.items() if name != "centres"})
    return OutgoingModel(
        Request(0, strategy.last_broadcast.encoded_in_full, sizes=model.sizes, arrays=others), model
    )


def _add_last_round(study: Study, strategy: ClusteringStrategy[Any], progress: RunProgress) -> None:
    last, size, variance = (
        progress.round_records[-1],
        study.result_for(),
        strategy.federation.variance,
    )
    if last["rows"] == study.rows:
        size.inertia = last["inertia"] if size.inertia is None else size.inertia
        study.total_inertia = study.total_inertia if variance is None else variance * study.rows
    if "ari" in last:
        scores = [{name: last[name] for name in METRICS}, *progress.set_scores]
        add_label_scores(study, scores, strategy.settings.label)
