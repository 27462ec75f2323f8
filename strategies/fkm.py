"""The strategy `fkm` is Federated k-Means, plain or in its Khatri-Rao form.

The plain method is that of Garst and Reinders (arXiv:2310.01195).
"""

from collections.abc import Iterator

from flwr.serverapp import Grid

from fedkr.protocol.local_summary import LocalSummary
from fedkr.protocol.matrices import Matrices
from fedkr.queries.local_means import LocalStep, Means
from fedkr.queries.request import Request
from strategies.aggregation.base import QueryResult
from strategies.flower_adapter import ClusteringStrategy
from strategies.starts.summaries import SearchEffort, cluster_summaries


class FederatedKMeans(ClusteringStrategy[LocalSummary]):
    """Clients take one Lloyd step, and the server clusters all their means afresh.

    >>> strategy = FederatedKMeans(fedkr.settings.Settings(sets="6"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    query_type = LocalStep

    def begin(self, grid: Grid) -> Matrices:
        """Have each site seed its own model and take one step, and cluster all their means."""
        one_step = True
        means_query = Means(
            self.sizes, self.settings.aggregator, one_step, self.federation.n_features
        )
        spec = self.start_spec(SearchEffort.RESTARTS)._replace(means_query=means_query)
        return self.fit_to_summaries(spec).sets

    def request(self, round: int) -> Request:
        """Ask each site for its means after one Lloyd step from the broadcast."""
        return Request(round, query=LocalStep())

    def update_from(self, result: QueryResult) -> LocalSummary:
        """Take the means and their counts from a site's answer."""
        return result.values["summary"]

    def combine(self, round: int, updates: Iterator[LocalSummary]) -> Matrices:
        """Cluster all the sites' means afresh, or keep the model if no mean came."""
        settings = self.protection.start.settings
        fit = cluster_summaries(updates, self.sizes, settings, round, SearchEffort.RESTARTS)
        model = fit.model if fit else self.model
        return model.sets


class KhatriRaoFederatedKMeans(FederatedKMeans):
    """In the Khatri-Rao-FkM of Ciaperoni et al., every k-means call becomes Khatri-Rao k-means.

    Our k-means is the one-set case of that, so the two differ in their sets alone.

    >>> strategy = KhatriRaoFederatedKMeans(fedkr.settings.Settings(sets="3x2"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """
