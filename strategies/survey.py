"""Surveys: finding where rows fit badly, and moving protocentroids there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Array, Model
from fedkr.core.pieces import Pieces, PieceTotals
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import is_searched_exactly
from fedkr.core.starts.refinement import refine_fit
from fedkr.queries.local_means import SumsAndPieces
from fedkr.queries.request import Request
from fedkr.randomness import random_stream
from strategies.aggregation.base import QueryResult
from strategies.algorithm import Algorithm
from strategies.server.site import Site
from strategies.server.state import State
from strategies.starts.summaries import n_summary_means

_REPLY_VALUES = 2**12  # a site may always send this many, however small the model
_BUCKET_VALUES, _POINT_VALUES = 2**20, 2**23
_LEAST_GAIN = 0.003  # of the inertia; less is not worth a whole new model, and another survey


def can_survey(model: Model, rows: int) -> bool:
    listable = min(model.cells, rows) * model.features <= _POINT_VALUES
    return model.cells > 1 and listable and is_searched_exactly(model.sizes, model.aggregator)


def is_survey_cheap(model: Model) -> bool:
    return model.cells * model.features <= _REPLY_VALUES


def max_pieces(model: Model) -> int:
    """On wide rows, a survey adds a quarter to one round's replies."""
    return max(-(-len(model.vectors) // 4), _REPLY_VALUES // model.features)


def sector_bits(model: Model) -> int:
    """How finely pieces are told apart within a cell, so that the totals stay small."""
    return int(np.clip(np.log2(_BUCKET_VALUES / (model.cells * model.features)), 3, 8))


@dataclass(frozen=True)
class SurveyMove:
    """A better model that a survey has found."""

    model: Model
    mean_inertia: float  # the inertia of a row that it promises


@dataclass
class Survey:
    """Each site answers once. Under sampling and faults that takes several rounds."""

    opened_round: int = field(default=0, metadata={"key": "opened"})
    # the sites' names
    answered_sites: Array = field(
        default_factory=lambda: np.zeros(0, str), metadata={"key": "heard"}
    )
    means: Array | None = None
    counts: Array | None = None
    within_inertia: float = field(default=0.0, metadata={"key": "within"})

    def add(self, model: Model, names: list[str], total: Pieces, inertia: float) -> None:
        """One round's answers, with those sites' inertia."""
        self.answered_sites = np.append(self.answered_sites, names)
        self.within_inertia += max(inertia - total.explained_inertia, 0)
        means, counts = total.means(model), total.counts
        if self.means is not None and self.counts is not None:
            means, counts = np.vstack([self.means, means]), np.append(self.counts, counts)
        self.means, self.counts = means, counts

    def best_move(self, model: Model, rng: np.random.Generator) -> SurveyMove | None:
        """A better model than Lloyd's steps would reach from this one, if one is found."""
        if self.means is None or self.counts is None or not len(self.counts):
            return None
        rows = make_rows(self.means, self.counts)
        nearby = lloyd(rows, model, 50, 1e-6)
        best = refine_fit(rows, nearby, self.within_inertia, rng)
        # Where steps alone would gain much, the pieces show in one round where they lead.
        now = rows.inertia(model, rows.assign(model))
        gain = max(nearby.inertia - best.inertia, (now - best.inertia) / 30)
        if gain <= _LEAST_GAIN * (nearby.inertia + self.within_inertia):
            return None
        return SurveyMove(
            best.model.in_standard_form(), (best.inertia + self.within_inertia) / self.counts.sum()
        )


# TODO37 joined: When `exact` surveys the sites for badly fitted rows, and what it does with a move that follows.
# TODO37 joined:
# TODO37 joined: A survey needs each site's own means, so there is none where the server has only totals.

_BELIED = 1.1  # times the inertia that the start promised: worth a survey


@dataclass
class SurveyState(State):
    """What surveys keep between rounds."""

    # the sites whose clusters the start or a survey has seen
    surveyed_sites: Array | None = field(default=None, metadata={"key": "known"})
    survey: Survey | None = None  # the one under way
    # the round in which the last move was made
    last_move_round: int = field(default=0, metadata={"key": "moved"})
    # the protocentroids without that move, until it has proved good
    vectors_before_move: Array | None = field(default=None, metadata={"key": "unmoved"})
    inertia_before_move: float = field(default=0.0, metadata={"key": "unmoved_inertia"})


@dataclass
class Surveyor:
    """It follows an algorithm whose state is a `SurveyState`."""

    algorithm: Algorithm[QueryResult]
    _heard: list[str] = field(default_factory=list)  # the sites that sent sums in this round

    @property
    def state(self) -> SurveyState:
        """The algorithm's, which a resume replaces."""
        return self.algorithm.state

    @property
    def is_searching(self) -> bool:
        """Whether a survey is under way, or a move has yet to prove good."""
        return self.state.survey is not None or self.state.vectors_before_move is not None

    def after_start(self, model: Model) -> None:
        """Open a survey in round 1, if the start may have missed clusters."""
        federation = self.algorithm.federation
        able = federation.senders
        if not (able and can_survey(model, federation.rows)):
            return
        self.state.surveyed_sites = np.array([site.name for site in able if site.has_setup])
        # A few sites with hardly a mean for each cell may have merged some clusters.
        coarse = n_summary_means(model.sizes) * max(3, len(able)) < 6 * model.cells
        if (coarse and is_survey_cheap(model)) or len(self.state.surveyed_sites) < len(able):
            self.state.survey = Survey(opened_round=1)

    def request_for(self, site: Site, request: Request) -> Request:
        """Ask a site for its pieces too, if the survey under way still lacks them."""
        under_way = self.state.survey
        if under_way is None or not site.can_send or site.name in under_way.answered_sites:
            return request
        return replace(request, query=SumsAndPieces(max_pieces(self.algorithm.model)))

    def collect_pieces(self, round: int, parts: Iterator[QueryResult]) -> Iterator[QueryResult]:
        """Pass the parts on, and add their pieces to the survey."""
        algorithm, under_way = self.algorithm, self.state.survey
        model = algorithm.model
        rng = random_stream(algorithm.settings.seed, "survey", round)
        totals = under_way and PieceTotals(model, self.state.mean_inertia, sector_bits(model), rng)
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
                    algorithm.federation.column_checker.add_pieces(part.site.name, pieces, model)
            yield part
        if under_way and totals and surveyed:
            under_way.add(model, surveyed, totals.total(), inertia)

    def should_skip_step(self, round: int) -> bool:
        """Whether a recent move suits every site, and a step on the few at hand would undo it."""
        algorithm = self.algorithm
        stand_ins, model = algorithm.protection.site_aggregator.stand_ins, algorithm.model
        if algorithm.active_round.is_complete or stand_ins.reference is None:
            return False
        if not (self.state.last_move_round and self._waits(self.state.last_move_round, round)):
            return False
        return any(
            map(stand_ins.sites_without_result, model.set_indices if model.is_product else [0])
        )

    def after_step(self, round: int, stepped: Model) -> Model:
        """The next model: the one that was `stepped`, a move, or the one before a bad move."""
        state = self.state
        if (unmoved := self._undone_move()) is not None:
            return unmoved
        if state.survey is None:
            if self._calls_for_a_survey(round):
                state.survey = Survey(opened_round=round + 1)
            return stepped
        lacks_sites = len(state.survey.answered_sites) < len(self.algorithm.federation.senders)
        if lacks_sites and self._waits(state.survey.opened_round, round):
            return stepped
        return self._close(state.survey, round, stepped)

    def _calls_for_a_survey(self, round: int) -> bool:
        state = self.state
        if state.surveyed_sites is None:
            return False
        if not np.isin(self._heard, state.surveyed_sites).all():  # a site has joined, or is back
            return True
        # The rows that the floor kept out of the start may fit much worse than the others.
        is_belied = 0 < _BELIED * state.start_mean_inertia < state.mean_inertia
        return round == 1 and is_belied and is_survey_cheap(self.algorithm.model)

    def _waits(self, since: int, round: int) -> bool:
        """Long enough for every site to be asked several times."""
        return round - since < 3 * math.ceil(1 / self.algorithm.settings.fraction) + 5

    def _close(self, closed: Survey, round: int, stepped: Model) -> Model:
        algorithm, state = self.algorithm, self.state
        state.surveyed_sites = closed.answered_sites
        state.survey = None
        algorithm.federation.column_checker.warn()
        move = closed.best_move(
            algorithm.model, random_stream(algorithm.settings.seed, "move", round)
        )
        if move is None:
            return stepped
        if (inertia := self._whole_inertia()) is not None:
            state.vectors_before_move = stepped.vectors
            state.inertia_before_move = inertia
        state.last_move_round = round
        state.mean_inertia = move.mean_inertia
        state.survey = Survey(opened_round=round + 1)
        algorithm.protection.site_aggregator.stand_ins.clear()
        return move.model

    def _undone_move(self) -> Model | None:
        """Rows that a survey only counted can belie its promise."""
        state, unmoved = self.state, self.state.vectors_before_move
        if unmoved is None:
            return None
        state.vectors_before_move = None
        inertia = self._whole_inertia()
        if inertia is None or inertia <= state.inertia_before_move:
            return None
        state.survey = None
        self.algorithm.protection.site_aggregator.stand_ins.clear()
        return self.algorithm.model.replace(unmoved)

    def _whole_inertia(self) -> float | None:
        """This round's, if it covers every row."""
        scores = self.algorithm.active_round.scores
        return scores.steering_inertia() if scores.rows == self.algorithm.federation.rows else None
