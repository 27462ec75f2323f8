"""A survey finds where rows fit badly, so that `exact` can move protocentroids there.

It rides on a round. Each site cuts the rows of its cells into *pieces*, and sends the count and
the mean of those that fit worst. The server searches on the pieces for a better model, and a jump
to that model is a *move*. A `Survey` gathers the pieces and searches on them. The `Surveyor`
decides when to open one, and what becomes of its move.

A survey needs each site's own means, so there is none where the server has only totals.
"""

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

# The values that a site may always send for a survey, however small the model. A survey counts as
# cheap if all the model's centroids have no more.
_CHEAP_REPLY_VALUES = 2**12
# Otherwise a site sends one piece for this many protocentroids, so that on wide rows a survey adds
# a quarter to one round's replies.
_PROTOCENTROIDS_PER_PIECE = 4
# There is no survey if a point for each cell that can have rows would take more values than this.
_MAX_POINT_VALUES = 2**23
# The server adds up pieces by cell and sector, and aims at this many values for all of them.
_SECTOR_VALUES = 2**20
# A cell has 2 to the power of so many sectors. More keep pieces apart better, and slow the search.
_MIN_SECTOR_BITS = 3
_MAX_SECTOR_BITS = 8

# A move must gain this share of the inertia. Less is not worth a whole new model, and another
# survey.
_MIN_GAIN_SHARE = 0.003
# A gain that Lloyd's steps would reach anyway is divided by this. Where steps alone would gain
# much, the pieces show in one round where they lead.
_STEP_GAIN_DIVISOR = 30
# The limits of the Lloyd's steps on the pieces, which show where steps alone would lead.
_LLOYD_MAX_ITER = 50
_LLOYD_TOL = 1e-6

# A start with fewer means than this for each cell, over all the sites, may have merged clusters.
_MIN_START_MEANS_PER_CELL = 6
# For that sum, fewer sites count as this many.
_MIN_COUNTED_SITES = 3
# Round 1 calls for a survey if its inertia is above this multiple of what the start promised.
_MAX_INERTIA_OVER_START = 1.1
# A survey waits for its sites until each has had this many turns, and this many rounds more. That
# is long enough for every site to be asked several times.
_WAITING_TURNS = 3
_EXTRA_WAITING_ROUNDS = 5


@dataclass(frozen=True)
class SurveyMove:
    """A move leads to a better model, which a survey has found."""

    model: Model
    mean_inertia: float  # the inertia of a row that it promises


@dataclass
class Survey:
    """A survey gathers each site's pieces once, and then searches on them.

    Under sampling and faults that takes several rounds.
    """

    opened_round: int = field(default=0, metadata={"key": "opened"})
    # The names of the sites whose pieces it has.
    answered_sites: Array = field(
        default_factory=lambda: np.zeros(0, str), metadata={"key": "heard"}
    )
    means: Array | None = None  # of the pieces, (n_pieces, n_features), in scaled units
    counts: Array | None = None  # of their rows, (n_pieces,)
    # The inertia of the rows about their pieces' means, which no move can remove.
    within_inertia: float = field(default=0.0, metadata={"key": "within"})

    def add(self, model: Model, site_names: list[str], pieces: Pieces, inertia: float) -> None:
        """Take in the total of one round's pieces, with those sites' inertia under the `model`."""
        self.answered_sites = np.append(self.answered_sites, site_names)
        self.within_inertia += max(inertia - pieces.explained_inertia, 0)

        means = pieces.means(model)
        counts = pieces.counts
        if self.means is not None and self.counts is not None:
            means = np.vstack([self.means, means])
            counts = np.append(self.counts, counts)
        self.means = means
        self.counts = counts

    def best_move(self, model: Model, rng: np.random.Generator) -> SurveyMove | None:
        """Search for a better model than Lloyd's steps would reach from this one.

        Returns None if none is found that is worth a move.
        """
        if self.means is None or self.counts is None or not len(self.counts):
            return None
        rows = make_rows(self.means, self.counts)
        after_steps = lloyd(rows, model, _LLOYD_MAX_ITER, _LLOYD_TOL)
        best = refine_fit(rows, after_steps, self.within_inertia, rng)

        current_inertia = rows.inertia(model, rows.assign(model))
        gain_over_steps = after_steps.inertia - best.inertia
        gain_over_current = current_inertia - best.inertia
        gain = max(gain_over_steps, gain_over_current / _STEP_GAIN_DIVISOR)
        if gain <= _MIN_GAIN_SHARE * (after_steps.inertia + self.within_inertia):
            return None

        mean_inertia = (best.inertia + self.within_inertia) / self.counts.sum()
        return SurveyMove(best.model.in_standard_form(), mean_inertia)


