"""What `exact` shares with the mixtures: a start by trials on the sites' totals."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, Sums, quotients
from fedkr.core.em.mixture import Columns
from fedkr.core.em.search import ScoredModel
from fedkr.core.em.site_choice import remark_on_sites
from fedkr.core.em.site_effects import has_offsets
from fedkr.core.em.start import EMStart, Found, UsualStart
from fedkr.core.model import Array, Model
from fedkr.core.starts.deepening import coarsen
from fedkr.errors import note
from fedkr.limits import format_sets, parse_sets
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays
from fedkr.queries.base import Shape, Total
from fedkr.queries.rough_sums import sums_of
from fedkr.randomness import stream
from fedkr.storage.model_file import SUPPORTED, size_arrays
from fedkr.study.rounding import count_in_words
from fedkr.study.separation import cells_of, chosen_among, measured
from strategies.algorithm import Algorithm
from strategies.starts.auto_sets import TriedSets
from strategies.starts.summaries import Effort

_POINTS_A_CELL, _MOST_POINTS = 8, 512
_POINTS = "points"  # in the log


def columns_of(strategy: Algorithm[Any]) -> Columns:
    """What the sites have told of their columns, in scaled units."""
    federation = strategy.federation
    counts, means, squares = federation.moments
    variances = squares / np.maximum(counts, 1) / federation.scaling.scale**2
    scaled_means = federation.scaling.applied(means)
    return Columns(federation.schema.level_origins, scaled_means, variances, counts)


def start_of(strategy: Algorithm[Any]) -> EMStart:
    """The search for a strategy's first model, over the aggregator that it has."""
    settings = strategy.settings
    shapes = settings.shapes if len(settings.shapes) > 1 else [strategy.sizes]
    return EMStart(
        ask=partial(sums_of, partial(_logged_total, strategy), settings.keeps_gaps),
        columns=columns_of(strategy),
        rows=strategy.federation.rows,
        shapes=[] if settings.auto_sets else shapes,
        usual_start=partial(_logged_usual_start, strategy),
        site_effects=settings.site_effects,
        new_rng=partial(stream, settings.seed, "candidates"),
    )


def best_separated(strategy: Algorithm[Any], each: Sequence[ScoredModel]) -> ScoredModel:
    """Of a range of sizes, the one with the highest silhouette."""
    if len(each) == 1:
        return each[0]
    ask = strategy.protection.aggregator.ask
    cells = cells_of(ask, [scored.candidate for scored in each])
    sizes = measured(ask, cells, strategy.settings.seed)
    return each[chosen_among(sizes, strategy.federation.rows)]


def adopt(strategy: Algorithm[Any], found: Found, best: ScoredModel) -> Model:
    """Make the `best` the model for round 1, and keep the other sizes as they are."""
    settings, state = strategy.settings, strategy.state
    if settings.site_effects and len(strategy.federation.sites) > 1:
        remark_on_sites(best)
    if wild := int(best.total["wild"]):
        state.lacks_outliers = True
        count = count_in_words(wild, strategy.federation.least_logged)
        note(f"Outliers at their sites are left out of the fit: {count}. Check those rows.")
    if found.by_bic:
        names, inertia, bic = zip(*(scored.in_a_table() for scored in found.by_bic), strict=True)
        rows = strategy.federation.rows
        state.tried = TriedSets(np.array(names), np.array(inertia, float), np.array(bic), rows)
    for other in found.each:
        if other is not best:
            supported = other.supported if settings.keeps_gaps else None
            state.other_sizes |= size_arrays(_without_leftovers(other), supported)
    strategy.sizes = best.candidate.model.sizes
    state.offsets = has_offsets(best.candidate)
    state.promised = 0.0
    state.model_arrays = blanks(strategy, best.total)
    return _without_leftovers(best).model


def _without_leftovers(scored: ScoredModel) -> ClusterModel:
    """Where no counted value stands behind a protocentroid, it gets the average of its set.

    The start filled in the gaps, so what it left there may be made from one row's value.
    """
    model, supported = scored.candidate.model, scored.supported
    has_rows = supported.any(axis=1, keepdims=True)
    averages = quotients(model.set_means(model.vectors * supported), model.set_means(supported))
    vectors = np.where(has_rows & ~supported, averages.repeat(model.sizes, axis=0), model.vectors)
    return scored.candidate.moved_to(model.replace(vectors))


def blanks(strategy: Algorithm[Any], total: Sums) -> Arrays:
    """What the model file says of the values that no row in the `total` stands behind."""
    supported = total["known"] > 0.5
    return {SUPPORTED: supported} if strategy.settings.keeps_gaps and not supported.all() else {}


def _logged_total(strategy: Algorithm[Any], query: Total, arrays: Arrays) -> Values:
    # A change in any centre, or in which model has it, changes such a sum.
    marks = [np.abs(own).ravel() @ np.linspace(1, 2, own.size) for own in arrays.values()]
    question = np.array([*marks, *(own.size for own in query.fields(Shape(0, None)))])
    ask = partial(strategy.protection.aggregator.ask, query, arrays)
    return strategy.start_log.answer(np.append(question, len(strategy.federation.sites)), ask)


def _logged_usual_start(strategy: Algorithm[Any], centred: bool) -> UsualStart:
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
    return UsualStart(groups, points)


def _usual_start(strategy: Algorithm[Any], centred: bool) -> UsualStart:
    settings, start = strategy.settings, strategy.protection.start
    if centred:
        strategy.federation.centre(True)
    wish = strategy.wish(Effort.DEEP, settings.start_clients)
    if len(settings.shapes) > 1:
        models = start.models_for(wish, settings.shapes)
        # Among several sizes a poor minimum could decide the choice, and no round mends the others.
        groups = [[model, *start.close_rivals(model)] for model in models]
    else:
        groups = [[strategy.fit_to_summaries(wish)]]
    if centred:
        strategy.federation.centre(False)
    return UsualStart(groups, _points(strategy))


def _points(strategy: Algorithm[Any]) -> Array | None:
    """The start's means, or fewer that stand for them. None if they are too few for the cells."""
    means = strategy.protection.start.last_means()
    cells = math.prod(strategy.sizes)
    wanted = min(_POINTS_A_CELL * cells, _MOST_POINTS)
    if min(wanted, means.count) < 2 * cells:
        return None
    if means.count <= wanted:
        return means.take(slice(None))
    rng = stream(strategy.settings.seed, "points")
    return coarsen(means, wanted, rng)[0].take(slice(None))
