"""In the open start, sites cluster their own rows, and the server fits a model to their means."""

from dataclasses import replace

from fedkr.core.model import Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import is_searched_exactly
from fedkr.core.statistics import ClusterSums
from fedkr.queries.base import Query, QueryContext
from fedkr.queries.local_means import Means
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from strategies.aggregation.open import OpenAggregator
from strategies.starts.auto_sets import means_per_site
from strategies.starts.base import Start, StartSpec, Summaries


class OpenStart(Start):
    """The open start asks all the sites that have enough rows, or a sample of them."""

    site_aggregator: OpenAggregator

    def summaries(self, spec: StartSpec) -> Summaries:
        """Ask up to `spec.max_sites` sites for their means, or every site under --sets auto."""
        federation = self.federation
        query = spec.means_query
        max_sites = spec.max_sites
        if self.settings.auto_sets:
            n_means = means_per_site(len(federation.sites), federation.n_features)
            query = replace(query, sizes=(n_means,))
            max_sites = None

        senders = federation.senders
        rng = random_stream(self.settings.seed, "start")
        sampled_indices = rng.permutation(len(senders))[:max_sites]
        sampled_sites = [senders[index] for index in sorted(sampled_indices)]

        results = self.site_aggregator.ask_each_site(query, sampled_sites)
        return {result.site.name: result.values["summary"] for result in results if result.site}

    @property
    def heard_every_site(self) -> bool:
        """Say whether every site that has enough rows sent a summary."""
        return len(self.last_summaries) == len(self.federation.senders)

    def stand_in_with_means(self, model: Model) -> None:
        """Let the sums of each site's means stand in for the site until its first round."""
        if not is_searched_exactly(model.sizes, model.aggregator):
            return
        query = Sums()
        stand_ins = self.site_aggregator.stand_ins
        self.site_aggregator.prepare_stand_ins(query, QueryContext(1, model))
        if stand_ins.reference is None:  # the sites' parts are too large to keep
            return

        # A product's sets take turns, from round 1 on, and each turn needs its own stand-in.
        turns = model.set_indices if model.is_product else [0]
        for name, summary in self.last_summaries.items():
            if not len(summary.counts):
                continue
            rows = make_rows(summary.means, summary.counts)
            codes = rows.assign(model)
            for turn in turns:
                sums = ClusterSums.from_rows(rows, model, codes, rows.weights, turn)
                context = QueryContext(turn + 1, model)
                stand_ins.store_result(name, query, context, sums.values())

    def means_query(self, means: Means) -> Query:
        """Ask for the `means` themselves, since an open site may send its own."""
        return means
