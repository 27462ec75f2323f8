"""One-shot baselines: k-FED (Dennis, Li and Smith 2021), and a weighted form of it."""

from collections.abc import Iterator

from flwr.serverapp import Grid

from fedkr.core.model import Model
from fedkr.notes import note
from fedkr.protocol.matrices import Matrices
from fedkr.queries.local_means import LocalCentres
from strategies.aggregation.base import QueryResult
from strategies.flower_adapter import ClusteringStrategy
from strategies.starts.base import StartSpec
from strategies.starts.summaries import SearchEffort


class KFed(ClusteringStrategy[QueryResult]):
    """Clients upload their k-means centres once. The one round delivers and scores the result.

    With `local_k` it is k-FED as published: that many centres from each client, which the server
    clusters unweighted, from a farthest-point start. Without it, clients send more centres, and
    the server weighs them by their rows, as in the start of `ExactKMeans`.

    >>> strategy = KFed(fedkr.settings.Settings(strategy="kfed", sets="9", local_k=3))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=1)  # doctest: +SKIP
    """

    @property
    def n_rounds(self) -> int:
        return 1

    def begin(self, grid: Grid) -> Matrices:
        if self.settings.local_k:
            return self._published_model(self.settings.local_k).sets
        return self.fit_to_summaries(self.start_spec(SearchEffort.MOVES)).sets

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        list(updates)  # a reply holds its score alone
        return self.model.sets

    def _published_model(self, local_k: int) -> Model:
        from fedkr.core.kfed import merge_centres  # it loads the kernels

        upload = LocalCentres((local_k,), n_features=self.federation.features)
        wish = StartSpec(self.sizes, upload, None, SearchEffort.RESTARTS, needs_full_fit=True)
        summaries = self.protection.start.summaries(wish)
        self.protection.start.check_summaries(summaries)
        sent = [summary for summary in summaries.values() if len(summary.means)]
        centres = sum(len(summary.means) for summary in sent)
        if centres < self.sizes[0]:
            note(
                f"The clients sent {centres} centres in all, so k-FED can't make {self.sizes[0]} "
                "clusters. Raise --local-k, or ask for fewer clusters."
            )
        # The codec's rounding needs a row's inertia, and the clients' own is the best guess.
        rows = sum(summary.counts.sum() for summary in sent)
        self.state.mean_inertia = sum(summary.inertia for summary in sent) / float(rows)
        return merge_centres([summary.means for summary in sent], self.sizes[0])
