"""Start by trials: find the first model by trying many on the sites' totals.

The mixtures start in this way, and so does `exact` with gaps, site effects or a range of sizes.
The search itself is `fedkr.core.em.start.EMStart`, which pooled fits use too. This file joins it
to a strategy's sites and state. Every answer goes through the strategy's start log, so that a
resume need not ask for it again.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums, divide_or_zero
from fedkr.core.em.mixture import FeatureStatistics
from fedkr.core.em.scored_model import MIN_SUPPORT_WEIGHT, ScoredModel
from fedkr.core.em.site_effects import has_offsets
from fedkr.core.em.site_effects_choice import warn_about_site_effects
from fedkr.core.em.start import EMStart, EMStartResult, MeanImputedStart
from fedkr.core.model import Array, Model
from fedkr.core.starts.refinement import summarise_rows
from fedkr.limits import Sizes, format_sets, parse_sets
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

# The server can search on small groups of rows with no trip to the sites, and forms them about
# points that the start's means give. More points stand for the rows better, and cost more bytes.
_POINTS_PER_CELL = 8
_MAX_POINTS = 512
_MIN_POINTS_PER_CELL = 2  # with fewer, the search does without the groups
# Their key in the start log, whose other keys name sizes.
_POINTS_KEY = "points"


def make_em_start(strategy: Algorithm[Any]) -> EMStart:
    """Set up the search for a strategy's first model, on the totals of its site aggregator."""
    settings = strategy.settings
    set_sizes: Sequence[Sizes]
    if settings.auto_sets:
        set_sizes = []  # the BIC chooses
    elif len(settings.size_range) > 1:
        set_sizes = settings.size_range
    else:
        set_sizes = [strategy.sizes]

    ask_total = partial(_logged_total, strategy)
    return EMStart(
        measure_trials=partial(ask_trial_sums, ask_total, settings.keeps_gaps),
        columns=feature_statistics(strategy),
        n_rows=strategy.federation.n_rows,
        set_sizes=set_sizes,
        mean_imputed_start=partial(_logged_mean_imputed_start, strategy),
        site_effects=settings.site_effects,
        new_rng=partial(random_stream, settings.seed, "candidates"),
    )


def feature_statistics(strategy: Algorithm[Any]) -> FeatureStatistics:
    """Give each feature's mean, variance and count, as the sites told them, in scaled units."""
    federation = strategy.federation
    counts, means, squared_deviations = federation.moments
    variances = squared_deviations / np.maximum(counts, 1) / federation.scaling.scale**2
    scaled_means = federation.scaling.transform(means)
    return FeatureStatistics(federation.schema.level_columns, scaled_means, variances, counts)


def best_by_silhouette(
    strategy: Algorithm[Any], best_by_size: Sequence[ScoredModel]
) -> ScoredModel:
    """Choose the model with the highest silhouette, among one of each size in a range."""
    if len(best_by_size) == 1:
        return best_by_size[0]
    ask = strategy.protection.site_aggregator.ask
    cell_moments = collect_cell_moments(ask, [scored.cluster_model for scored in best_by_size])
    separations = measure_separation(ask, cell_moments, strategy.settings.seed)
    return best_by_size[best_size_index(separations, strategy.federation.n_rows)]


def adopt_first_model(
    strategy: Algorithm[Any], start_result: EMStartResult, best: ScoredModel
) -> Model:
    """Make `best` the model for round 1, and keep the models of the other sizes as they are."""
    settings = strategy.settings
    federation = strategy.federation
    state = strategy.state

    if settings.site_effects and len(federation.sites) > 1:
        warn_about_site_effects(best)
    if n_outliers := int(best.total["wild"]):
        state.outliers_left_out = True
        count = format_published_count(n_outliers, federation.min_logged)
        note(f"Outliers at their sites are left out of the fit: {count}. Check those rows.")

    if start_result.tried_by_bic:
        state.tried_sets = _tried_sets(start_result.tried_by_bic, federation.n_rows)
    for other in start_result.best_by_size:
        if other is not best:
            has_support = other.has_support if settings.keeps_gaps else None
            state.other_size_arrays |= other_size_arrays(_reset_unsupported(other), has_support)

    strategy.sizes = best.cluster_model.model.sizes
    state.has_site_offsets = has_offsets(best.cluster_model)
    state.start_mean_inertia = 0.0
    state.model_arrays = support_arrays(strategy, best.total)
    return _reset_unsupported(best).model


def support_arrays(strategy: Algorithm[Any], total: NamedSums) -> Arrays:
    """Give the model file's mask of the values that some row in the `total` stands behind.

    The mask has shape (n_protocentroids, n_features). It is left out unless gaps are kept, and
    some value has no row.
    """
    has_support = total["known"] > MIN_SUPPORT_WEIGHT
    if strategy.settings.keeps_gaps and not has_support.all():
        return {SUPPORTED_KEY: has_support}
    return {}


