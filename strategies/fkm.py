"""Federated k-Means (Garst and Reinders, arXiv:2310.01195), and its Khatri-Rao form."""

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
        means = Means(self.sizes, self.settings.aggregator, True, self.federation.features)
        return self.fit_to_summaries(
            self.start_spec(SearchEffort.RESTARTS)._replace(means_query=means)
        ).sets

    def request(self, round: int) -> Request:
        return Request(round, query=LocalStep())

    def update_from(self, part: QueryResult) -> LocalSummary:
        return part.values["summary"]

    def combine(self, round: int, updates: Iterator[LocalSummary]) -> Matrices:
        fit = cluster_summaries(
            updates, self.sizes, self.protection.start.settings, round, SearchEffort.RESTARTS
        )
        return (fit.model if fit else self.model).sets


class KhatriRaoFederatedKMeans(FederatedKMeans):
    """Khatri-Rao-FkM of Ciaperoni et al.: every k-means call becomes Khatri-Rao k-means.

    Our k-means is the one-set case of that, so the two differ in their sets alone.

    >>> strategy = KhatriRaoFederatedKMeans(fedkr.settings.Settings(sets="3x2"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """
