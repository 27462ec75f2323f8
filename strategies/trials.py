"""What `exact` shares with `mixture`: a search on totals, the choice of a size, and the step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fedkr.core.em import k_means
from fedkr.core.em.candidate import Candidate
from fedkr.core.em.k_means import Columns, search_width
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.search import Search, Tried
from fedkr.core.model import Model
from fedkr.core.statistics import pair_count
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


class Trials:
    """A strategy's search for its first model, over the aggregator that it has."""

    def __init__(self, strategy: ClusteringStrategy[Any]) -> None:
        self.strategy, self.settings = strategy, strategy.settings
        federation = strategy.federation
        (counts, means, squares), scaling = federation.moments, federation.scaling
        variances = squares / np.maximum(counts, 1) / scaling.scale**2
        origins = federation.schema.level_origins
        self.columns = Columns(origins, scaling.applied(means), variances, counts)
        self.clusters = k_means.AUTO_CLUSTERS if self.settings.auto_sets else sum(strategy.sizes)

    def search(self, values_a_cluster: int) -> Search:
        """As wide as is cheap, where a cluster's sums have so many values."""
        width, rows = search_width(self.clusters * values_a_cluster), self.strategy.federation.rows
        settings, rng = self.settings, stream(self.settings.seed, "candidates")
        ask = partial(sums_of, self._ask, settings.site_effects, settings.keeps_gaps)
        thrifty = len(settings.shapes) > 1
        return Search(ask, width, rows, self.columns.counts.sum(), rng, thrifty=thrifty)

    def k_means(self) -> list[Tried]:
        """The best k-means model for each of the sizes, or the one by BIC."""
        strategy, features = self.strategy, len(self.columns.means)
        search = self.search(features * (2 + pair_count(strategy.sizes) // self.clusters))
        if self.settings.auto_sets:
            first = KnownMeans(Model.of([self.columns.means[None]]), self.columns.origins)
            return [self.chosen(k_means.by_bic(search, first, self.settings.site_effects))]
        offsets = self.settings.site_effects
        return search.exact(k_means.first_models(search, self.columns, self._usual, offsets))

    def chosen(
        self,
        tried: list[Tried],
        inertia: Callable[[Tried], float] = lambda own: float(own.total["loss"]),
    ) -> Tried:
        """The first of those that --sets auto has tried. All go into sets.csv."""
        names = np.array([str(own.candidate.model.cells) for own in tried])
        figures = np.array([(inertia(own), own.candidate.bic(own.total)) for own in tried])
        self.strategy.state.tried = TriedSets(
            names, figures[:, 0], figures[:, 1], self.strategy.federation.rows
        )
        return tried[0]

    def best_separated(self, each: Sequence[Tried]) -> Tried:
        """Of a range of sizes."""
        if len(each) == 1:
            return each[0]
        cells = cells_of(self._ask, [own.candidate for own in each])
        sizes = measured(self._ask, cells, self.settings.seed)
        return each[chosen_among(sizes, self.strategy.federation.rows)]

    def adopt(self, best: Tried, each: Sequence[Tried]) -> Model:
        """Make it the model for round 1, and keep the other sizes as they are."""
        state = self.strategy.state
        if self.settings.site_effects and len(self.strategy.federation.sites) > 1:
            k_means.remark_on_sites(best)
        if wild := int(best.total["wild"]):
            count = count_in_words(wild, self.strategy.federation.least_logged)
            note(f"Outliers at their sites are left out of the fit: {count}. Check those rows.")
        for candidate, total in (own for own in each if own is not best):
            supported = total["known"] > 0.5 if self.settings.keeps_gaps else None
            state.other_sizes |= size_arrays(candidate, supported)
        self.strategy.sizes = best.candidate.model.sizes
        state.offsets, state.promised = best.candidate.offsets, 0.0
        return best.candidate.model

    def _usual(self, centred: bool) -> list[Model]:
        strategy = self.strategy
        if centred:
            strategy.federation.centre(True)
        means, most = (summary_size(strategy.sizes),), self.settings.start_clients
        if len(self.settings.shapes) > 1:
            wish = strategy.wish(means, most, Effort.DEEP)
            models = strategy.protection.start.models_for(wish, self.settings.shapes)
        else:
            grid = strategy.protection.aggregator.grid
            models = [strategy.fit_to_summaries(grid, means, most, Effort.DEEP)]
        if centred:
            strategy.federation.centre(False)
        return models

    def _ask(self, query: Total, arrays: Arrays) -> Values:
        aggregator = self.strategy.protection.aggregator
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
    if not (found := add_up(parts)):
        return candidate
    [total] = _of_a_round(candidate, strategy).totals(found)
    supported = total["known"] > 0.5
    blanks = {} if supported.all() or not strategy.settings.keeps_gaps else {SUPPORTED: supported}
    strategy.state.model_arrays = candidate.arrays() | blanks
    return candidate.stepped(total)


def _of_a_round(candidate: Candidate, strategy: ClusteringStrategy[Any]) -> KnownSums:
    return query_for(candidate).about([candidate], [{}], offsets=strategy.settings.site_effects)
