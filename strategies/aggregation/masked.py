"""Masked aggregation, for --secure: the server gets exact totals, and no site's own part."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flwr.app import Message

from fedkr.core.model import Array, Model
from fedkr.limits import Sizes
from fedkr.notes import note
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.broadcast import Broadcast
from fedkr.queries.base import ExpectedMagnitudes, Total
from fedkr.queries.fixed_point import FixedPointLayout
from fedkr.queries.request import extract_scores
from fedkr.queries.scores import NO_TABLE, TABLE_BY_CELL, TABLE_BY_CLASS, LeftOutRows, Scores
from fedkr.settings import Settings
from strategies.aggregation.base import (
    NO_MODEL,
    FederatedSiteAggregator,
    OutgoingModel,
    QueryResult,
    Round,
    RoundPlan,
    sum_results,
)
from strategies.aggregation.fixed_point_ranges import FixedPointSearch
from strategies.aggregation.masked_federation import MaskedFederation
from strategies.aggregation.masked_sum import MaskedSum, UnmaskedTotal
from strategies.aggregation.stand_ins import StandIns, warn_about_lost_sites

# A masked table has every entry, zeros too. Larger ones come in the last round alone, or never.
_EVERY_ROUND, _LAST_ROUND = 2**14, 2**22
_FEW_CELLS = 2**9  # without labels, only the last round's sizes are used; so many cost nothing
_SPARSE = 2**16  # with more cells than this and than the rows, their sizes are nearly all 0
_SWAMPED = 1e-3  # of the expected inertia, that of the rows that count


@dataclass
class MaskedState:
    """What a resume needs. It agrees on new keys, so none are kept."""

    rows: int = 0
    roster: Array | None = None  # the sites' names
    dropped: Array | None = None
    classes: Array | None = None
    fingerprint: str = ""
    inertia: float = 0.0  # as the last totals had it
    # of that, the part of the rows that did not sit out
    active_inertia: float = field(default=0.0, metadata={"key": "active"})
    # the largest entry of the last round's
    last_max_sum: float = field(default=0.0, metadata={"key": "last_sums"})
    ranges: dict[str, Array] = field(default_factory=dict)
    # For --allow-missing: the last round's total, of so many sites, and those that have left.
    last_total: dict[str, Array] = field(default_factory=dict)
    last_sites: int = 0
    stand_ins: StandIns = field(default_factory=StandIns)


class MaskedAggregator(FederatedSiteAggregator):
    """Every site answers every query, in a fixed point that this chooses."""

    federation: MaskedFederation
    state: MaskedState

    def __init__(self, settings: Settings) -> None:
        super().__init__(MaskedFederation(settings))
        self.state, self.masked_sum = MaskedState(), MaskedSum(self.federation)

    def total(
        self, query: Total, sending: OutgoingModel = NO_MODEL, share: float = 0.01
    ) -> QueryResult:
        return self.scored_total(query, sending, None)

    def scored_total(
        self, query: Total, sending: OutgoingModel, scores: Scores | None
    ) -> QueryResult:
        state, request = self.state, replace(sending.request, query=query, scores=scores)
        shape = self.masked_sum.query_context(sending)
        memory = state.ranges if query.resembles_last_total else {}
        expected = ExpectedMagnitudes(
            self.federation.rows,
            state.inertia,
            state.active_inertia,
            self.codec.is_coarse,
            state.last_max_sum,
        )

        def ask(layout: FixedPointLayout) -> UnmaskedTotal:
            nonlocal sending
            first, sending = sending, sending._replace(delta=None)  # a retry goes in full
            return self.masked_sum.ask(self.grid, lambda: replace(request, layout=layout), first)

        found = FixedPointSearch(query, request.fields(shape), shape, expected, memory).total(ask)
        own = {own.name: found.values[own.name] for own in query.fields(shape)}
        values = query.correct_totals(own, found.rounding, found.context)
        score = scores.read_totals(extract_scores(found.values)) if scores else None
        if score and "active_inertia" in values:
            state.inertia, state.active_inertia = (
                max(score.losses.values()),
                float(values["active_inertia"]),
            )
            idle = LeftOutRows(
                int(values["idle_rows"]), max(state.inertia - state.active_inertia, 0.0)
            )
            score = replace(
                score, left_out=idle if idle.n_rows else None, counted_inertia=state.active_inertia
            )
            if idle.n_rows and state.active_inertia < _SWAMPED * expected.active_inertia:
                return self.scored_total(query, sending, scores)  # with steps that suit the rest
        return QueryResult(query, values, score=score)

    @property
    def stand_ins(self) -> StandIns:
        return self.state.stand_ins

    def with_stand_ins(self, round: Round, values: FieldValues) -> FieldValues:
        """A round's total, and the last parts of the sites that have left since round 1."""
        state, federation, query = self.state, self.federation, round.outgoing.request.query
        assert isinstance(query, Total)
        shape, sites = self.masked_sum.query_context(round.outgoing), len(federation.sites)
        # A product's sets take turns, and the last total has only one of them.
        can_stand_in = query.can_restate and not shape.model.is_product
        if can_stand_in and sites < state.last_sites and (before := round.previous_outgoing()):
            self._stand_in_for_the_lost(query, before)
        round.has_lost_sites = self._lacks_sites()
        if not can_stand_in:
            return values
        if len(federation.sites) < sites:  # one more has left, and is in both totals
            state.last_sites = 0
            return {}
        state.last_total = query.restate(values, shape, np.zeros(shape.model.vectors.shape))
        state.last_sites = sites
        total = dict(values)
        for name, part in state.stand_ins.total(query, shape).items():
            total[name] = total[name] + part
        return total

    def _stand_in_for_the_lost(self, query: Total, before: OutgoingModel) -> None:
        """Their part is the last total, less what the other sites now give for the same model."""
        state, federation = self.state, self.federation
        rest = self.total(query, before).values
        for site in federation.sites:
            site.has_last_model = False  # it now holds the earlier model
        lost = {name: part - rest[name] for name, part in state.last_total.items()}
        names = federation.dropped[len(federation.sites) - state.last_sites :]
        shape = self.masked_sum.query_context(before)
        state.stand_ins.needed = True
        state.stand_ins.register_sites(names, query, shape)
        if state.stand_ins.reference is None:  # the parts are too large to keep
            return
        for name in names:  # the first gets the part of all
            state.stand_ins.store_result(name, query, shape, lost)
            lost = {field_name: np.zeros(np.shape(part)) for field_name, part in lost.items()}

    def _lacks_sites(self) -> bool:
        """Whether nothing stands in for some site that was dropped."""
        stand_ins = self.stand_ins
        with_parts = set(stand_ins.names.tolist()) - set(stand_ins.sites_without_result())
        if lost := [name for name in self.federation.dropped if name not in with_parts]:
            warn_about_lost_sites(lost)
        return bool(lost)

    def damp_step(self, round: Round, stepped: Model) -> Model:
        """Hold back the step of a round that lacks a site, or else remember it."""
        rows = round.scores.rows_per_protocentroid(stepped)
        return self.stand_ins.anchor.after_step(stepped, rows, round.has_lost_sites)

    def new_round(self, plan: RoundPlan) -> Round:
        return MaskedRound(plan, self)

    def round_total(self, round: Round) -> QueryResult | None:
        """Ask the round's query, and score its model. None where no step should follow."""
        query = round.outgoing.request.query
        assert isinstance(query, Total)
        part = self.scored_total(query, round.outgoing, self.scores_to_request(round))
        assert part.score is not None
        round.scores.add(part.score)
        self.state.last_max_sum = float(np.abs(part.values.get("sums", 0)).max(initial=0))
        return part

    def scores_to_request(self, round: Round) -> Scores:
        settings, classes = self.federation.settings, len(self.federation.classes)
        if round.outgoing.model is None:
            return Scores(round.loss_names)
        cells, room = round.outgoing.model.cells, _LAST_ROUND if round.is_last else _EVERY_ROUND
        table = (
            TABLE_BY_CELL if round.is_last or (not classes and cells <= _FEW_CELLS) else NO_TABLE
        )
        if cells > min(room, max(_SPARSE, self.federation.rows)):
            table = NO_TABLE
        if classes and cells * (classes + 1) <= room:
            table = TABLE_BY_CLASS
        if settings.score == "inertia":
            table = NO_TABLE
        elif round.is_last:
            _remark_on_tables(table, cells, classes)
        return Scores(round.loss_names, table, held_out=bool(settings.holdout))

    @property
    def allows_exact_totals(self) -> bool:
        """Whether it may ask for the sites' fingerprint."""
        return True

    def data_identity(self) -> dict[str, Any]:
        federation = self.federation
        names = [site.name for site in federation.sites]
        return {"sites": names, "dropped": federation.dropped, "data": self.masked_sum.fingerprint}

    def resume_start(self, identity: dict[str, Any]) -> bool:
        """Other sites are refused here, and other data at the start's first total."""
        same_sites = self.federation.restore_roster(identity["sites"], identity["dropped"])
        self.masked_sum.fingerprint = identity["data"] if same_sites else ""
        return same_sites and bool(identity["data"])

    def saved_state(self) -> MaskedState:
        state, federation = self.state, self.federation
        state.rows, state.fingerprint = federation.rows, self.masked_sum.fingerprint
        state.roster = np.array([site.name for site in federation.sites])
        state.dropped = np.array(federation.dropped, str)
        state.classes = np.array(federation.classes, str)
        return state

    def resume(self, saved: dict[str, Any], sent: list[Broadcast], sizes: Sizes) -> None:
        """The sites have new keys and no model, and get it in full in the next round."""
        state, federation, traffic = self.state, self.federation, self.federation.traffic
        assert not (state.roster is None or state.dropped is None or state.classes is None)
        federation.total_rows, federation.classes = state.rows, tuple(state.classes.tolist())
        same_sites = federation.restore_roster(state.roster.tolist(), state.dropped.tolist())
        if not set(state.dropped.tolist()) <= set(federation.dropped):
            # A site is back, and would count twice. Its part can't be told from other lost ones'.
            state.stand_ins.clear()
            state.last_sites = 0
        if self.allows_exact_totals:
            before = traffic.totals.copy()
            self.masked_sum.fingerprint = state.fingerprint if same_sites else ""
            self.masked_sum.check_data_unchanged(self.grid)
            traffic.totals = before + Counter(resume=traffic.totals.total() - before.total())
        for site in federation.sites:
            known = saved["sites"].get(site.name, {"answered": [], "bytes_up": 0})
            site.answered_rounds, site.bytes_up = known["answered"], known["bytes_up"]


