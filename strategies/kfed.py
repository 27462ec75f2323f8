"""The one-shot baseline of Dennis, Li and Smith (2021)."""

from collections.abc import Iterator

from flwr.serverapp import Grid

from fedkr.protocol.body import Body
from fedkr.protocol.tensors import Tensors
from strategies.base import ClusteringStrategy
from strategies.roster import Site
from strategies.summaries import first_model, summary_size


class KFed(ClusteringStrategy[None]):
    """Clients upload their k-means centres once. The one round delivers and scores the result."""

    @property
    def rounds(self) -> int:
        return 1

    def begin(self, grid: Grid) -> Tensors:
        return first_model(self, grid, {"local": [summary_size(self.sizes)]}).sets

    def read(self, body: Body, site: Site) -> None:
        """A reply holds its score alone."""

    def combine(self, round: int, updates: Iterator[None]) -> Tensors:
        list(updates)
        return self.model.sets