def _tried_sets(tried: Sequence[ScoredModel], n_rows: int) -> TriedSets:
    """Tabulate the models among which the BIC chose."""
    records = [scored.bic_table_row() for scored in tried]
    names, inertias, bics = zip(*records, strict=True)
    return TriedSets(np.array(names), np.array(inertias, float), np.array(bics), n_rows)


def _reset_unsupported(scored: ScoredModel) -> ClusterModel:
    """Give a protocentroid its set's average in each feature where no counted value is behind it.

    The start filled in the gaps, so what it left there may be made from one row's value. A
    protocentroid without any rows stays as it is.
    """
    model = scored.cluster_model.model
    has_support = scored.has_support
    has_rows = has_support.any(axis=1, keepdims=True)

    supported_values = model.vectors * has_support
    set_averages = divide_or_zero(model.set_means(supported_values), model.set_means(has_support))
    averages = set_averages.repeat(model.sizes, axis=0)

    vectors = np.where(has_rows & ~has_support, averages, model.vectors)
    return scored.cluster_model.moved_to(model.replace(vectors))


def _logged_total(strategy: Algorithm[Any], query: Total, arrays: Arrays) -> FieldValues:
    """Ask the sites for a total, unless the start log has the answer to the same question."""
    # A change in any centre, or in which model has it, changes such a sum.
    checksums = [np.abs(array).ravel() @ np.linspace(1, 2, array.size) for array in arrays.values()]
    field_sizes = [field.size for field in query.fields(QueryContext(0, None))]
    n_sites = len(strategy.federation.sites)
    question = np.append(np.array([*checksums, *field_sizes]), n_sites)

    ask = partial(strategy.protection.site_aggregator.ask, query, arrays)
    return strategy.start_log.answer(question, ask)


def _logged_mean_imputed_start(strategy: Algorithm[Any], centred: bool) -> MeanImputedStart:
    """Make the usual start from the sites' means, unless the start log has its result."""
    question = np.array([centred, len(strategy.federation.sites)])

    def ask() -> Arrays:
        return _start_to_arrays(_mean_imputed_start(strategy, centred))

    arrays = strategy.start_log.answer(question, ask)
    return _start_from_arrays(arrays, strategy.settings.aggregator)


def _start_to_arrays(start: MeanImputedStart) -> Arrays:
    """Write a start for the log: each size has (n_models, n_protocentroids, n_features)."""
    models_by_size, points = start
    arrays = {}
    for models in models_by_size:
        arrays[format_sets(models[0].sizes)] = np.array([model.vectors for model in models])
    if points is not None:
        arrays[_POINTS_KEY] = points
    return arrays


def _start_from_arrays(arrays: Arrays, aggregator: str) -> MeanImputedStart:
    """Read a start as `_start_to_arrays` wrote it."""
    models_by_size = []
    for key, stacked_vectors in arrays.items():
        if key != _POINTS_KEY:
            sizes = parse_sets(key)
            models_by_size.append(
                [Model(vectors, sizes, aggregator) for vectors in stacked_vectors]
            )
    return MeanImputedStart(models_by_size, arrays.get(_POINTS_KEY))


def _mean_imputed_start(strategy: Algorithm[Any], centred: bool) -> MeanImputedStart:
    """Fit each size to the sites' means, for which gaps hold their column's mean.

    If `centred`, each site first centres its rows.
    """
    settings = strategy.settings
    start = strategy.protection.start
    if centred:
        strategy.federation.set_centring(True)

    spec = strategy.start_spec(SearchEffort.THOROUGH, settings.start_clients)
    if len(settings.size_range) > 1:
        models = start.fit_each_size(spec, settings.size_range)
        # Among several sizes a poor minimum could decide the choice, and the rounds improve only
        # the chosen size. So close rivals are tried too.
        models_by_size = [[model, *start.nearby_minima(model)] for model in models]
    else:
        models_by_size = [[strategy.fit_to_summaries(spec)]]

    if centred:
        strategy.federation.set_centring(False)
    return MeanImputedStart(models_by_size, _search_points(strategy))


def _search_points(strategy: Algorithm[Any]) -> Array | None:
    """Return the start's means, or fewer points that stand for them, as (n_points, n_features).

    Returns None if they are too few for the cells.
    """
    means = strategy.protection.start.last_means()
    n_cells = math.prod(strategy.sizes)
    n_points = min(_POINTS_PER_CELL * n_cells, _MAX_POINTS)
    if min(n_points, means.count) < _MIN_POINTS_PER_CELL * n_cells:
        return None
    if means.count <= n_points:
        return means.take(slice(None))

    rng = random_stream(strategy.settings.seed, "points")
    points, _ = summarise_rows(means, n_points, rng)
    return points.take(slice(None))