def _remark_on_tables(table: int, cells: int, classes: int) -> None:
    lacking = ["NMI, ARI, ACC and purity"] if classes and table != TABLE_BY_CLASS else []
    if lacking := lacking + (["the clusters' sizes"] if table == NO_TABLE else []):
        note(
            f"Left out: {', and '.join(lacking)}. A masked table has an entry for every cell, and "
            f"{cells:,} cells are too many for that. `fedkr predict` gives each row's cluster."
        )


class MaskedRound(Round):
    """It has a single update, the total. Its aggregator sends the messages itself."""

    def __init__(self, plan: RoundPlan, aggregator: MaskedAggregator) -> None:
        super().__init__(plan)
        self.site_aggregator = aggregator

    def total(self, parts: Iterable[QueryResult]) -> FieldValues:
        values = sum_results(parts)
        self.is_complete = not self.missing_sites
        return values and self.site_aggregator.with_stand_ins(self, values)

    def damp_step(self, stepped: Model) -> Model:
        return self.site_aggregator.damp_step(self, stepped)

    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        part, federation = self.site_aggregator.round_total(self), self.site_aggregator.federation
        self.missing_sites = list(federation.dropped)
        self.extra_metrics = {
            "clients": len(federation.sites),
            "rows": self.scores.rows,
        } | self.extra_metrics
        if part:
            self.total_result = part
            yield self.hooks.update_from(part)
