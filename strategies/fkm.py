"""Federated k-Means (Garst and Reinders, arXiv:2310.01195), and its Khatri-Rao form."""

from collections.abc import Iterator

from flwr.serverapp import Grid

from fedkr.protocol.body import Body
from fedkr.protocol.summary import Summary, read_summary
from fedkr.protocol.tensors import Tensors
from strategies.base import ClusteringStrategy
from strategies.roster import Site
from strategies.summaries import cluster_summaries, first_model


class FederatedKMeans(ClusteringStrategy[Summary]):
    """Clients take one Lloyd step, and the server clusters all their means afresh."""

    def begin(self, grid: Grid) -> Tensors:
        return first_model(self, grid, {"local": list(self.sizes)}, moves=False).sets

    def read(self, body: Body, site: Site) -> Summary:
        model = self.model
        return read_summary(self.codec, body, site.rows, model.features, model.aggregator, model)

    def combine(self, round: int, updates: Iterator[Summary]) -> Tensors:
        model = cluster_summaries(self, updates, round, moves=False)
        return self.model.sets if model is None else model.sets


class KhatriRaoFederatedKMeans(FederatedKMeans):
    """Khatri-Rao-FkM of Ciaperoni et al.: every k-means call becomes Khatri-Rao k-means.

    Our k-means is the one-set case of that, so the two differ in their sets alone.
    """
