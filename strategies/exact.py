"""The step that pooled rows would give, from statistics that add up over clients."""

from collections.abc import Iterator
from dataclasses import dataclass

from flwr.serverapp import Grid

from fedkr.core.model import Model
from fedkr.protocol.arrays import write_arrays
from fedkr.protocol.tensors import Tensors
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from strategies.aggregation.base import Part
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site
from strategies.starts.summaries import Effort
from strategies.surveyor import Surveyor, SurveyState
from strategies.trials import adopt, best_separated, blanks, start_of

_DOUBTFUL = 1.4  # times the inertia that the start promised: more than plain noise explains


@dataclass
class ExactState(SurveyState):
    """What `ExactKMeans` keeps between rounds."""

    by_column: bool = False  # rows have gaps or sites have offsets, so each column has its counts


class ExactKMeans(ClusteringStrategy[Part]):
    """Plain with one set, and Khatri-Rao with several.

    Each round is Lloyd's step on the pooled rows. Where sites can send their own means and the
    start may have missed clusters, a survey follows, and protocentroids move if that lowers the
    inertia. From a start that the caller gives, it takes steps alone.

    >>> strategy = ExactKMeans(fedkr.settings.Settings(sets="4x4"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    State, asks = ExactState, Sums
    tries_models = True
    state: ExactState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._surveyor = Surveyor(self)

    def prepare(self) -> None:
        if not self.is_prepared:
            super().prepare()
            gaps = self.settings.keeps_gaps and self.federation.has_gaps
            self.state.by_column = gaps or self.settings.site_effects

    def begin(self, grid: Grid) -> Tensors:
        """The sites' means can't stand for rows with gaps or offsets, so those start by trials."""
        must_choose = len(self.settings.shapes) > 1 and not self.protection.start.chooses_a_size
        if self.state.by_column or must_choose:
            return self._by_trials().sets
        return self._from_means().sets

    def request(self, round: int) -> Request:
        arrays = write_arrays(self.codec, self.offset_mark) or None
        return Request(round, query=Sums(by_column=self.state.by_column), arrays=arrays)

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        model, state, surveyor = self.model, self.state, self._surveyor
        total = self.total_of(surveyor.without_pieces(round, updates))
        state.model_arrays |= self.offset_mark
        if not total:  # the round has only scored the model, or the step waits for a site
            return model.sets
        if "known" in total:
            state.model_arrays = self.offset_mark | blanks(self, total)
        if not surveyor.holds_the_model(round):
            spread = state.spread if self.this_round.is_complete else 0.0
            stepped = self.protection.step(model, total, round, spread, self.this_round.whole)
            model = self.this_round.damped(stepped)
        return surveyor.after_step(round, model).sets

    def sample(self, round: int) -> list[Site]:
        return self.federation.sample_in_turn(round)

    def request_for(self, site: Site, request: Request) -> Request:
        return self._surveyor.request_for(site, request)

    @property
    def searching(self) -> bool:
        return self._surveyor.searching

    @property
    def move_unsent(self) -> bool:
        return self.state.moved == self.sent.round

    def doubts(self, spread: float) -> Iterator[str]:
        promised, federation = self.state.promised, self.federation
        if promised and federation.is_thin(self.sizes):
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
        effort = Effort.DEEP if moves and everyone else Effort.MOVES
        model = self.fit_to_summaries(self.wish(effort, settings.start_clients))
        self.protection.start.stand_in_with_means(model)
        if moves:
            self._surveyor.after_start(model)
        return model

    def _by_trials(self) -> Model:
        found = start_of(self).k_means()
        best = best_separated(self, found.each)
        self.state.spread = float(best.total["loss"]) / self.federation.rows
        self.protection.start.go_on_from(best.candidate.model)
        return adopt(self, found, best)
