"""The open start: sites cluster their own rows, and the server fits a model to their means."""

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
    """It asks all the sites that have enough rows, or a sample of them."""

    site_aggregator: OpenAggregator

    def summaries(self, wish: StartSpec) -> Summaries:
        federation, means, most = self.federation, wish.means_query, wish.max_sites
        if self.settings.auto_sets:
            count = means_per_site(len(federation.sites), federation.features)
            means, most = replace(means, sizes=(count,)), None
        able = federation.senders
        picks = random_stream(self.settings.seed, "start").permutation(len(able))[:most]
        parts = self.site_aggregator.ask_each_site(means, [able[at] for at in sorted(picks)])
        return {part.site.name: part.values["summary"] for part in parts if part.site}

    @property
    def heard_every_site(self) -> bool:
        return len(self.last_summaries) == len(self.federation.senders)

    def stand_in_with_means(self, model: Model) -> None:
        if not is_searched_exactly(model.sizes, model.aggregator):
            return
        query, stand_ins = Sums(), self.site_aggregator.stand_ins
        self.site_aggregator.prepare_stand_ins(query, QueryContext(1, model))
        if stand_ins.reference is None:
            return
        for name, summary in self.last_summaries.items():
            if not len(summary.counts):
                continue
            rows = make_rows(summary.means, summary.counts)
            codes = rows.assign(model)
            for turn in model.set_indices if model.is_product else [0]:
                part = ClusterSums.from_rows(rows, model, codes, rows.weights, turn)
                stand_ins.store_result(name, query, QueryContext(turn + 1, model), part.values())

    def means_query(self, means: Means) -> Query:
        return means
