"""The step that pooled rows would give, from statistics that add up over clients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import iadd
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.em.known_means import KnownMeans
from fedkr.core.model import Array, Model
from fedkr.core.pieces import Pieces, PieceTotals
from fedkr.protocol.residuals import Residuals
from fedkr.protocol.summary import Summary
from fedkr.protocol.tensors import Tensors
from fedkr.queries.local_means import SumsAndPieces
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.randomness import stream
from strategies.aggregation.base import Part
from strategies.aggregation.stand_ins import worth_keeping
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site
from strategies.server.state import State
from strategies.starts.summaries import Effort, summary_size
from strategies.steps import survey
from strategies.steps.latest import LatestStatistics, values_needed
from strategies.steps.survey import Survey
from strategies.trials import adopt, best_separated, next_candidate, trials_of, with_candidate

# Times the inertia that the start promised: worth a survey, and more than plain noise explains.
_BELIED, _DOUBTFUL = 1.1, 1.4


@dataclass
class ExactState(State):
    """What surveys and stand-ins keep between rounds."""

    by_column: bool = False  # rows have gaps or sites have offsets, so it asks for `KnownSums`
    known: Array | None = None  # the sites whose clusters the start or a survey has seen
    survey: Survey | None = None  # the one under way
    latest: LatestStatistics | None = None
    sites_missed: bool = False  # some round has done without a site
    moved: int = 0  # the round in which the last move was made
    unmoved: Array | None = None  # the protocentroids without that move, until it has proved good
    unmoved_inertia: float = 0.0


@dataclass(frozen=True)
class Answer:
    """One site's statistics, or the total of all sites'."""

    site: Site | None
    inertia: float
    residuals: Residuals
    pieces: Pieces | None
    part: Part | None = None


class ExactKMeans(ClusteringStrategy[Answer]):
    """Plain with one set, and Khatri-Rao with several.

    Each round is Lloyd's step on the pooled rows. Where sites can send their own means and the
    start may have missed clusters, a survey follows, and protocentroids move if that lowers the
    inertia. From a start that the caller gives, it takes steps alone.

    >>> strategy = ExactKMeans(fedkr.settings.Settings(sets="4x4"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    State, asks = ExactState, Sums
    state: ExactState

    def prepare(self) -> None:
        if not self.is_prepared:
            super().prepare()
            gaps = self.settings.keeps_gaps and self.federation.has_gaps
            self.state.by_column = gaps or self.settings.site_effects

    def begin(self, grid: Grid) -> Tensors:
        self.prepare()
        several = len(self.settings.shapes) > 1 and not self.protection.aggregator.spends
        if self.state.by_column or several:
            found = trials_of(self).k_means()
            best = best_separated(self, found.each)
            self.state.spread = float(best.total["loss"]) / self.federation.rows
            if not self.state.by_column:
                self.protection.start.go_on_from(best.candidate.model)
            return adopt(self, found, best).sets
        means, moves = summary_size(self.sizes), self.settings.moves == "on"
        able, most = self.federation.senders, self.settings.start_clients
        # A hard search on some of the sites would be undone by the survey.
        everyone = len(able) <= most or self.settings.auto_sets
        effort = Effort.DEEP if moves and everyone else Effort.MOVES
        model = self.fit_to_summaries(grid, (means,), most, effort)
        if moves and able and survey.can_survey(model, self.federation.rows):
            self.state.known = np.array([site.name for site in able if site.prepared])
            # A few sites with hardly a mean for each cell may have merged some clusters.
            coarse = summary_size(self.sizes) * max(3, len(able)) < 6 * model.cells
            if (coarse and survey.is_cheap(model)) or len(self.state.known) < len(able):
                self.state.survey = Survey(opened=1)
        return model.sets

    def started(self, model: Model, summaries: dict[str, Summary]) -> None:
        if self.exact_search and not self.state.by_column and (latest := self._latest(model)):
            for name, summary in summaries.items():
                latest.put_summary(name, summary, model)

    @property
    def searching(self) -> bool:
        return self.state.survey is not None or self.state.unmoved is not None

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

    def sample(self, round: int) -> list[Site]:
        return self.federation.sample_in_turn(round)

    def request(self, round: int) -> Request:
        if not self.state.by_column:
            return replace(super().request(round), query=Sums())
        return with_candidate(super().request(round), self._candidate(), self)

    def _candidate(self) -> KnownMeans:
        origins = self.federation.schema.level_origins
        return KnownMeans(self.model, origins, offsets=self.has_offsets)

    def request_for(self, site: Site, request: Request) -> Request:
        under_way = self.state.survey
        if under_way is None or not site.can_send or site.name in under_way.heard:
            return request
        return replace(request, query=SumsAndPieces(survey.most_pieces(self.model)))

    def update_from(self, part: Part) -> Any:
        if self.state.by_column:
            return part
        inertia, pieces = float(part.values.get("inertia", 0)), part.values.get("pieces")
        return Answer(part.site, inertia, Residuals.among(part.values), pieces, part)

    def combine(self, round: int, updates: Iterator[Any]) -> Tensors:
        if self.state.by_column:
            return next_candidate(self._candidate(), updates, self).model.sets
        total, names = self._add_up(round, updates)
        if total is None:  # the round has only scored the model
            return self.model.sets
        state, stepped = self.state, self._step(round, total)
        if (unmoved := self._undone_move()) is not None:
            return unmoved.sets
        if state.survey is None:
            if state.known is not None and (
                not np.isin(names, state.known).all()  # a site has joined, or is back
                or (round == 1 and self._start_missed_rows())
            ):
                state.survey = Survey(opened=round + 1)
            return stepped.sets
        if len(state.survey.heard) < len(self.federation.senders) and self._waits(
            state.survey.opened, round
        ):
            return stepped.sets
        return self._close_survey(state.survey, round, stepped).sets

    def _start_missed_rows(self) -> bool:
        """Whether the rows that the floor kept out of it fit much worse than the others."""
        promised = self.state.promised
        return survey.is_cheap(self.model) and 0 < _BELIED * promised < self.state.spread

    def _waits(self, since: int, round: int) -> bool:
        """Long enough for every site to be asked several times."""
        return round - since < 3 * math.ceil(1 / self.settings.fraction) + 5

    def _add_up(self, round: int, answers: Iterator[Answer]) -> tuple[Answer | None, list[str]]:
        """The round's total, and the names of the sites in it that can send a vector."""
        model, latest, pieces = self.model, self._latest(self.model), None
        if self.state.survey:
            rng = stream(self.settings.seed, "survey", round)
            pieces = PieceTotals(model, self.state.spread, survey.sector_bits(model), rng)
        total, names, surveyed, inertia = None, [], [], 0.0
        for answer in answers:
            if (site := answer.site) and site.can_send:
                names.append(site.name)
                if latest:
                    latest.put(site.name, answer.residuals, model, round)
                if pieces and answer.pieces:
                    pieces.add(answer.pieces)
                    surveyed.append(site.name)
                    self.federation.watch.add_pieces(site.name, answer.pieces, model)
                    inertia += answer.inertia
            if total:
                iadd(total.residuals, answer.residuals)
            total = total or answer
        if self.state.survey and pieces and surveyed:
            self.state.survey.add(model, surveyed, pieces.total(), inertia)
        return total, names

    def _latest(self, model: Model) -> LatestStatistics | None:
        state, settings = self.state, self.settings
        needed = state.sites_missed or settings.fraction < 1 or settings.dropout > 0
        values = values_needed(model, len(self.federation.senders))
        if not worth_keeping(values, needed):
            state.latest = None
        else:
            state.latest = state.latest or LatestStatistics.empty(model)
            state.latest.admit([site.name for site in self.federation.senders])
        return state.latest

    def _step(self, round: int, answer: Answer) -> Model:
        state, model, total = self.state, self.model, answer.residuals
        everyone = (total.counts + total.idle)[: self.sizes[0]].sum() == self.federation.rows
        if not everyone:
            state.sites_missed = True
            if state.latest:
                if state.moved and not state.latest.heard.all() and self._waits(state.moved, round):
                    return model  # it suits every site, and a step on a few would undo that
                total = state.latest.total(model, round)
        return self.protection.step(
            model, total, round, state.spread if everyone else 0.0, answer.part
        )

    def _close_survey(self, closed: Survey, round: int, stepped: Model) -> Model:
        state = self.state
        state.known, state.survey = closed.heard, None
        self.federation.watch.remark()
        move = closed.best_move(self.model, stream(self.settings.seed, "move", round))
        if move is None:
            return stepped
        if (inertia := self._whole_inertia()) is not None:
            state.unmoved, state.unmoved_inertia = stepped.vectors, inertia
        state.moved, state.spread = round, move.spread
        state.latest, state.survey = None, Survey(opened=round + 1)
        return move.model

    def _undone_move(self) -> Model | None:
        """Rows that a survey only counted can belie its promise."""
        state, inertia = self.state, self._whole_inertia()
        unmoved, state.unmoved = state.unmoved, None
        if unmoved is None or inertia is None or inertia <= state.unmoved_inertia:
            return None
        state.latest = state.survey = None
        return self.model.replace(unmoved)

    def _whole_inertia(self) -> float | None:
        """This round's, if it covers every row."""
        assert self.round is not None
        scores = self.round.scores
        return scores.steering_inertia() if scores.rows == self.federation.rows else None
