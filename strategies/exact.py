"""The step that pooled rows would give, from statistics that add up over clients."""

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
from strategies.server.site import Site
from strategies.starts.summaries import SearchEffort
from strategies.survey import Surveyor, SurveyState
from strategies.trial_start import (
    adopt_first_model,
    best_by_silhouette,
    make_em_start,
    support_arrays,
)

_DOUBTFUL = 1.4  # times the inertia that the start promised: more than plain noise explains


@dataclass
class ExactState(SurveyState):
    """What `ExactKMeans` keeps between rounds."""

    by_column: bool = False  # rows have gaps or sites have offsets, so each column has its counts


class ExactKMeans(ClusteringStrategy[QueryResult]):
    """Plain with one set, and Khatri-Rao with several.

    Each round is Lloyd's step on the pooled rows. Where sites can send their own means and the
    start may have missed clusters, a survey follows, and protocentroids move if that lowers the
    inertia. From a start that the caller gives, it takes steps alone.

    >>> strategy = ExactKMeans(fedkr.settings.Settings(sets="4x4"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    State, query_type = ExactState, Sums
    can_start_by_trials = True
    state: ExactState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._surveyor = Surveyor(self)

    def prepare(self) -> None:
        if not self.is_prepared:
            super().prepare()
            gaps = self.settings.keeps_gaps and self.federation.has_gaps
            self.state.by_column = gaps or self.settings.site_effects

    def begin(self, grid: Grid) -> Matrices:
        """The sites' means can't stand for rows with gaps or offsets, so those start by trials."""
        must_choose = (
            len(self.settings.size_range) > 1 and not self.protection.start.can_choose_size
        )
        if self.state.by_column or must_choose:
            return self._by_trials().sets
        return self._from_means().sets

    def request(self, round: int) -> Request:
        arrays = write_arrays(self.codec, self.site_offset_arrays) or None
        return Request(round, query=Sums(by_column=self.state.by_column), arrays=arrays)

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        model, state, surveyor = self.model, self.state, self._surveyor
        total = self.round_total(surveyor.collect_pieces(round, updates))
        state.model_arrays |= self.site_offset_arrays
        if not total:  # the round has only scored the model, or the step waits for a site
            return model.sets
        if "known" in total:
            state.model_arrays = self.site_offset_arrays | support_arrays(self, total)
        if not surveyor.should_skip_step(round):
            spread = state.mean_inertia if self.active_round.is_complete else 0.0
            stepped = self.protection.lloyd_step(
                model, total, round, spread, self.active_round.total_result
            )
            model = self.active_round.damp_step(stepped)
        return surveyor.after_step(round, model).sets

    def sample_sites(self, round: int) -> list[Site]:
        return self.federation.sample_in_turn(round)

    def request_for(self, site: Site, request: Request) -> Request:
        return self._surveyor.request_for(site, request)

    @property
    def is_searching(self) -> bool:
        return self._surveyor.is_searching

    @property
    def has_unsent_move(self) -> bool:
        return self.state.last_move_round == self.last_broadcast.round

    def diagnostics(self, spread: float) -> Iterator[str]:
        promised, federation = self.state.start_mean_inertia, self.federation
        if promised and federation.has_few_rows_per_cluster(self.sizes):
            each = federation.rows / len(federation.sites) / max(self.sizes)
            cause = f"A site has only {each:.1f} rows of a cluster on average"
        elif 0 < _DOUBTFUL * promised < spread:
            cause = "Some rows lie far from all others at their sites"
        else:
            return
        yield (
            f"The result may be poor. {cause}, and --min-cluster-size hides a cluster that has "
            "too few at every site. Compare another --seed, or lower that option if sites allow it."
        )

    def _from_means(self) -> Model:
        settings = self.settings
        moves = settings.moves == "on"
        # A hard search on some of the sites would be undone by the survey.
        everyone = len(self.federation.senders) <= settings.start_clients or settings.auto_sets
        effort = SearchEffort.THOROUGH if moves and everyone else SearchEffort.MOVES
        model = self.fit_to_summaries(self.start_spec(effort, settings.start_clients))
        self.protection.start.stand_in_with_means(model)
        if moves:
            self._surveyor.after_start(model)
        return model

    def _by_trials(self) -> Model:
        found = make_em_start(self).fit_k_means()
        best = best_by_silhouette(self, found.best_by_size)
        self.state.mean_inertia = float(best.total["loss"]) / self.federation.rows
        self.protection.start.warm_start(best.cluster_model.model)
        return adopt_first_model(self, found, best)
