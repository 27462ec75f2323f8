"""A `Start` is what an algorithm is handed to get its first model from.

A *summary* is a set of means that stand for rows, each with its count. Most starts get summaries,
and fit the model to those.
"""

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

Summaries = dict[str, LocalSummary]  # by the site's name

# The restarts that look for other minima. More find more of them, and take longer.
_N_RIVAL_RESTARTS = 24
_RIVAL_MAX_ITER = 50
# The most minima that are kept, since each must then be tried on the sites' rows.
_MAX_RIVALS = 8
# A minimum is a rival if its inertia is less than this share above the model's. On rows without
# clusters, the means can be out by that much.
_MAX_RIVAL_EXCESS = 0.1
# Minima whose excess is the same to this many decimals count as one.
_EXCESS_DECIMALS = 6


class StartSpec(NamedTuple):
    """A spec says what an algorithm wants of its start."""

    sizes: Sizes
    # What each site is asked, where the server may have a site's own means.
    means_query: Means
    # The most sites to ask that of, or None for all.
    max_sites: int | None
    effort: SearchEffort
    # Whether the model must fit already, because the algorithm takes no Lloyd's steps itself.
    needs_full_fit: bool


class SummarySpace(NamedTuple):
    """Rows are summarised in some space: as they are, or as a network embeds them."""

    features: int
    # The name under which the sites report the inertia in this space.
    loss_name: str
    # Encodes points in this space for the sites, given about what inertia a row has there.
    encode_model: Callable[[Model, float], OutgoingModel]


class Start:
    """A start learns what it must of the rows, and finds the first model.

    The loop calls `prepare`, and the algorithm then asks for a model or for summaries. There is a
    subclass for each protection.
    """

    # Whether `first_model` itself picks one of a range of sizes.
    can_choose_size: ClassVar[bool] = False

    def __init__(self, site_aggregator: FederatedSiteAggregator) -> None:
        self.site_aggregator = site_aggregator
        self.federation = site_aggregator.federation
        self.settings = site_aggregator.federation.settings
        self.last_summaries: Summaries = {}  # those that a model was last fitted to

    # From the sites to the first model.

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        """Learn the number of rows and their scaling.

        Returns the sizes, which a budget in bytes changes, and a row's inertia, or 0 if that is
        not known.
        """
        n_rows = self.federation.n_rows
        n_features = self.federation.n_features
        if is_budget_in_bytes(self.settings):
            sizes = guess_sizes(self.settings, n_rows, n_features)
        check_model_size(sizes, n_rows, n_features)
        return sizes, 0.0

    def first_model(self, spec: StartSpec) -> SummaryFit:
        """Get summaries of the rows, and fit the first model to them."""
        return self.fit_within_budget(self.summaries(spec), spec)

    def fit_each_size(self, spec: StartSpec, size_range: Sequence[Sizes]) -> list[Model]:
        """Fit one model of each size, all to the same summaries."""
        summaries = self.summaries(spec)
        fits = [
            self.fit_within_budget(summaries, spec._replace(sizes=sizes)) for sizes in size_range
        ]
        return [fit.model for fit in fits]

    def summaries(self, spec: StartSpec) -> Summaries:
        """Get means that stand for the rows, in scaled units."""
        raise NotImplementedError

    def check_summaries(self, summaries: Summaries) -> None:
        """Refuse to go on without a single mean, and warn about columns that are out of line."""
        federation = self.federation
        if not any(len(summary.means) for summary in summaries.values()):
            raise FedkrError(
                f"None of the {len(federation.sites)} clients, with {federation.n_rows:,} rows in "
                "all, has a cluster as large as its min-cluster-size. Use fewer clients, or lower "
                "that option."
            )
        for name, summary in summaries.items():
            federation.column_checker.add_means(name, summary.means, summary.counts)
        federation.column_checker.warn()

    def fit_within_budget(self, summaries: Summaries, spec: StartSpec) -> SummaryFit:
        """Fit a model to the summaries, and smaller ones until one is within a budget in bytes."""
        self.check_summaries(summaries)
        self.last_summaries = summaries

        settings = self.settings
        sizes = None if settings.auto_sets else spec.sizes
        n_indicators = int(self.federation.schema.is_indicator.sum())
        while True:
            fit = cluster_summaries(
                summaries.values(),
                sizes,
                settings,
                round=0,
                effort=spec.effort,
                n_indicators=n_indicators,
            )
            assert fit is not None

            matrices, steps = broadcast_matrices(
                fit.mean_inertia, fit.model, self.site_aggregator.codec.uses_previous
            )
            sizes = shrink_to_budget(settings, matrices, steps)
            if sizes is None:
                return fit

    def warm_start(self, model: Model) -> float:
        """Get ready for a first model that comes from elsewhere.

        Returns a row's inertia under it, or 0 if that is not known.
        """
        return 0.0

    # What the last summaries tell.

    @property
    def heard_every_site(self) -> bool:
        """Say whether the last summaries stand for all the sites."""
        return True

    def last_means(self) -> Rows:
        """Return the last summaries' means, each with the weight of its rows."""
        summaries = self.last_summaries.values()
        counts = np.concatenate([summary.counts for summary in summaries])
        means = np.concatenate([summary.means for summary in summaries])
        return make_rows(means, counts)

    def stand_in_with_means(self, model: Model) -> None:
        """Let a site's own means, if it sent any, stand in for it until its first round."""

    def rows_per_protocentroid(self, model: Model) -> Array | None:
        """Estimate each protocentroid's rows at all the sites, as far as the last summaries tell.

        The result has shape (n_protocentroids,), and is None if there are no summaries.
        """
        if not self.last_summaries:
            return None
        means = self.last_means()
        counts = protocentroid_counts(model.sizes, means.assign(model), means.weights)
        shares = counts / means.weights.sum()
        return shares * self.federation.n_rows

    def nearby_minima(self, model: Model) -> list[Model]:
        """Find other minima that fit the last summaries so well that only the rows can decide.

        The best of them comes first.
        """
        means = self.last_means()
        within_inertia = sum(summary.inertia for summary in self.last_summaries.values())
        model_inertia = within_inertia + means.inertia(model, means.assign(model))
        rng = random_stream(self.settings.seed, "rivals", *model.sizes)

        rivals_by_excess: dict[float, Model] = {}
        for _ in range(_N_RIVAL_RESTARTS):
            fit = fit_model(
                means, model.sizes, model.aggregator, rng, max_iter=_RIVAL_MAX_ITER, moves=False
            )
            if not model_inertia:  # a perfect fit has no rival
                continue
            excess = round((within_inertia + fit.inertia) / model_inertia - 1, _EXCESS_DECIMALS)
            if excess != 0 and excess < _MAX_RIVAL_EXCESS:
                rivals_by_excess[excess] = fit.model.in_standard_form()

        lowest_excesses = sorted(rivals_by_excess)[:_MAX_RIVALS]
        return [rivals_by_excess[excess] for excess in lowest_excesses]

    # A start within a run, as the deep strategies have after pretraining.

    def means_query(self, means: Means) -> Query:
        """Give the query for the round before the start.

        It is `means` where sites may send their own, and otherwise asks only for the scores.
        """
        return OnlyScores()

    def summaries_from_results(
        self, results: list[QueryResult], space: SummarySpace, sizes: Sizes
    ) -> list[LocalSummary]:
        """Get the means to fit a model of these `sizes` to, given the answers to `means_query`."""
        return [result.values["summary"] for result in results]
