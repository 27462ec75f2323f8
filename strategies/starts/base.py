"""What an algorithm is handed to get its first model from."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model
from fedkr.core.statistics import protocentroid_counts
from fedkr.errors import FedkrError
from fedkr.limits import Sizes, check_model_size
from fedkr.protocol.local_summary import LocalSummary
from fedkr.protocol.precision import broadcast_matrices
from fedkr.queries.base import OnlyScores, Query
from fedkr.queries.local_means import Means
from fedkr.randomness import random_stream
from strategies.aggregation.base import FederatedSiteAggregator, OutgoingModel, QueryResult
from strategies.starts.size_budget import guess_sizes, is_budget_in_bytes, shrink_to_budget
from strategies.starts.summaries import SearchEffort, SummaryFit, cluster_summaries

Summaries = dict[str, LocalSummary]  # by site
_RIVAL_STARTS, _MOST_RIVALS = 24, 8
_CLOSE = 0.1  # of the inertia; on rows without clusters, the means can be out by that much


class StartSpec(NamedTuple):
    """What an algorithm wants of its start."""

    sizes: Sizes
    means_query: Means  # that each site sends, where the server may have them
    max_sites: int | None
    effort: SearchEffort
    needs_full_fit: bool  # it takes no Lloyd's steps itself, so the model must fit already


class SummarySpace(NamedTuple):
    """Where rows are summarised: as they are, or as a network embeds them."""

    features: int
    loss_name: str  # the name of the inertia there
    encode_model: Callable[
        [Model, float], OutgoingModel
    ]  # for points in it, with about that spread


class Start:
    """The loop calls `prepare`, and the algorithm then asks for a model or for summaries."""

    can_choose_size: ClassVar[bool] = False  # whether `first_model` picks among a range of them

    def __init__(self, aggregator: FederatedSiteAggregator) -> None:
        self.site_aggregator = aggregator
        self.federation = aggregator.federation
        self.settings = aggregator.federation.settings
        self.last_summaries: Summaries = {}  # that a model was fitted to

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        """Learn the rows' number and scaling. Returns the sizes, and the spread if it is known."""
        rows, features = self.federation.rows, self.federation.features
        sizes = (
            guess_sizes(self.settings, rows, features)
            if is_budget_in_bytes(self.settings)
            else sizes
        )
        check_model_size(sizes, rows, features)
        return sizes, 0.0

    def summaries(self, wish: StartSpec) -> Summaries:
        """Means that stand for the rows."""
        raise NotImplementedError

    def first_model(self, wish: StartSpec) -> SummaryFit:
        """Fit a model to the summaries."""
        return self.fit_within_budget(self.summaries(wish), wish)

    @property
    def heard_every_site(self) -> bool:
        """Whether the last summaries stand for all the sites."""
        return True

    def stand_in_with_means(self, model: Model) -> None:
        """Let a site's own means, if it sent any, stand in for it until its first round."""

    def rows_per_protocentroid(self, model: Model) -> Array | None:
        """Each protocentroid's rows, as far as the last summaries tell."""
        if not self.last_summaries:
            return None
        means = self.last_means()
        shares = (
            protocentroid_counts(model.sizes, means.assign(model), means.weights)
            / means.weights.sum()
        )
        return shares * self.federation.rows

    def last_means(self) -> Rows:
        """The last summaries' means, each with the weight of its rows."""
        summaries = self.last_summaries.values()
        counts = np.concatenate([summary.counts for summary in summaries])
        return make_rows(np.concatenate([summary.means for summary in summaries]), counts)

    def nearby_minima(self, model: Model) -> list[Model]:
        """Other minima that fit the last summaries so well that only the rows can decide."""
        means = self.last_means()
        within = sum(summary.inertia for summary in self.last_summaries.values())
        rng = random_stream(self.settings.seed, "rivals", *model.sizes)
        best = within + means.inertia(model, means.assign(model))
        rivals: dict[float, Model] = {}
        for _ in range(_RIVAL_STARTS):
            fit = fit_model(means, model.sizes, model.aggregator, rng, max_iter=50, moves=False)
            excess = round((within + fit.inertia) / best - 1, 6) if best else 0
            if excess and excess < _CLOSE:
                rivals[excess] = fit.model.in_standard_form()
        return [rivals[excess] for excess in sorted(rivals)[:_MOST_RIVALS]]

    def fit_each_size(self, wish: StartSpec, shapes: Sequence[Sizes]) -> list[Model]:
        """One of each shape, from the same means."""
        summaries = self.summaries(wish)
        return [self.fit_within_budget(summaries, wish._replace(sizes=own)).model for own in shapes]

    def warm_start(self, model: Model) -> float:
        """For a first model from elsewhere. Returns a row's inertia, or 0 if that is not known."""
        return 0.0

    def means_query(self, means: Means) -> Query:
        """For a start within a run: what the round before it asks."""
        return OnlyScores()

    def summaries_from_results(
        self, parts: list[QueryResult], space: SummarySpace, sizes: Sizes
    ) -> list[LocalSummary]:
        """The means to fit, given the answers to `means_query`."""
        return [part.values["summary"] for part in parts]

    def check_summaries(self, summaries: Summaries) -> None:
        """Refuse to go on without a single mean, and remark on columns that are out of line."""
        federation = self.federation
        if not any(len(summary.means) for summary in summaries.values()):
            raise FedkrError(
                f"None of the {len(federation.sites)} clients, with {federation.rows:,} rows in "
                "all, has a cluster as large as its min-cluster-size. Use fewer clients, or lower "
                "that option."
            )
        for name, summary in summaries.items():
            federation.column_checker.add_means(name, summary.means, summary.counts)
        federation.column_checker.warn()

    def fit_within_budget(self, summaries: Summaries, wish: StartSpec) -> SummaryFit:
        self.check_summaries(summaries)
        self.last_summaries = summaries
        settings = self.settings
        sizes = None if settings.auto_sets else wish.sizes
        indicators = int(self.federation.schema.is_indicator.sum())
        while True:
            fit = cluster_summaries(summaries.values(), sizes, settings, 0, wish.effort, indicators)
            assert fit is not None
            matrices, steps = broadcast_matrices(
                fit.mean_inertia, fit.model, self.site_aggregator.codec.uses_previous
            )
            sizes = shrink_to_budget(settings, matrices, steps)
            if sizes is None:
                return fit
