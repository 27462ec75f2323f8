"""What `exact` with gaps or offsets shares with `mixture`: a search on totals, and the step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.em import k_means
from fedkr.core.em.candidate import Candidate, Sums
from fedkr.core.em.k_means import Columns, search_width
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.search import Search, Tried
from fedkr.core.model import Model
from fedkr.core.statistics import pair_count
from fedkr.errors import note
from fedkr.protocol.arrays import write_arrays
from fedkr.queries.candidates import query_for
from fedkr.queries.request import Request
from fedkr.randomness import stream
from fedkr.storage.model_file import SUPPORTED
from strategies.aggregation.base import Part, Sending, add_up
from strategies.base import ClusteringStrategy
from strategies.starts.auto_sets import TriedSets
from strategies.starts.summaries import Effort, summary_size

Kind = TypeVar("Kind", bound=Candidate)


class Trials:
    """A strategy's search for its first model, over the aggregator that it has."""

    def __init__(self, strategy: ClusteringStrategy[Any], grid: Grid) -> None:
        self.strategy, self.grid, self.settings = strategy, grid, strategy.settings
        federation = strategy.federation
        (counts, means, squares), scaling = federation.moments, federation.scaling
        variances = squares / np.maximum(counts, 1) / scaling.scale**2
        origins = federation.schema.level_origins
        self.columns = Columns(origins, scaling.applied(means), variances, counts)
        self.clusters = k_means.AUTO_CLUSTERS if self.settings.auto_sets else sum(strategy.sizes)

    def search(self, values_a_cluster: int) -> Search:
        """As wide as is cheap, where a cluster's sums have so many values."""
        width, rows = search_width(self.clusters * values_a_cluster), self.strategy.federation.rows
        rng = stream(self.settings.seed, "candidates")
        return Search(self._ask, width, rows, self.columns.counts.sum(), rng)

    def k_means(self) -> Tried:
        """The best k-means model for the sizes, or by BIC."""
        strategy, features = self.strategy, len(self.columns.means)
        search = self.search(features * (2 + pair_count(strategy.sizes) // self.clusters))
        if self.settings.auto_sets:
            first = KnownMeans(Model.of([self.columns.means[None]]), self.columns.origins)
            return self.chosen(k_means.by_bic(search, first, self.settings.site_effects))
        return k_means.first_model(search, self.columns, self._usual, self.settings.site_effects)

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

    def adopt(self, best: Tried) -> Model:
        """Make it the model for round 1."""
        if self.settings.site_effects and len(self.strategy.federation.sites) > 1:
            k_means.remark_on_sites(best)
        if wild := int(best.total["wild"]):
            note(f"Rows that lie far from all others at their sites sit out: {wild:,}. Check them.")
        self.strategy.state.offsets = best.candidate.offsets
        self.strategy.sizes, self.strategy.state.promised = best.candidate.model.sizes, 0.0
        return best.candidate.model

    def _usual(self, centred: bool) -> Model:
        strategy = self.strategy
        if centred:
            strategy.federation.centre(True)
        means, most = (summary_size(strategy.sizes),), self.settings.start_clients
        model = strategy.fit_to_summaries(self.grid, means, most, Effort.DEEP)
        if centred:
            strategy.federation.centre(False)
        return model

    def _ask(self, candidates: Sequence[Candidate]) -> list[Sums]:
        aggregator = self.strategy.protection.aggregator
        each = [own.arrays() | {"centres": own.model.vectors} for own in candidates]
        stacked = {name: np.array([own[name] for own in each]) for name in each[0]}
        query = query_for(candidates[0], len(candidates), self.settings.site_effects)
        sending = Sending(Request(0, arrays=write_arrays(aggregator.codec, stacked)))
        return query.totals(aggregator.total(query, sending).values)


def with_candidate(
    request: Request, candidate: Candidate, strategy: ClusteringStrategy[Any]
) -> Request:
    """A round's request for the sums of the model that it broadcasts."""
    query = query_for(candidate, 1, strategy.settings.site_effects)
    return replace(request, query=query, arrays=write_arrays(strategy.codec, candidate.arrays()))


def next_candidate(
    candidate: Kind, parts: Iterator[Part], strategy: ClusteringStrategy[Any]
) -> Kind:
    """The model after that round. The state keeps which of this one's values have rows."""
    if not (found := add_up(parts)):
        return candidate
    [total] = query_for(candidate, 1, strategy.settings.site_effects).totals(found)
    supported = total["known"] > 0.5
    blanks = {} if supported.all() or not strategy.settings.keeps_gaps else {SUPPORTED: supported}
    strategy.state.model_arrays = candidate.arrays() | blanks
    return candidate.stepped(total)
