"""The strategy `exact` takes the step that pooled rows would give, from sums over the sites."""

from collections.abc import Iterator
from dataclasses import dataclass

from flwr.serverapp import Grid

from fedkr.core.model import Model
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import write_arrays
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from strategies.aggregation.base import QueryResult
from strategies.flower_adapter import ClusteringStrategy
from strategies.server.sampling import sample_in_turn
from strategies.server.site import Site
from strategies.starts.summaries import SearchEffort
from strategies.survey import Surveyor, SurveyState
from strategies.trial_start import (
    adopt_first_model,
    best_by_silhouette,
    make_em_start,
    support_arrays,
)

# A run that ends above this multiple of the inertia that its start promised gets a note. It is
# more than plain noise explains.
_MAX_INERTIA_OVER_START = 1.4


@dataclass
class ExactState(SurveyState):
    """This state holds what `ExactKMeans` keeps between rounds."""

    # Whether each column has its own counts, as where rows have gaps or sites have offsets.
    by_column: bool = False


class ExactKMeans(ClusteringStrategy[QueryResult]):
    """Fit k-means as if the rows were pooled: plain with one set, and Khatri-Rao with several.

    Each round is Lloyd's step on the pooled rows. Where sites can send their own means and the
    start may have missed clusters, a survey follows, and protocentroids move if that lowers the
    inertia. From a start that the caller gives, it takes steps alone.

    >>> strategy = ExactKMeans(fedkr.settings.Settings(sets="4x4"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    State = ExactState
    query_type = Sums
    can_start_by_trials = True
    state: ExactState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._surveyor = Surveyor(self)

    def prepare(self) -> None:
        """Learn the number of rows, their scaling, and whether each column needs its own counts."""
        if not self.is_prepared:
            super().prepare()
            has_kept_gaps = self.settings.keeps_gaps and self.federation.has_gaps
            self.state.by_column = has_kept_gaps or self.settings.site_effects

    def begin(self, grid: Grid) -> Matrices:
        """Find the model for round 1, from the sites' means or by trials.

        The sites' means can't stand for rows with gaps or offsets, so those start by trials. So
        does a range of sizes, unless the start can choose among them itself.
        """
        has_size_range = len(self.settings.size_range) > 1
        must_choose_size = has_size_range and not self.protection.start.can_choose_size
        if self.state.by_column or must_choose_size:
            return self._start_by_trials().sets
        return self._start_from_means().sets

    def request(self, round: int) -> Request:
        """Ask for each protocentroid's count of rows, and the sum of their residuals."""
        arrays = write_arrays(self.codec, self.site_offset_arrays) or None
        return Request(round, query=Sums(by_column=self.state.by_column), arrays=arrays)

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        """Take Lloyd's step on the round's total, or make the move that a survey has found."""
        model = self.model
        state = self.state
        surveyor = self._surveyor

        total = self.round_total(surveyor.collect_pieces(round, updates))
        state.model_arrays |= self.site_offset_arrays
        if not total:  # the round has only scored the model, or the step waits for a site
            return model.sets
        if "known" in total:  # each column has its own counts
            state.model_arrays = self.site_offset_arrays | support_arrays(self, total)

        if not surveyor.should_skip_step(round):
            active_round = self.active_round
            # The 0 tells the step that a missing site's protocentroids may only look unused.
            mean_inertia = state.mean_inertia if active_round.is_complete else 0.0
            updated = self.protection.lloyd_step(
                model, total, round, mean_inertia, active_round.total_result
            )
            model = active_round.damp_step(updated)
        return surveyor.after_step(round, model).sets

    def sample_sites(self, round: int) -> list[Site]:
        """Pick the sites of a round so that each has a turn before any has a second."""
        return sample_in_turn(self.federation.sites, self.settings, round)

    def request_for(self, site: Site, request: Request) -> Request:
        """Give a site the round's request, or the survey's if that has yet to hear the site."""
        return self._surveyor.request_for(site, request)

    @property
    def is_searching(self) -> bool:
        """Say whether a survey is under way, or a move has yet to prove good."""
        return self._surveyor.is_searching

    @property
    def has_unsent_move(self) -> bool:
        """Say whether the last round ended in a move, which the sites have not yet had."""
        return self.state.last_move_round == self.last_broadcast.round

    def diagnostics(self, mean_inertia: float) -> Iterator[str]:
        """Say so if min-cluster-size may have hidden clusters from the start."""
        federation = self.federation
        # This is 0 unless min-cluster-size kept some rows out of the start.
        start_mean_inertia = self.state.start_mean_inertia

        if start_mean_inertia and federation.has_few_rows_per_cluster(self.sizes):
            rows_per_cluster = federation.n_rows / len(federation.sites) / max(self.sizes)
            cause = f"A site has only {rows_per_cluster:.1f} rows of a cluster on average"
        elif 0 < _MAX_INERTIA_OVER_START * start_mean_inertia < mean_inertia:
            cause = "Some rows lie far from all others at their sites"
        else:
            return
        yield (
            f"The result may be poor. {cause}, and --min-cluster-size hides a cluster that has "
            "too few at every site. Compare another --seed, or lower that option if sites allow it."
        )

    def _start_from_means(self) -> Model:
        """Fit the first model to means that stand for the rows, and open a survey if one is due."""
        settings = self.settings
        allows_moves = settings.moves == "on"
        n_senders = len(self.federation.senders)
        hears_every_site = n_senders <= settings.start_clients or settings.auto_sets

        # A thorough search on only some of the sites would be undone by the survey.
        effort = SearchEffort.THOROUGH if allows_moves and hears_every_site else SearchEffort.MOVES
        model = self.fit_to_summaries(self.start_spec(effort, settings.start_clients))

        self.protection.start.stand_in_with_means(model)
        if allows_moves:
            self._surveyor.after_start(model)
        return model

    def _start_by_trials(self) -> Model:
        """Find the first model by trying many on the sites' totals."""
        start_result = make_em_start(self).fit_k_means()
        best = best_by_silhouette(self, start_result.best_by_size)
        self.state.mean_inertia = float(best.total["loss"]) / self.federation.n_rows
        self.protection.start.warm_start(best.cluster_model.model)
        return adopt_first_model(self, start_result, best)
