"""The study that follows a run's last round. Its traffic counts as scoring."""

from dataclasses import replace
from typing import Any

import numpy as np

from fedkr.core.metrics import METRICS
from fedkr.errors import listing, note
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.broadcast import codec_of_round
from fedkr.queries.base import Total
from fedkr.queries.request import Request
from fedkr.storage.findings import Study
from fedkr.storage.model_file import SavedModel
from fedkr.study import verdicts
from fedkr.study.conduct import Inquiry, add_label_scores, add_moves, blank_study
from fedkr.study.rounding import count_in_words
from fedkr.study.separation import criterion_for
from strategies.aggregation.base import Sending
from strategies.aggregation.noisy import NoisyAggregator
from strategies.base import ClusteringStrategy
from strategies.server import private_study
from strategies.server.checkpoint import Progress


class _SiteLeft(Exception):
    """A study's trips build on each other, so it starts again with the sites that are left."""


def plan_study(strategy: ClusteringStrategy[Any]) -> None:
    """Once the sites' columns are known, and before a new run asks anything of their rows."""
    if isinstance(noisy := strategy.protection.aggregator, NoisyAggregator):
        private_study.plan_profile(strategy, noisy)
        note(noisy.forecast(strategy.sizes, strategy.settings.scale == "standard"))


def study_of(strategy: ClusteringStrategy[Any], progress: Progress) -> Study | None:
    """None if the settings ask for no part of one."""
    settings, saved = strategy.settings, strategy.saved_model()
    if saved is None or not settings.has_study:
        return None
    if isinstance(noisy := strategy.protection.aggregator, NoisyAggregator):
        private_study.fill_in(study := _blank(strategy, saved), strategy, noisy)
    else:
        study = _asked(strategy, saved)
        _add_last_round(study, strategy, progress)
    if len(study.sizes) > 1:
        study.criterion = criterion_for(saved.candidate())
    if strategy.state.first_vectors is not None:
        first = saved.model.replace(strategy.state.first_vectors)
        earlier = replace(strategy.federation.first or saved, model=first)
        add_moves(study, earlier, saved.model, settings)
    for remark in verdicts.doubts(study, study.size(), judging=settings.tries_models):
        note(remark)
    return study


def _blank(strategy: ClusteringStrategy[Any], saved: SavedModel) -> Study:
    federation = strategy.federation
    study = blank_study(saved, federation.rows, len(federation.sites), federation.least_published)
    return replace(
        study, server_saw="sites" if strategy.protection.aggregator.sees_sites else "totals"
    )


def _asked(strategy: ClusteringStrategy[Any], saved: SavedModel) -> Study:
    settings, aggregator = strategy.settings, strategy.protection.aggregator
    declining = [site.name for site in strategy.federation.sites if site.hello.no_profile]
    if declining:
        note(f"There is no profile, since {listing(declining)} has not agreed to one.")

    def ask(query: Total, arrays: Arrays) -> Values:
        found = aggregator.total(query, _sending(strategy, arrays)).values
        if aggregator.heard() != heard:
            raise _SiteLeft
        return found

    lacks_outliers = strategy.state.lacks_outliers
    inquiry = Inquiry(ask, settings, saved.schema, saved.scaling, not declining, lacks_outliers)
    with aggregator.scoring():
        while True:
            study, heard = _blank(strategy, saved), aggregator.heard()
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
            models = [strategy.able_to_step(saved.of_size(own).candidate()) for own in saved.shapes]
            try:
                inquiry.conduct(study, models)
            except _SiteLeft:
                continue
            if lacking := strategy.federation.rows - study.rows:
                study.notes.append(
                    f"The study's figures lack {count_in_words(lacking, study.floor)} rows, of "
                    "sites that did not answer or that have fewer rows than --min-cluster-size."
                )
            return study


def _sending(strategy: ClusteringStrategy[Any], arrays: Arrays) -> Sending:
    """The last broadcast goes as in its round, if that codec serves outside the rounds too."""
    codec, model = strategy.codec, strategy.model
    if codec is not codec_of_round(0, codec) or not np.array_equal(
        arrays.get("centres", ()), model.vectors
    ):
        return Sending(Request(0, arrays=write_arrays(codec, arrays)))
    others = write_arrays(codec, {name: own for name, own in arrays.items() if name != "centres"})
    return Sending(Request(0, strategy.sent.full, sizes=model.sizes, arrays=others), model)


def _add_last_round(study: Study, strategy: ClusteringStrategy[Any], progress: Progress) -> None:
    last, size, variance = progress.rows[-1], study.size(), strategy.federation.variance
    if last["rows"] == study.rows:
        size.inertia = last["inertia"] if size.inertia is None else size.inertia
        study.total_inertia = study.total_inertia if variance is None else variance * study.rows
    if "ari" in last:
        scores = [{name: last[name] for name in METRICS}, *progress.set_scores]
        add_label_scores(study, scores, strategy.settings.label)
