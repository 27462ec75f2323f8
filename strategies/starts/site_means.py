"""The open start: sites cluster their own rows, and the server fits a model to their means."""

from dataclasses import replace

from fedkr.core.model import Model
from fedkr.core.search.devices import place
from fedkr.core.search.rows import searched_exactly
from fedkr.core.statistics import ClusterSums
from fedkr.queries.base import Query, Shape
from fedkr.queries.local_means import Means
from fedkr.queries.sums import Sums
from fedkr.randomness import stream
from strategies.aggregation.open import OpenAggregator
from strategies.starts.auto_sets import means_a_site
from strategies.starts.base import Start, Summaries, Wish


class SiteMeans(Start):
    """It asks all the sites that have enough rows, or a sample of them."""

    aggregator: OpenAggregator

    def summaries(self, wish: Wish) -> Summaries:
        federation, means, most = self.federation, wish.means, wish.most_clients
        if self.settings.auto_sets:
            count = means_a_site(len(federation.sites), federation.features)
            means, most = replace(means, sizes=(count,)), None
        able = federation.senders
        picks = stream(self.settings.seed, "start").permutation(len(able))[:most]
        parts = self.aggregator.each(means, [able[at] for at in sorted(picks)])
        return {part.site.name: part.values["summary"] for part in parts if part.site}

    @property
    def heard_every_site(self) -> bool:
        return len(self.last_summaries) == len(self.federation.senders)

    def stand_in_with_means(self, model: Model) -> None:
        if not searched_exactly(model.sizes, model.aggregator):
            return
        query, stand_ins = Sums(), self.aggregator.stand_ins
        self.aggregator.prepare_stand_ins(query, Shape(1, model))
        if stand_ins.reference is None:
            return
        for name, summary in self.last_summaries.items():
            if not len(summary.counts):
                continue
            rows = place(summary.means, summary.counts)
            codes = rows.assign(model)
            for turn in model.each_set if model.multiplies else [0]:
                part = ClusterSums.of(rows, model, codes, rows.weights, turn)
                stand_ins.keep(name, query, Shape(turn + 1, model), part.values())

    def means_query(self, means: Means) -> Query:
        return means
