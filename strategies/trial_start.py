"""What `exact` shares with the mixtures: a start by trials on the sites' totals."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums, divide_or_zero
from fedkr.core.em.mixture import FeatureStatistics
from fedkr.core.em.scored_model import ScoredModel
from fedkr.core.em.site_effects import has_offsets
from fedkr.core.em.site_effects_choice import warn_about_site_effects
from fedkr.core.em.start import EMStart, EMStartResult, MeanImputedStart
from fedkr.core.model import Array, Model
from fedkr.core.starts.refinement import summarise_rows
from fedkr.limits import format_sets, parse_sets
from fedkr.notes import note
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.base import QueryContext, Total
from fedkr.queries.rough_sums import ask_trial_sums
from fedkr.randomness import random_stream
from fedkr.storage.model_file import SUPPORTED_KEY, other_size_arrays
from fedkr.study.rounding import format_published_count
from fedkr.study.separation import best_size_index, collect_cell_moments, measure_separation
from strategies.algorithm import Algorithm
from strategies.starts.auto_sets import TriedSets
from strategies.starts.summaries import SearchEffort

_POINTS_A_CELL, _MOST_POINTS = 8, 512
_POINTS = "points"  # in the log


def column_moments(strategy: Algorithm[Any]) -> FeatureStatistics:
    """What the sites have told of their columns, in scaled units."""
    federation = strategy.federation
    counts, means, squares = federation.moments
    variances = squares / np.maximum(counts, 1) / federation.scaling.scale**2
    scaled_means = federation.scaling.transform(means)
    return FeatureStatistics(federation.schema.level_columns, scaled_means, variances, counts)


def make_em_start(strategy: Algorithm[Any]) -> EMStart:
    """The search for a strategy's first model, over the aggregator that it has."""
    settings = strategy.settings
    shapes = settings.size_range if len(settings.size_range) > 1 else [strategy.sizes]
    return EMStart(
        measure_trials=partial(
            ask_trial_sums, partial(_logged_total, strategy), settings.keeps_gaps
        ),
        columns=column_moments(strategy),
        n_rows=strategy.federation.rows,
        set_sizes=[] if settings.auto_sets else shapes,
        mean_imputed_start=partial(_logged_usual_start, strategy),
        site_effects=settings.site_effects,
        new_rng=partial(random_stream, settings.seed, "candidates"),
    )


def best_by_silhouette(strategy: Algorithm[Any], each: Sequence[ScoredModel]) -> ScoredModel:
    """Of a range of sizes, the one with the highest silhouette."""
    if len(each) == 1:
        return each[0]
    ask = strategy.protection.site_aggregator.ask
    cells = collect_cell_moments(ask, [scored.cluster_model for scored in each])
    sizes = measure_separation(ask, cells, strategy.settings.seed)
    return each[best_size_index(sizes, strategy.federation.rows)]


def adopt_first_model(strategy: Algorithm[Any], found: EMStartResult, best: ScoredModel) -> Model:
    """Make the `best` the model for round 1, and keep the other sizes as they are."""
    settings, state = strategy.settings, strategy.state
    if settings.site_effects and len(strategy.federation.sites) > 1:
        warn_about_site_effects(best)
    if wild := int(best.total["wild"]):
        state.outliers_left_out = True
        count = format_published_count(wild, strategy.federation.min_logged)
        note(f"Outliers at their sites are left out of the fit: {count}. Check those rows.")
    if found.tried_by_bic:
        names, inertia, bic = zip(
            *(scored.bic_table_row() for scored in found.tried_by_bic), strict=True
        )
        rows = strategy.federation.rows
        state.tried_sets = TriedSets(np.array(names), np.array(inertia, float), np.array(bic), rows)
    for other in found.best_by_size:
        if other is not best:
            supported = other.has_support if settings.keeps_gaps else None
            state.other_size_arrays |= other_size_arrays(_without_leftovers(other), supported)
    strategy.sizes = best.cluster_model.model.sizes
    state.has_site_offsets = has_offsets(best.cluster_model)
    state.start_mean_inertia = 0.0
    state.model_arrays = support_arrays(strategy, best.total)
    return _without_leftovers(best).model


def _without_leftovers(scored: ScoredModel) -> ClusterModel:
    """Where no counted value stands behind a protocentroid, it gets the average of its set.

    The start filled in the gaps, so what it left there may be made from one row's value.
    """
    model, supported = scored.cluster_model.model, scored.has_support
    has_rows = supported.any(axis=1, keepdims=True)
    averages = divide_or_zero(
        model.set_means(model.vectors * supported), model.set_means(supported)
    )
    vectors = np.where(has_rows & ~supported, averages.repeat(model.sizes, axis=0), model.vectors)
    return scored.cluster_model.moved_to(model.replace(vectors))


def support_arrays(strategy: Algorithm[Any], total: NamedSums) -> Arrays:
    """What the model file says of the values that no row in the `total` stands behind."""
    supported = total["known"] > 0.5
    return (
        {SUPPORTED_KEY: supported} if strategy.settings.keeps_gaps and not supported.all() else {}
    )


def _logged_total(strategy: Algorithm[Any], query: Total, arrays: Arrays) -> FieldValues:
    # A change in any centre, or in which model has it, changes such a sum.
    marks = [np.abs(own).ravel() @ np.linspace(1, 2, own.size) for own in arrays.values()]
    question = np.array([*marks, *(own.size for own in query.fields(QueryContext(0, None)))])
    ask = partial(strategy.protection.site_aggregator.ask, query, arrays)
    return strategy.start_log.answer(np.append(question, len(strategy.federation.sites)), ask)


def _logged_usual_start(strategy: Algorithm[Any], centred: bool) -> MeanImputedStart:
    def ask() -> Arrays:
        groups, points = _usual_start(strategy, centred)
        found = {
            format_sets(group[0].sizes): np.array([model.vectors for model in group])
            for group in groups
        }
        return found if points is None else found | {_POINTS: points}

    found = strategy.start_log.answer(np.array([centred, len(strategy.federation.sites)]), ask)
    points = found.pop(_POINTS, None)
    aggregator = strategy.settings.aggregator
    groups = [
        [Model(vectors, parse_sets(sets), aggregator) for vectors in found[sets]] for sets in found
    ]
    return MeanImputedStart(groups, points)


def _usual_start(strategy: Algorithm[Any], centred: bool) -> MeanImputedStart:
    settings, start = strategy.settings, strategy.protection.start
    if centred:
        strategy.federation.set_centring(True)
    wish = strategy.start_spec(SearchEffort.THOROUGH, settings.start_clients)
    if len(settings.size_range) > 1:
        models = start.fit_each_size(wish, settings.size_range)
        # Among several sizes a poor minimum could decide the choice, and no round mends the others.
        groups = [[model, *start.nearby_minima(model)] for model in models]
    else:
        groups = [[strategy.fit_to_summaries(wish)]]
    if centred:
        strategy.federation.set_centring(False)
    return MeanImputedStart(groups, _points(strategy))


def _points(strategy: Algorithm[Any]) -> Array | None:
    """The start's means, or fewer that stand for them. None if they are too few for the cells."""
    means = strategy.protection.start.last_means()
    cells = math.prod(strategy.sizes)
    wanted = min(_POINTS_A_CELL * cells, _MOST_POINTS)
    if min(wanted, means.count) < 2 * cells:
        return None
    if means.count <= wanted:
        return means.take(slice(None))
    rng = random_stream(strategy.settings.seed, "points")
    return summarise_rows(means, wanted, rng)[0].take(slice(None))
