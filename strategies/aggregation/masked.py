"""Aggregate under masks, for --secure: the server gets exact totals, and no single site's part.

A masked round can take several trips, so it gives Flower's loop no messages. It sends its own,
while the algorithm's `combine` waits for the first update:

1. `MaskedRound._updates` calls `MaskedAggregator.ask_round`, which decides on the scores to ask
   for beside the round's query.
2. `scored_total` has a `FixedPointSearch` choose how the reals are written as whole numbers.
3. `MaskedSum.ask` sends the request to every site, and adds up the replies. The masks cancel in
   that sum. If it overflows, or has too few digits, the search goes back to step 2.
4. The total goes to the algorithm, as the round's only update.
5. The algorithm calls `MaskedRound.total`, which adds stand-ins for any sites that have left, and
   then takes its step.
"""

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
from fedkr.queries.scores import (
    NO_TABLE,
    TABLE_BY_CELL,
    TABLE_BY_CLASS,
    LeftOutRows,
    MeasuredScores,
    Scores,
)
from fedkr.settings import Settings
from strategies.aggregation.base import (
    DEFAULT_BUDGET_SHARE,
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

# A masked table of scores has every entry, zeros too. So a large one comes in the last round
# alone, and a still larger one never.
_MAX_TABLE_ENTRIES_EVERY_ROUND = 2**14
_MAX_TABLE_ENTRIES_LAST_ROUND = 2**22

# Without labels, only the last round's cluster sizes are used. Up to so many cells cost nothing.
_MAX_CELLS_COUNTED_EVERY_ROUND = 2**9

# With more cells than this, and more than there are rows, their sizes are nearly all 0.
_MAX_DENSE_CELLS = 2**16

# If the rows that count have under this share of the inertia that was expected of them, the fixed
# point was too coarse for them. A higher share repeats more trips.
_MIN_SHARE_OF_EXPECTED_INERTIA = 1e-3


@dataclass
class MaskedState:
    """This state is what a masked run needs to resume. It has no keys: a resume makes new ones."""

    rows: int = 0  # of all the sites together
    roster: Array | None = None  # the names of the sites that take part
    dropped: Array | None = None  # the names of those that the run goes on without
    classes: Array | None = None  # the hashes of the classes' names
    fingerprint: str = ""  # of the sites' data

    # The sizes of the last totals, from which the next fixed point is chosen.
    inertia: float = 0.0
    # The part of that inertia from the rows that did not sit out.
    active_inertia: float = field(default=0.0, metadata={"key": "active"})
    # The largest entry of the last round's sums.
    last_max_sum: float = field(default=0.0, metadata={"key": "last_sums"})
    # What `FixedPointSearch` keeps of each field.
    field_histories: dict[str, Array] = field(default_factory=dict, metadata={"key": "ranges"})

    # For --allow-missing: the last round's total, how many sites are in it, and the parts of
    # those that have left.
    last_total: dict[str, Array] = field(default_factory=dict)
    last_n_sites: int = field(default=0, metadata={"key": "last_sites"})
    stand_ins: StandIns = field(default_factory=StandIns)


class MaskedRound(Round):
    """A masked round has a single update, the total. Its aggregator sends the messages itself."""

    def __init__(self, plan: RoundPlan, site_aggregator: "MaskedAggregator") -> None:
        super().__init__(plan)
        self.site_aggregator = site_aggregator

    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        """Ask the sites now, and yield their total. Flower has sent nothing, so has no replies."""
        result = self.site_aggregator.ask_round(self)

        federation = self.site_aggregator.federation
        self.missing_sites = list(federation.dropped)
        counts = {"clients": len(federation.sites), "rows": self.scores.n_rows}
        self.extra_metrics = counts | self.extra_metrics
        if result:
            self.total_result = result
            yield self.hooks.update_from(result)

    def total(self, results: Iterable[QueryResult]) -> FieldValues:
        """Return the round's total, with stand-ins for the sites that have left."""
        values = sum_results(results)
        self.is_complete = not self.missing_sites
        if not values:
            return values
        return self.site_aggregator.with_stand_ins(self, values)

    def damp_step(self, updated: Model) -> Model:
        """Return the model after a step, held back as far as the aggregator sees fit."""
        return self.site_aggregator.damp_step(self, updated)


class MaskedAggregator(FederatedSiteAggregator):
    """A masked aggregator has every site answer every query, in a fixed point that it chooses."""

    federation: MaskedFederation
    state: MaskedState

    def __init__(self, settings: Settings) -> None:
        super().__init__(MaskedFederation(settings))
        self.state = MaskedState()
        self.masked_sum = MaskedSum(self.federation)

    @property
    def allows_exact_totals(self) -> bool:
        """Say whether it may ask for totals without noise, such as the sites' fingerprint."""
        return True

    # Getting a total.

    def new_round(self, plan: RoundPlan) -> Round:
        """Make a round that asks the sites once its updates are read."""
        return MaskedRound(plan, self)

    def ask_round(self, round: Round) -> QueryResult | None:
        """Get the total of a round's query, and add its model's scores to the round.

        A subclass returns None where no step should follow.
        """
        query = round.outgoing.request.query
        assert isinstance(query, Total)
        result = self.scored_total(query, round.outgoing, self.scores_to_request(round))

        assert result.score is not None
        round.scores.add(result.score)
        sums = result.values.get("sums", 0)
        self.state.last_max_sum = float(np.abs(sums).max(initial=0))
        return result

    def total(
        self, query: Total, outgoing: OutgoingModel = NO_MODEL, share: float = DEFAULT_BUDGET_SHARE
    ) -> QueryResult:
        """Get a query's exact total outside a round. There is no budget, so `share` is unused."""
        return self.scored_total(query, outgoing, None)

    def scored_total(
        self, query: Total, outgoing: OutgoingModel, scores: Scores | None
    ) -> QueryResult:
        """Get a query's total and, in the same trip, any `scores` of the outgoing model."""
        state = self.state
        request = replace(outgoing.request, query=query, scores=scores)
        context = self.masked_sum.query_context(outgoing)
        in_full = outgoing._replace(delta=None)
        next_outgoing = outgoing

        def ask(layout: FixedPointLayout) -> UnmaskedTotal:
            nonlocal next_outgoing
            this_outgoing = next_outgoing
            next_outgoing = in_full  # only the first try can send the model as a change
            return self.masked_sum.ask(
                self.grid, lambda: replace(request, layout=layout), this_outgoing
            )

        histories = state.field_histories if query.resembles_last_total else {}
        expected = self._expected_magnitudes()
        search = FixedPointSearch(query, request.fields(context), context, expected, histories)
        total = search.total(ask)

        # The total holds the query's fields and those of the scores.
        names = [query_field.name for query_field in query.fields(context)]
        values = {name: total.values[name] for name in names}
        values = query.correct_totals(values, total.rounding, total.context)
        score = scores.read_totals(extract_scores(total.values)) if scores else None

        if score and "active_inertia" in values:
            score = self._account_for_left_out_rows(score, values)
            min_inertia = _MIN_SHARE_OF_EXPECTED_INERTIA * expected.active_inertia
            if score.left_out and state.active_inertia < min_inertia:
                # Ask again, with steps that suit the rows that count.
                return self.scored_total(query, in_full, scores)
        return QueryResult(query, values, score=score)

    def _expected_magnitudes(self) -> ExpectedMagnitudes:
        return ExpectedMagnitudes(
            self.federation.n_rows,
            self.state.inertia,
            self.state.active_inertia,
            self.codec.is_coarse,
            self.state.last_max_sum,
        )

    def _account_for_left_out_rows(
        self, score: MeasuredScores, values: FieldValues
    ) -> MeasuredScores:
        """Keep the inertia with and without the rows that sat out, and add those to the score."""
        state = self.state
        state.inertia = max(score.losses.values())
        state.active_inertia = float(values["active_inertia"])

        n_rows = int(values["idle_rows"])
        inertia = max(state.inertia - state.active_inertia, 0.0)
        left_out = LeftOutRows(n_rows, inertia) if n_rows else None
        return replace(score, left_out=left_out, counted_inertia=state.active_inertia)

    def scores_to_request(self, round: Round) -> Scores:
        """Return the scores to ask for in a round: its losses, and a table if one is affordable."""
        if round.outgoing.model is None:
            return Scores(round.loss_names)

        settings = self.federation.settings
        n_cells = round.outgoing.model.cells
        n_classes = len(self.federation.classes)
        if settings.score == "inertia":
            table_kind = NO_TABLE
        else:
            table_kind = _choose_table(n_cells, n_classes, self.federation.n_rows, round.is_last)
            if round.is_last:
                _warn_about_missing_tables(table_kind, n_cells, n_classes)
        return Scores(round.loss_names, table_kind, held_out=bool(settings.holdout))

    # Making up for the sites that --allow-missing has dropped.

    @property
    def stand_ins(self) -> StandIns:
        """Return the last parts of the sites that have left."""
        return self.state.stand_ins

    def with_stand_ins(self, round: Round, values: FieldValues) -> FieldValues:
        """Add to a round's total the last parts of the sites that have left since round 1.

        The result is empty if no step should follow.
        """
        state = self.state
        query = round.outgoing.request.query
        assert isinstance(query, Total)
        context = self.masked_sum.query_context(round.outgoing)
        n_sites = len(self.federation.sites)

        # A product's sets take turns, and the last total has only one of them.
        can_stand_in = query.can_restate and not context.model.is_product
        if can_stand_in and n_sites < state.last_n_sites:
            previous_outgoing = round.previous_outgoing()
            if previous_outgoing:
                self._store_part_of_lost_sites(query, previous_outgoing)
        round.has_lost_sites = self._warn_if_sites_lack_stand_ins()
        if not can_stand_in:
            return values

        if len(self.federation.sites) < n_sites:
            # One more site has left during that extra trip, and is in both totals.
            state.last_n_sites = 0
            return {}

        no_move = np.zeros(context.model.vectors.shape)
        state.last_total = query.restate(values, context, no_move)
        state.last_n_sites = n_sites
        total = dict(values)
        for name, part in state.stand_ins.total(query, context).items():
            total[name] = total[name] + part
        return total

    def _store_part_of_lost_sites(self, query: Total, previous_outgoing: OutgoingModel) -> None:
        """Work out the part of the sites that have just left, at the cost of one trip.

        It is the last total, less what the other sites now give for the same model.
        """
        state = self.state
        federation = self.federation
        remaining_total = self.total(query, previous_outgoing).values
        for site in federation.sites:
            site.has_last_model = False  # it now holds the earlier model
        lost_part = {name: last - remaining_total[name] for name, last in state.last_total.items()}

        n_lost = state.last_n_sites - len(federation.sites)
        lost_sites = federation.dropped[-n_lost:]
        context = self.masked_sum.query_context(previous_outgoing)
        state.stand_ins.needed = True
        state.stand_ins.register_sites(lost_sites, query, context)
        if state.stand_ins.reference is None:  # the parts are too large to keep
            return

        # The first of them gets the part of all, and the others get zeros.
        for site_name in lost_sites:
            state.stand_ins.store_result(site_name, query, context, lost_part)
            lost_part = {name: np.zeros(np.shape(part)) for name, part in lost_part.items()}

    def _warn_if_sites_lack_stand_ins(self) -> bool:
        """Warn if nothing stands in for some site that was dropped, and say whether that is so."""
        stand_ins = self.stand_ins
        with_parts = set(stand_ins.names.tolist()) - set(stand_ins.sites_without_result())
        lost_sites = [name for name in self.federation.dropped if name not in with_parts]
        if lost_sites:
            warn_about_lost_sites(lost_sites)
        return bool(lost_sites)

    def damp_step(self, round: Round, updated: Model) -> Model:
        """Hold back the step of a round that has lost a site, or else remember it."""
        counts = round.scores.rows_per_protocentroid(updated)
        return self.stand_ins.anchor.after_step(updated, counts, round.has_lost_sites)

    # Saving and resuming.

    def data_identity(self) -> dict[str, Any]:
        """Return the sites' names and the fingerprint of their data, for the log of a start."""
        return {
            "sites": [site.name for site in self.federation.sites],
            "dropped": self.federation.dropped,
            "data": self.masked_sum.fingerprint,
        }

    def resume_start(self, identity: dict[str, Any]) -> bool:
        """Say whether the answers in a stopped start's log still hold.

        Other sites are refused here, and other data at the start's first total.
        """
        same_sites = self.federation.restore_roster(identity["sites"], identity["dropped"])
        self.masked_sum.fingerprint = identity["data"] if same_sites else ""
        return same_sites and bool(identity["data"])

    def saved_state(self) -> MaskedState:
        """Return `state`, with the federation's sites, rows and classes copied into it."""
        state = self.state
        federation = self.federation
        state.rows = federation.n_rows
        state.fingerprint = self.masked_sum.fingerprint
        state.roster = np.array([site.name for site in federation.sites])
        state.dropped = np.array(federation.dropped, str)
        state.classes = np.array(federation.classes, str)
        return state

    def resume(self, header: dict[str, Any], broadcasts: list[Broadcast], sizes: Sizes) -> None:
        """Check that the sites and their data are those of the checkpoint.

        The sites have new keys and no model, and get it in full in the next round.
        """
        state = self.state
        federation = self.federation
        assert not (state.roster is None or state.dropped is None or state.classes is None)
        federation.total_rows = state.rows
        federation.classes = tuple(state.classes.tolist())

        same_sites = federation.restore_roster(state.roster.tolist(), state.dropped.tolist())
        if not set(state.dropped.tolist()) <= set(federation.dropped):
            # A site is back, and would count twice. Its part can't be told from other lost ones'.
            state.stand_ins.clear()
            state.last_n_sites = 0
        if self.allows_exact_totals:
            self._check_data_on_resume(state.fingerprint if same_sites else "")

        for site in federation.sites:
            saved_site = header["sites"].get(site.name, {"answered": [], "bytes_up": 0})
            site.answered_rounds = saved_site["answered"]
            site.bytes_up = saved_site["bytes_up"]

    def _check_data_on_resume(self, expected_fingerprint: str) -> None:
        """Ask for the fingerprint, and put the bytes of that on the resume's account."""
        traffic = self.federation.traffic
        totals_before = traffic.totals.copy()
        self.masked_sum.fingerprint = expected_fingerprint
        self.masked_sum.check_data_unchanged(self.grid)
        n_bytes = traffic.totals.total() - totals_before.total()
        traffic.totals = totals_before + Counter(resume=n_bytes)


def _choose_table(n_cells: int, n_classes: int, n_rows: int, is_last_round: bool) -> int:
    """Choose the table that a round asks for: the rows by cell and class, by cell, or none."""
    max_entries = _MAX_TABLE_ENTRIES_LAST_ROUND if is_last_round else _MAX_TABLE_ENTRIES_EVERY_ROUND
    # A table by class has one more column, for the rows without a label.
    if n_classes and n_cells * (n_classes + 1) <= max_entries:
        return TABLE_BY_CLASS
    if n_cells > min(max_entries, max(_MAX_DENSE_CELLS, n_rows)):
        return NO_TABLE
    if is_last_round or (not n_classes and n_cells <= _MAX_CELLS_COUNTED_EVERY_ROUND):
        return TABLE_BY_CELL
    return NO_TABLE


def _warn_about_missing_tables(table_kind: int, n_cells: int, n_classes: int) -> None:
    left_out = []
    if n_classes and table_kind != TABLE_BY_CLASS:
        left_out.append("NMI, ARI, ACC and purity")
    if table_kind == NO_TABLE:
        left_out.append("the clusters' sizes")
    if left_out:
        note(
            f"Left out: {', and '.join(left_out)}. A masked table has an entry for every cluster, "
            f"and {n_cells:,} are too many for that. `fedkr predict` gives each row's cluster."
        )
