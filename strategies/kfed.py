"""The strategy `kfed` is the one-shot baseline: k-FED, or a weighted form of it.

k-FED is the method of Dennis, Li and Smith (2021).
"""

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
    """Clients upload their k-means centres once, and the one round delivers and scores the result.

    With `local_k` it is k-FED as published: that many centres from each client, which the server
    clusters unweighted, from a farthest-point start. Without it, clients send more centres, and
    the server weighs them by their rows, as in the start of `ExactKMeans`.

    >>> strategy = KFed(fedkr.settings.Settings(strategy="kfed", sets="9", local_k=3))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=1)  # doctest: +SKIP
    """

    @property
    def n_rounds(self) -> int:
        """Return 1, since all the fitting is done in the start."""
        return 1

    def begin(self, grid: Grid) -> Matrices:
        """Collect the sites' centres, and cluster them into the final model."""
        if self.settings.local_k:
            return self._fit_as_published(self.settings.local_k).sets
        spec = self.start_spec(SearchEffort.MOVES)
        return self.fit_to_summaries(spec).sets

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        """Keep the model as it is, since a reply holds nothing but its score."""
        list(updates)  # the scores are added up as the replies are consumed
        return self.model.sets

    def _fit_as_published(self, local_k: int) -> Model:
        """Ask each site for `local_k` centres, and merge them as the paper does."""
        from fedkr.core.kfed import merge_centres  # it loads the kernels

        query = LocalCentres((local_k,), n_features=self.federation.n_features)
        spec = StartSpec(
            self.sizes, query, max_sites=None, effort=SearchEffort.RESTARTS, needs_full_fit=True
        )
        summaries = self.protection.start.summaries(spec)
        self.protection.start.check_summaries(summaries)
        uploads = [summary for summary in summaries.values() if len(summary.means)]

        n_clusters = self.sizes[0]
        n_centres = sum(len(upload.means) for upload in uploads)
        if n_centres < n_clusters:
            note(
                f"The clients sent {n_centres} centres in all, so k-FED can't make {n_clusters} "
                "clusters. Raise --local-k, or ask for fewer clusters."
            )

        # The codec's rounding needs a row's inertia, and the sites' own is the best guess.
        n_rows = sum(upload.counts.sum() for upload in uploads)
        inertia = sum(upload.inertia for upload in uploads)
        self.state.mean_inertia = inertia / float(n_rows)

        return merge_centres([upload.means for upload in uploads], n_clusters)
