"""When `exact` surveys the sites for badly fitted rows, and what it does with a move that follows.

A survey needs each site's own means, so there is none where the server has only totals.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.pieces import PieceTotals
from fedkr.queries.local_means import SumsAndPieces
from fedkr.queries.request import Request
from fedkr.randomness import stream
from strategies.aggregation.base import Part
from strategies.algorithm import Algorithm
from strategies.server.sites import Site
from strategies.server.state import State
from strategies.starts.summaries import summary_size
from strategies.steps import survey
from strategies.steps.survey import Survey

_BELIED = 1.1  # times the inertia that the start promised: worth a survey


@dataclass
class SurveyState(State):
    """What surveys keep between rounds."""

    known: Array | None = None  # the sites whose clusters the start or a survey has seen
    survey: Survey | None = None  # the one under way
    moved: int = 0  # the round in which the last move was made
    unmoved: Array | None = None  # the protocentroids without that move, until it has proved good
    unmoved_inertia: float = 0.0


@dataclass
class Surveyor:
    """It follows an algorithm whose state is a `SurveyState`."""

    algorithm: Algorithm[Part]
    _heard: list[str] = field(default_factory=list)  # the sites that sent sums in this round

    @property
    def state(self) -> SurveyState:
        """The algorithm's, which a resume replaces."""
        return self.algorithm.state

    @property
    def searching(self) -> bool:
        """Whether a survey is under way, or a move has yet to prove good."""
        return self.state.survey is not None or self.state.unmoved is not None

    def after_start(self, model: Model) -> None:
        """Open a survey in round 1, if the start may have missed clusters."""
        federation = self.algorithm.federation
        able = federation.senders
        if not (able and survey.can_survey(model, federation.rows)):
            return
        self.state.known = np.array([site.name for site in able if site.prepared])
        # A few sites with hardly a mean for each cell may have merged some clusters.
        coarse = summary_size(model.sizes) * max(3, len(able)) < 6 * model.cells
        if (coarse and survey.is_cheap(model)) or len(self.state.known) < len(able):
            self.state.survey = Survey(opened=1)

    def request_for(self, site: Site, request: Request) -> Request:
        """Ask a site for its pieces too, if the survey under way still lacks them."""
        under_way = self.state.survey
        if under_way is None or not site.can_send or site.name in under_way.heard:
            return request
        return replace(request, query=SumsAndPieces(survey.most_pieces(self.algorithm.model)))

    def without_pieces(self, round: int, parts: Iterator[Part]) -> Iterator[Part]:
        """Pass the parts on, and add their pieces to the survey."""
        algorithm, under_way = self.algorithm, self.state.survey
        model = algorithm.model
        rng = stream(algorithm.settings.seed, "survey", round)
        totals = under_way and PieceTotals(model, self.state.spread, survey.sector_bits(model), rng)
        self._heard = []
        surveyed = []
        inertia = 0.0
        for part in parts:
            pieces, site_inertia = part.values.pop("pieces", (None, 0.0))
            if part.site and part.site.can_send:
                self._heard.append(part.site.name)
                if totals and pieces:
                    totals.add(pieces)
                    surveyed.append(part.site.name)
                    inertia += site_inertia
                    algorithm.federation.watch.add_pieces(part.site.name, pieces, model)
            yield part
        if under_way and totals and surveyed:
            under_way.add(model, surveyed, totals.total(), inertia)

    def holds_the_model(self, round: int) -> bool:
        """Whether a recent move suits every site, and a step on the few at hand would undo it."""
        algorithm = self.algorithm
        stand_ins, model = algorithm.protection.aggregator.stand_ins, algorithm.model
        if algorithm.this_round.is_complete or stand_ins.reference is None:
            return False
        if not (self.state.moved and self._waits(self.state.moved, round)):
            return False
        return any(map(stand_ins.unheard, model.each_set if model.multiplies else [0]))

    def after_step(self, round: int, stepped: Model) -> Model:
        """The next model: the one that was `stepped`, a move, or the one before a bad move."""
        state = self.state
        if (unmoved := self._undone_move()) is not None:
            return unmoved
        if state.survey is None:
            if self._calls_for_a_survey(round):
                state.survey = Survey(opened=round + 1)
            return stepped
        lacks_sites = len(state.survey.heard) < len(self.algorithm.federation.senders)
        if lacks_sites and self._waits(state.survey.opened, round):
            return stepped
        return self._close(state.survey, round, stepped)

    def _calls_for_a_survey(self, round: int) -> bool:
        state = self.state
        if state.known is None:
            return False
        if not np.isin(self._heard, state.known).all():  # a site has joined, or is back
            return True
        # The rows that the floor kept out of the start may fit much worse than the others.
        is_belied = 0 < _BELIED * state.promised < state.spread
        return round == 1 and is_belied and survey.is_cheap(self.algorithm.model)

    def _waits(self, since: int, round: int) -> bool:
        """Long enough for every site to be asked several times."""
        return round - since < 3 * math.ceil(1 / self.algorithm.settings.fraction) + 5

    def _close(self, closed: Survey, round: int, stepped: Model) -> Model:
        algorithm, state = self.algorithm, self.state
        state.known = closed.heard
        state.survey = None
        algorithm.federation.watch.remark()
        move = closed.best_move(algorithm.model, stream(algorithm.settings.seed, "move", round))
        if move is None:
            return stepped
        if (inertia := self._whole_inertia()) is not None:
            state.unmoved = stepped.vectors
            state.unmoved_inertia = inertia
        state.moved = round
        state.spread = move.spread
        state.survey = Survey(opened=round + 1)
        algorithm.protection.aggregator.stand_ins.forget()
        return move.model

    def _undone_move(self) -> Model | None:
        """Rows that a survey only counted can belie its promise."""
        state, unmoved = self.state, self.state.unmoved
        if unmoved is None:
            return None
        state.unmoved = None
        inertia = self._whole_inertia()
        if inertia is None or inertia <= state.unmoved_inertia:
            return None
        state.survey = None
        self.algorithm.protection.aggregator.stand_ins.forget()
        return self.algorithm.model.replace(unmoved)

    def _whole_inertia(self) -> float | None:
        """This round's, if it covers every row."""
        scores = self.algorithm.this_round.scores
        return scores.steering_inertia() if scores.rows == self.algorithm.federation.rows else None
