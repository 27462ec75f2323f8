"""The one-shot baseline of Dennis, Li and Smith (2021)."""

from collections.abc import Iterator

from flwr.serverapp import Grid

from fedkr.protocol.tensors import Tensors
from strategies.aggregation.base import Part
from strategies.base import ClusteringStrategy
from strategies.starts.summaries import summary_size


class KFed(ClusteringStrategy[Part]):
    """Clients upload their k-means centres once. The one round delivers and scores the result.

    >>> strategy = KFed(fedkr.settings.Settings(sets="6"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=1)  # doctest: +SKIP
    """

    @property
    def rounds(self) -> int:
        return 1

    def begin(self, grid: Grid) -> Tensors:
        return self.fit_to_summaries(grid, (summary_size(self.sizes),)).sets

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        list(updates)  # a reply holds its score alone
        return self.model.sets