@dataclass
class SurveyState(State):
    """This state holds what surveys keep between rounds."""

    # The names of the sites whose clusters the start or a survey has seen. It is None in a run
    # without surveys.
    surveyed_sites: Array | None = field(default=None, metadata={"key": "known"})
    # The survey that is under way.
    survey: Survey | None = None
    # The round in which the last move was made, or 0.
    last_move_round: int = field(default=0, metadata={"key": "moved"})
    # The protocentroids without that move, until it has proved good.
    vectors_before_move: Array | None = field(default=None, metadata={"key": "unmoved"})
    # The inertia of all the rows in that round, which the move must not raise.
    inertia_before_move: float = field(default=0.0, metadata={"key": "unmoved_inertia"})


@dataclass
class Surveyor:
    """A surveyor opens and closes the surveys of an algorithm whose state is a `SurveyState`.

    The algorithm calls `after_start` once, and in each round `request_for`, `collect_pieces`,
    `should_skip_step` and `after_step`.
    """

    algorithm: Algorithm[QueryResult]
    # The names of the sites that sent sums in this round.
    _round_senders: list[str] = field(default_factory=list)

    @property
    def state(self) -> SurveyState:
        """Look up the algorithm's state, which a resume replaces."""
        return self.algorithm.state

    @property
    def is_searching(self) -> bool:
        """Say whether a survey is under way, or a move has yet to prove good."""
        return self.state.survey is not None or self.state.vectors_before_move is not None

    def after_start(self, model: Model) -> None:
        """Open a survey in round 1, if the start may have missed clusters."""
        federation = self.algorithm.federation
        senders = federation.senders
        if not (senders and _can_survey(model, federation.n_rows)):
            return

        # So far only the sites that the start asked have been set up.
        heard_names = [site.name for site in senders if site.has_setup]
        self.state.surveyed_sites = np.array(heard_names)
        left_sites_out = len(heard_names) < len(senders)

        # A few sites with hardly a mean for each cell may have merged some clusters.
        n_means = n_summary_means(model.sizes) * max(_MIN_COUNTED_SITES, len(senders))
        was_coarse = n_means < _MIN_START_MEANS_PER_CELL * model.cells
        if (was_coarse and _is_survey_cheap(model)) or left_sites_out:
            self.state.survey = Survey(opened_round=1)

    def request_for(self, site: Site, request: Request) -> Request:
        """Ask a site for its pieces too, if the survey under way still lacks them."""
        survey = self.state.survey
        if survey is None or not site.can_send or site.name in survey.answered_sites:
            return request
        return replace(request, query=SumsAndPieces(_max_pieces(self.algorithm.model)))

    def collect_pieces(self, round: int, results: Iterator[QueryResult]) -> Iterator[QueryResult]:
        """Pass a round's results on without their pieces, and add those to the survey."""
        algorithm = self.algorithm
        model = algorithm.model
        survey = self.state.survey
        rng = random_stream(algorithm.settings.seed, "survey", round)
        totals = None
        if survey:
            totals = PieceTotals(model, self.state.mean_inertia, _sector_bits(model), rng)

        self._round_senders = []
        answered_names = []
        inertia = 0.0
        for result in results:
            pieces, site_inertia = result.values.pop("pieces", (None, 0.0))
            site = result.site
            if site and site.can_send:
                self._round_senders.append(site.name)
                if totals and pieces:
                    totals.add(pieces)
                    answered_names.append(site.name)
                    inertia += site_inertia
                    algorithm.federation.column_checker.add_pieces(site.name, pieces, model)
            yield result

        if survey and totals and answered_names:
            survey.add(model, answered_names, totals.total(), inertia)

    def should_skip_step(self, round: int) -> bool:
        """Say whether a step on the few sites at hand would undo a recent move that suits all.

        A move clears the stand-ins, so for a while the step waits until every site has one again.
        """
        algorithm = self.algorithm
        stand_ins = algorithm.protection.site_aggregator.stand_ins
        if algorithm.active_round.is_complete or stand_ins.reference is None:
            return False

        move_round = self.state.last_move_round
        if not (move_round and self._may_wait_longer(move_round, round)):
            return False

        model = algorithm.model
        turns = model.set_indices if model.is_product else [0]  # a product's sets take turns
        return any(stand_ins.sites_without_result(turn) for turn in turns)

    def after_step(self, round: int, updated: Model) -> Model:
        """Choose the next model: the `updated` one, a move, or the one before a bad move."""
        state = self.state
        if (restored := self._undo_bad_move()) is not None:
            return restored

        survey = state.survey
        if survey is None:
            if self._needs_survey(round):
                state.survey = Survey(opened_round=round + 1)
            return updated

        lacks_sites = len(survey.answered_sites) < len(self.algorithm.federation.senders)
        if lacks_sites and self._may_wait_longer(survey.opened_round, round):
            return updated
        return self._close_survey(survey, round, updated)

    def _needs_survey(self, round: int) -> bool:
        """Say whether this round has shown rows that the start and the surveys did not see."""
        state = self.state
        if state.surveyed_sites is None:
            return False
        if not np.isin(self._round_senders, state.surveyed_sites).all():
            return True  # a site has joined, or is back

        # The rows that min-cluster-size kept out of the start may fit much worse than the others.
        max_mean_inertia = _MAX_INERTIA_OVER_START * state.start_mean_inertia
        is_worse_than_promised = 0 < max_mean_inertia < state.mean_inertia
        return round == 1 and is_worse_than_promised and _is_survey_cheap(self.algorithm.model)

    def _may_wait_longer(self, since_round: int, round: int) -> bool:
        """Say whether it is too soon to give up on the sites that have not answered."""
        rounds_per_turn = math.ceil(1 / self.algorithm.settings.fraction)
        return round - since_round < _WAITING_TURNS * rounds_per_turn + _EXTRA_WAITING_ROUNDS

    def _close_survey(self, survey: Survey, round: int, updated: Model) -> Model:
        """End a survey, and return the model of its move, or the `updated` one if it has none."""
        algorithm = self.algorithm
        state = self.state
        state.surveyed_sites = survey.answered_sites
        state.survey = None
        algorithm.federation.column_checker.warn()

        rng = random_stream(algorithm.settings.seed, "move", round)
        move = survey.best_move(algorithm.model, rng)
        if move is None:
            return updated

        if (inertia := self._inertia_of_all_rows()) is not None:
            state.vectors_before_move = updated.vectors
            state.inertia_before_move = inertia
        state.last_move_round = round
        state.mean_inertia = move.mean_inertia
        state.survey = Survey(opened_round=round + 1)  # one move may open the way to another
        algorithm.protection.site_aggregator.stand_ins.clear()
        return move.model

    def _undo_bad_move(self) -> Model | None:
        """Return the model before the last round's move if that raised the inertia, or else None.

        Rows that a survey only counted can make a move worse than it promised.
        """
        state = self.state
        vectors_before_move = state.vectors_before_move
        if vectors_before_move is None:
            return None
        state.vectors_before_move = None

        inertia = self._inertia_of_all_rows()
        if inertia is None or inertia <= state.inertia_before_move:
            return None
        state.survey = None
        self.algorithm.protection.site_aggregator.stand_ins.clear()
        return self.algorithm.model.replace(vectors_before_move)

    def _inertia_of_all_rows(self) -> float | None:
        """Return this round's inertia, or None if it does not cover every row."""
        scores = self.algorithm.active_round.scores
        if scores.n_rows != self.algorithm.federation.n_rows:
            return None
        return scores.steering_inertia()


def _can_survey(model: Model, n_rows: int) -> bool:
    """Say whether the model has something to move, and is small enough for the search."""
    can_list_points = min(model.cells, n_rows) * model.features <= _MAX_POINT_VALUES
    return (
        model.cells > 1 and can_list_points and is_searched_exactly(model.sizes, model.aggregator)
    )


def _is_survey_cheap(model: Model) -> bool:
    """Say whether a site may send a piece for every cell."""
    return model.cells * model.features <= _CHEAP_REPLY_VALUES


def _max_pieces(model: Model) -> int:
    """Return the number of pieces whose means a site may send."""
    n_by_model_size = math.ceil(len(model.vectors) / _PROTOCENTROIDS_PER_PIECE)
    return max(n_by_model_size, _CHEAP_REPLY_VALUES // model.features)


def _sector_bits(model: Model) -> int:
    """Choose how finely pieces are told apart within a cell, so that the totals stay small."""
    n_sectors = _SECTOR_VALUES / (model.cells * model.features)
    return int(np.clip(np.log2(n_sectors), _MIN_SECTOR_BITS, _MAX_SECTOR_BITS))
