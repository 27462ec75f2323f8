"""The open start: sites cluster their own rows, and the server fits a model to their means."""

from dataclasses import replace

from fedkr.queries.base import Query
from fedkr.queries.local_means import Means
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

    def means_query(self, means: Means) -> Query:
        return means
