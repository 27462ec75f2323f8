"""The step that pooled rows would give, from statistics that add up over clients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array, Model
from fedkr.core.pieces import PieceTotals
from fedkr.core.search.devices import place
from fedkr.core.statistics import ClusterSums
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import write_arrays
from fedkr.protocol.summary import Summary
from fedkr.protocol.tensors import Tensors
from fedkr.queries.base import Shape
from fedkr.queries.local_means import SumsAndPieces
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.randomness import stream
from strategies.aggregation.base import Part
from strategies.aggregation.open import OpenAggregator
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site
from strategies.server.state import State
from strategies.starts.summaries import Effort, summary_size
from strategies.steps import survey
from strategies.steps.survey import Survey
from strategies.trials import adopt, best_separated, blanks, start_of

# Times the inertia that the start promised: worth a survey, and more than plain noise explains.
_BELIED, _DOUBTFUL = 1.1, 1.4


@dataclass
class ExactState(State):
    """What surveys keep between rounds."""

    by_column: bool = False  # rows have gaps or sites have offsets, so it starts by trials
    known: Array | None = None  # the sites whose clusters the start or a survey has seen
    survey: Survey | None = None  # the one under way
    moved: int = 0  # the round in which the last move was made
    unmoved: Array | None = None  # the protocentroids without that move, until it has proved good
    unmoved_inertia: float = 0.0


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

    def prepare(self) -> None:
        if not self.is_prepared:
            super().prepare()
            gaps = self.settings.keeps_gaps and self.federation.has_gaps
            self.state.by_column = gaps or self.settings.site_effects

    def begin(self, grid: Grid) -> Tensors:
        self.prepare()
        several = len(self.settings.shapes) > 1 and not self.protection.aggregator.spends
        if self.state.by_column or several:
            found = start_of(self).k_means()
            best = best_separated(self, found.each)
            self.state.spread = float(best.total["loss"]) / self.federation.rows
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
        """A site's starting means stand in for it until its first round."""
        aggregator, query = self.protection.aggregator, Sums()
        if not (summaries and self.exact_search) or self.state.by_column:
            return
        assert isinstance(aggregator, OpenAggregator), "no other has the sites' own means"
        aggregator.prepare_stand_ins(query, Shape(1, model))
        if aggregator.stand_ins.reference is None:
            return
        for name, summary in summaries.items():
            if not len(summary.counts):
                continue
            rows = place(summary.means, summary.counts)
            codes = rows.assign(model)
            for turn in model.each_set if model.multiplies else [0]:
                part = ClusterSums.of(rows, model, codes, rows.weights, turn)
                aggregator.stand_ins.keep(name, query, Shape(turn + 1, model), part.values())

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
        query = Sums(by_column=self.state.by_column)
        arrays = write_arrays(self.codec, self.offset_mark) or None
        return replace(super().request(round), query=query, arrays=arrays)

    def request_for(self, site: Site, request: Request) -> Request:
        under_way = self.state.survey
        if under_way is None or not site.can_send or site.name in under_way.heard:
            return request
        return replace(request, query=SumsAndPieces(survey.most_pieces(self.model)))

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        state = self.state
        heard: list[Part] = []
        total = self.total_of(self._surveyed(round, updates, heard))
        state.model_arrays |= self.offset_mark
        if not total:  # the round has only scored the model, or the step waits for a site
            return self.model.sets
        if "known" in total:
            state.model_arrays = self.offset_mark | blanks(self, total)
        stepped = self._step(round, total, heard[0])
        names = [part.site.name for part in heard if part.site and part.site.can_send]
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

    def _surveyed(self, round: int, parts: Iterator[Part], heard: list[Part]) -> Iterator[Part]:
        """The parts without their pieces, which go to the survey. `heard` gets who sent each."""
        model, under_way = self.model, self.state.survey
        rng = stream(self.settings.seed, "survey", round)
        totals = under_way and PieceTotals(model, self.state.spread, survey.sector_bits(model), rng)
        names = []
        inertia = 0.0
        for part in parts:
            heard.append(replace(part, values={}) if part.site else part)  # thousands may come
            pieces, site_inertia = part.values.pop("pieces", (None, 0.0))
            if totals and pieces and part.site and part.site.can_send:
                totals.add(pieces)
                names.append(part.site.name)
                inertia += site_inertia
                self.federation.watch.add_pieces(part.site.name, pieces, model)
            yield part
        if under_way and totals and names:
            under_way.add(model, names, totals.total(), inertia)

    def _step(self, round: int, total: Values, asked: Part) -> Model:
        assert self.round is not None
        state, model = self.state, self.model
        if self.round.is_complete:
            return self.protection.step(model, total, round, state.spread, asked)
        stand_ins = self.protection.aggregator.stand_ins
        if state.moved and stand_ins.reference is not None and self._waits(state.moved, round):
            turns = model.each_set if model.multiplies else [0]
            if any(map(stand_ins.unheard, turns)):
                return model  # it suits every site, and a step on a few would undo that
        return self.protection.step(model, total, round, 0.0, asked)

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
        state.survey = Survey(opened=round + 1)
        self.protection.aggregator.stand_ins.forget()
        return move.model

    def _undone_move(self) -> Model | None:
        """Rows that a survey only counted can belie its promise."""
        state, inertia = self.state, self._whole_inertia()
        unmoved, state.unmoved = state.unmoved, None
        if unmoved is None or inertia is None or inertia <= state.unmoved_inertia:
            return None
        state.survey = None
        self.protection.aggregator.stand_ins.forget()
        return self.model.replace(unmoved)

    def _whole_inertia(self) -> float | None:
        """This round's, if it covers every row."""
        assert self.round is not None
        scores = self.round.scores
        return scores.steering_inertia() if scores.rows == self.federation.rows else None
