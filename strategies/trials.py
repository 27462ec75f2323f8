"""What `exact` shares with `mixture`: trials on the sites' totals, and a candidate's round."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fedkr.core.em.candidate import Candidate
from fedkr.core.em.k_means import Columns, remark_on_sites
from fedkr.core.em.search import Tried
from fedkr.core.em.trials import Found, Trials
from fedkr.core.model import Model
from fedkr.errors import note
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.queries.base import Total
from fedkr.queries.candidates import KnownSums, query_for
from fedkr.queries.request import Request
from fedkr.queries.rough_sums import sums_of
from fedkr.randomness import stream
from fedkr.storage.model_file import SUPPORTED, size_arrays
from fedkr.study.rounding import count_in_words
from fedkr.study.separation import cells_of, chosen_among, measured
from strategies.aggregation.base import Part, Sending, add_up
from strategies.base import ClusteringStrategy
from strategies.starts.auto_sets import TriedSets
from strategies.starts.summaries import Effort, summary_size

Kind = TypeVar("Kind", bound=Candidate)


def trials_of(strategy: ClusteringStrategy[Any]) -> Trials:
    """The search for a strategy's first model, over the aggregator that it has."""
    settings, federation = strategy.settings, strategy.federation
    counts, means, squares = federation.moments
    variances = squares / np.maximum(counts, 1) / federation.scaling.scale**2
    origins = federation.schema.level_origins
    shapes = settings.shapes if len(settings.shapes) > 1 else [strategy.sizes]
    return Trials(
        ask=partial(sums_of, partial(_total, strategy), settings.site_effects, settings.keeps_gaps),
        columns=Columns(origins, federation.scaling.applied(means), variances, counts),
        rows=federation.rows,
        shapes=[] if settings.auto_sets else shapes,
        usual_start=partial(_usual_start, strategy),
        site_effects=settings.site_effects,
        new_rng=partial(stream, settings.seed, "candidates"),
    )


def best_separated(strategy: ClusteringStrategy[Any], each: Sequence[Tried]) -> Tried:
    """Of a range of sizes, the one with the highest silhouette."""
    if len(each) == 1:
        return each[0]
    ask = partial(_total, strategy)
    cells = cells_of(ask, [tried.candidate for tried in each])
    sizes = measured(ask, cells, strategy.settings.seed)
    return each[chosen_among(sizes, strategy.federation.rows)]


def adopt(strategy: ClusteringStrategy[Any], found: Found, best: Tried) -> Model:
    """Make the `best` the model for round 1, and keep the other sizes as they are."""
    settings, state = strategy.settings, strategy.state
    if settings.site_effects and len(strategy.federation.sites) > 1:
        remark_on_sites(best)
    if wild := int(best.total["wild"]):
        count = count_in_words(wild, strategy.federation.least_logged)
        note(f"Outliers at their sites are left out of the fit: {count}. Check those rows.")
    if found.by_bic:
        names, inertia, bic = zip(*(tried.in_a_table() for tried in found.by_bic), strict=True)
        rows = strategy.federation.rows
        state.tried = TriedSets(np.array(names), np.array(inertia, float), np.array(bic), rows)
    for other in found.each:
        if other is not best:
            supported = other.supported if settings.keeps_gaps else None
            state.other_sizes |= size_arrays(other.candidate, supported)
    strategy.sizes = best.candidate.model.sizes
    state.offsets = best.candidate.offsets
    state.promised = 0.0
    state.model_arrays = _blanks(best, strategy)
    return best.candidate.model


def _usual_start(strategy: ClusteringStrategy[Any], centred: bool) -> list[Model]:
    settings = strategy.settings
    if centred:
        strategy.federation.centre(True)
    means, most = (summary_size(strategy.sizes),), settings.start_clients
    if len(settings.shapes) > 1:
        wish = strategy.wish(means, most, Effort.DEEP)
        models = strategy.protection.start.models_for(wish, settings.shapes)
    else:
        grid = strategy.protection.aggregator.grid
        models = [strategy.fit_to_summaries(grid, means, most, Effort.DEEP)]
    if centred:
        strategy.federation.centre(False)
    return models


def _total(strategy: ClusteringStrategy[Any], query: Total, arrays: Arrays) -> Values:
    aggregator = strategy.protection.aggregator
    sending = Sending(Request(0, arrays=write_arrays(aggregator.codec, arrays)))
    return aggregator.total(query, sending).values


def with_candidate(
    request: Request, candidate: Candidate, strategy: ClusteringStrategy[Any]
) -> Request:
    """A round's request for the sums of the model that it broadcasts."""
    arrays = write_arrays(strategy.codec, candidate.arrays())
    return replace(request, query=_of_a_round(candidate, strategy), arrays=arrays)


def next_candidate(
    candidate: Kind, parts: Iterator[Part], strategy: ClusteringStrategy[Any]
) -> Kind:
    """The model after that round. The state keeps which of this one's values have rows."""
    state = strategy.state
    state.model_arrays = state.model_arrays | candidate.arrays()
    if not (found := add_up(parts)):
        return candidate
    [total] = _of_a_round(candidate, strategy).totals(found)
    state.model_arrays = candidate.arrays() | _blanks(Tried(candidate, total), strategy)
    return candidate.stepped(total)


def _blanks(tried: Tried, strategy: ClusteringStrategy[Any]) -> Arrays:
    """What the model file says of the values that no row stands behind."""
    has_blanks = strategy.settings.keeps_gaps and not tried.supported.all()
    return {SUPPORTED: tried.supported} if has_blanks else {}


def _of_a_round(candidate: Candidate, strategy: ClusteringStrategy[Any]) -> KnownSums:
    offsets = strategy.settings.site_effects
    return query_for(candidate).about([candidate], [{}], offsets=offsets, broadcast=candidate)
