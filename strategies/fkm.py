"""Federated k-Means (Garst and Reinders, arXiv:2310.01195), and its Khatri-Rao form."""

from collections.abc import Iterator

from flwr.serverapp import Grid

from fedkr.protocol.body import Body
from fedkr.protocol.summary import Summary, read_summary
from fedkr.protocol.tensors import Tensors
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site
from strategies.server.summaries import Effort, cluster_summaries


class FederatedKMeans(ClusteringStrategy[Summary]):
    """Clients take one Lloyd step, and the server clusters all their means afresh.

    >>> strategy = FederatedKMeans(fedkr.settings.Settings(sets="6"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    def begin(self, grid: Grid) -> Tensors:
        return self.fit_to_summaries(grid, self.sizes, effort=Effort.RESTARTS).sets

    def read(self, body: Body, site: Site) -> Summary:
        model = self.model
        return read_summary(self.codec, body, site.rows, model.features, model.aggregator, model)

    def combine(self, round: int, updates: Iterator[Summary]) -> Tensors:
        fit = cluster_summaries(updates, self.sizes, self.settings, round, Effort.RESTARTS)
        return (fit.model if fit else self.model).sets


class KhatriRaoFederatedKMeans(FederatedKMeans):
    """Khatri-Rao-FkM of Ciaperoni et al.: every k-means call becomes Khatri-Rao k-means.

    Our k-means is the one-set case of that, so the two differ in their sets alone.

    >>> strategy = KhatriRaoFederatedKMeans(fedkr.settings.Settings(sets="3x2"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """
