"""Aggregate in the open: the server reads each site's reply, and can do without some sites."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import Message

from fedkr.cache import cache_last_call
from fedkr.core.model import Model
from fedkr.limits import Sizes
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import ROUND_MESSAGE, SCORE_MESSAGE, START_MESSAGE, Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.faults import Fault
from fedkr.queries.base import TASK_REPLY, Query, QueryContext, ReplySender, Total, add_to_total
from fedkr.queries.request import Request
from fedkr.queries.scores import MeasuredScores, read_score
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
from strategies.aggregation.open_resume import resume_sites
from strategies.aggregation.stand_ins import StandIns, warn_about_lost_sites
from strategies.server.federation import Federation
from strategies.server.message_batch import OFFLINE, MessageBatch, NodeReply, is_unavailable
from strategies.server.site import Site
from strategies.server.transport import exchange

# A site counts as gone after missing at least so many rounds in a row. More give it longer to come
# back, while the model waits.
_MIN_PATIENCE_ROUNDS = 3

# The chance that --dropout alone makes some site count as gone.
_CHANCE_OF_FALSE_LOSS = 1e-3


class OpenAggregator(FederatedSiteAggregator):
    """An open aggregator gets totals without masks. It alone can give each site's part apart."""

    sees_site_replies = True
    state: StandIns

    def __init__(self, federation: Federation) -> None:
        super().__init__(federation)
        self.state = StandIns()
        # The totals of the scoring must be over the same sites, so one that is lost stays out.
        self._lost_while_scoring: set[str] = set()

    def new_round(self, plan: RoundPlan) -> Round:
        """Make a round whose messages Flower's loop can send."""
        return OpenRound(plan, self)

    def total(
        self, query: Total, outgoing: OutgoingModel = NO_MODEL, share: float = DEFAULT_BUDGET_SHARE
    ) -> QueryResult:
        """Get a query's total over the sites that answer. There is no budget to `share`."""
        sites = self._sites_to_ask()
        results = self.ask_each_site(query, sites, outgoing)
        if self.federation.traffic.is_scoring:
            answered = {result.site.name for result in results if result.site}
            self._lost_while_scoring |= {site.name for site in sites} - answered
        return QueryResult(query, sum_results(results))

    @contextmanager
    def scoring(self) -> Iterator[None]:
        """Count the bytes apart meanwhile, and leave out the sites that are offline."""
        online = set(self.grid.get_node_ids())
        sites = self.federation.sites
        self._lost_while_scoring = {site.name for site in sites if site.node not in online}
        with super().scoring():
            yield

    def contributing_sites(self) -> list[str]:
        """Return the names of the sites that have enough rows, and that scoring has not lost."""
        return [site.name for site in self._sites_to_ask()]

    def _sites_to_ask(self) -> list[Site]:
        senders = self.federation.senders
        return [site for site in senders if site.name not in self._lost_while_scoring]

    def ask_each_site(
        self, query: Query, sites: list[Site], outgoing: OutgoingModel = NO_MODEL
    ) -> list[QueryResult]:
        """Ask these sites outside a round, and return the results of those that answer."""
        federation = self.federation
        sites_by_node = {site.node: site for site in sites}
        timeout = federation.settings.timeout
        batch = MessageBatch(federation.traffic, outgoing.request.round, timeout)
        for site in sites:
            request = replace(outgoing.request, query=query, setup=federation.setup_for(site))
            batch.add(site.node, START_MESSAGE, request.to_body())

        def parse(reply: NodeReply) -> QueryResult:
            site = sites_by_node[reply.node]
            result = self.decode_reply(query, reply.main, site, outgoing)
            site.has_setup = True
            site.bytes_up += reply.size
            return result

        results = list(batch.read(self.send_and_receive(batch, sites_by_node), parse))
        if sites:
            needed = set(sites_by_node)
            federation.check_quorum(federation.phase_label, batch, sites_by_node, needed)
        return results

    def send_and_receive(self, batch: MessageBatch, needed: Collection[int]) -> Iterator[Message]:
        """Send the batch, and yield the replies.

        If the quorum among the `needed` nodes hangs on some that dropped out, they are asked again.
        """
        dropouts: list[Message] = []  # their error replies, held back until the quorum is reached
        short_of_quorum = max(1, self.federation.settings.quorum * len(needed))
        for reply in exchange(self.grid, batch.messages, batch.ttl):
            is_needed = reply.metadata.src_node_id in needed
            if is_needed and not reply.has_error():
                short_of_quorum -= 1
            if is_needed and is_unavailable(reply):
                dropouts.append(reply)
            else:
                yield reply
            while dropouts and short_of_quorum <= 0:
                yield dropouts.pop()

        if dropouts:
            self.federation.traffic.count_trip()
        retries = [batch.recreate_message(reply) for reply in dropouts]
        yield from exchange(self.grid, retries, batch.ttl)

    def decode_reply(
        self, query: Query, body: Body, site: Site, outgoing: OutgoingModel
    ) -> QueryResult:
        """Decode one site's reply to a query. Raises BadMessage if it is not sound."""
        row_width = self.federation.schema.n_unexpanded_features
        context = QueryContext(outgoing.request.round, outgoing.model, row_width)
        sender = ReplySender(self.codec, site.n_rows, site.can_send)
        return QueryResult(query, query.read_reply(body, context, sender), site)

    @property
    def stand_ins(self) -> StandIns:
        """Return the sites' latest parts, which are all of this aggregator's state."""
        return self.state

    def prepare_stand_ins(self, query: Total, context: QueryContext) -> None:
        """Make the stand-ins ready to take the sites' parts of a query, before those come."""
        settings = self.federation.settings
        self.state.needed |= settings.fraction < 1 or settings.dropout > 0
        self.state.register_sites([site.name for site in self.federation.senders], query, context)

    def data_identity(self) -> dict[str, Any]:
        """Return each site's number of rows and their hash, for the log of a start."""
        return {site.name: [site.n_rows, site.hello.digest] for site in self.federation.sites}

    def resume_start(self, identity: dict[str, Any]) -> bool:
        """Say whether a stopped start had the same sites with the same data."""
        return identity == self.data_identity()

    def resume(self, header: dict[str, Any], broadcasts: list[Broadcast], sizes: Sizes) -> None:
        """Send each site the models that it had taken, so that it comes to its old state."""
        resume_sites(self.grid, self.federation, header, broadcasts, sizes)


class OpenRound(Round):
    """An open round has an update for each site of its sample. The other sites are only scored."""

    # `messages` sets these.
    _batch: MessageBatch
    _sampled_nodes: set[int]
    _asked_sites: dict[int, Site]  # by node: the sample, and the sites that are only scored
    _queries: dict[int, Query]  # by node, for the sample

    def __init__(self, plan: RoundPlan, site_aggregator: OpenAggregator) -> None:
        super().__init__(plan)
        self.site_aggregator = site_aggregator
        self._federation = site_aggregator.federation
        self._context = QueryContext(self.number, plan.outgoing.model)
        self._patience = _patience(self._federation.settings.dropout, len(self._federation.senders))

        query = plan.outgoing.request.query
        if isinstance(query, Total) and (query.can_restate or query.needs_every_site):
            site_aggregator.prepare_stand_ins(query, self._context)

    # Sending.

    def messages(self, online: set[int]) -> list[Message]:
        """Make a message for each site that is sampled or scored, and whose node is `online`.

        A site that holds the model on which the change builds gets that change, not the whole.
        """
        federation = self._federation
        self._batch = MessageBatch(federation.traffic, self.number, federation.settings.timeout)
        self._sampled_nodes = {site.node for site in self._sample_sites(online)}
        self._asked_sites = {site.node: site for site in federation.sites if self._is_asked(site)}
        self._queries = {}

        # Most sites get the same request, which is then made and written only once.
        with_model = cache_last_call(_field_replacer("model"))
        with_query = cache_last_call(_field_replacer("query"))
        write = cache_last_call(Request.to_body_omitting)
        usual_query = federation.settings.default_query
        delta = self.outgoing.delta

        for node, site in self._asked_sites.items():
            request = self.outgoing.request
            if setup := federation.setup_for(site):
                request = replace(request, setup=setup)

            if node not in online:
                self._batch.problems[node] = OFFLINE
            elif node in self._sampled_nodes:
                request = self.hooks.request_for(site, request)
                if delta and site.has_model_of_round(delta.base_round):
                    request = with_model(request, delta)
                self._queries[node] = request.query
                self._batch.add(node, ROUND_MESSAGE, write(request, usual_query))
            else:
                request = with_query(request, TASK_REPLY)
                self._batch.add(node, SCORE_MESSAGE, write(request, ""))
        return self._batch.messages

    def _sample_sites(self, online: set[int]) -> list[Site]:
        """Take the algorithm's sample, but let the sites that the step waits for go first."""
        sample = self.hooks.sample_sites(self.number)
        if not self.outgoing.request.query.needs_every_site:
            return sample

        stand_ins = self.site_aggregator.stand_ins
        awaited_names = set(stand_ins.sites_without_result(patience=self._patience))
        candidates = dict.fromkeys([*sample, *self._federation.senders])
        awaited = [
            site for site in candidates if site.name in awaited_names and site.node in online
        ]
        awaited_first = list(dict.fromkeys([*awaited, *sample]))
        return awaited_first[: len(sample)]

    def _is_asked(self, site: Site) -> bool:
        """Say whether a site is in the sample, or is to score the model all the same."""
        if site.node in self._sampled_nodes:
            return True
        if site.n_rows:
            return self._federation.settings.score == "all"
        return bool(site.hello.n_held_out)

    def exchange(self) -> Iterator[Message]:
        """Send what `messages` has made, and yield the replies."""
        return self.site_aggregator.send_and_receive(self._batch, self._sampled_nodes)

    # Reading the replies.

    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        for site_updates in self._batch.read(replies, self._parse_reply):
            yield from site_updates

        self.missing_sites = self._federation.check_quorum(
            f"Round {self.number}", self._batch, self._asked_sites, self._sampled_nodes
        )
        n_replied = len(self._sampled_nodes - self._batch.problems.keys())
        self.extra_metrics = {"clients": n_replied, "rows": self.scores.n_rows}

    def _parse_reply(self, reply: NodeReply) -> list[Any]:
        """Add a reply's scores, and return its one update, or none if its site is only scored.

        A reply counts only if all of it is sound, so all is read before anything is added.
        """
        site = self._asked_sites[reply.node]
        score = self._read_score(reply)
        if reply.node not in self._sampled_nodes:
            self._add_score(site, score)
            return []

        update = self.hooks.read_site_reply(reply.main, site)
        self._add_score(site, score)
        site.has_setup = True
        site.has_last_model = True
        site.answered_rounds.append(self.number)
        site.bytes_up += reply.size
        return [update]

    def decode_reply(self, body: Body, site: Site) -> QueryResult:
        """Decode a site's reply to the query that it got in this round."""
        query = self._queries[site.node]
        return self.site_aggregator.decode_reply(query, body, site, self.outgoing)

    def _read_score(self, reply: NodeReply) -> MeasuredScores:
        site = self._asked_sites[reply.node]
        n_cells = self.outgoing.model.cells if self.outgoing.model else 0
        row_counts = (site.n_rows, site.hello.n_held_out)
        return read_score(
            reply.main, reply.score, self.loss_names, n_cells, row_counts, site.classes
        )

    def _add_score(self, site: Site, score: MeasuredScores) -> None:
        self.scores.add(score, site.name)
        site.inertia = score.losses.get("inertia")

    # The step.

    def total(self, results: Iterable[QueryResult]) -> FieldValues:
        """Add up the sites' results, with stand-ins for the sites that gave none.

        The total is empty while the step waits for a site.
        """
        query = self.outgoing.request.query
        assert isinstance(query, Total)
        stand_ins = self.site_aggregator.stand_ins

        total: FieldValues = {}
        answered = set()
        for result in results:
            assert result.site is not None
            answered.add(result.site)
            add_to_total(total, result.values)
            if result.site.can_send:
                stand_ins.store_result(result.site.name, query, self._context, result.values)

        self.is_complete = all(site in answered for site in self._federation.sites if site.n_rows)
        stand_ins.needed |= not self.is_complete
        stand_ins.misses[np.isin(stand_ins.names, self.missing_sites)] += 1
        if query.needs_every_site and self._waits_for_sites():
            return {}

        if not self.is_complete:
            total = stand_ins.total(query, self._context) or total
        stand_ins.step_taken()
        return total

    def _waits_for_sites(self) -> bool:
        """Say whether the step lacks a site that may yet answer. If not, warn of any lost ones."""
        stand_ins = self.site_aggregator.stand_ins
        if awaited := stand_ins.sites_without_result(patience=self._patience):
            self.extra_metrics["waiting"] = len(awaited)
            return True
        if lost_sites := stand_ins.sites_without_result():
            self.has_lost_sites = True
            warn_about_lost_sites(lost_sites)
        return False

    def damp_step(self, updated: Model) -> Model:
        """Return the model after a step, held back if that needs every site and has lost one."""
        if not self.outgoing.request.query.needs_every_site:
            return updated

        counts = None
        scored_all_rows = self.scores.n_rows == self._federation.n_rows
        if self.has_lost_sites or scored_all_rows:
            counts = self.scores.rows_per_protocentroid(updated)
        anchor = self.site_aggregator.stand_ins.anchor
        return anchor.after_step(updated, counts, self.has_lost_sites)

    def score_dropouts(self) -> None:
        """Ask the sites that were silent in this round for their scores alone."""
        federation = self._federation
        batch = MessageBatch(federation.traffic, self.number, federation.settings.timeout)
        for node, problem in self._batch.problems.items():
            if problem.fault is Fault.SILENT:
                setup = federation.setup_for(self._asked_sites[node])
                request = replace(self.outgoing.request, query=TASK_REPLY, setup=setup)
                batch.add(node, SCORE_MESSAGE, request.to_body())

        def add_score(reply: NodeReply) -> None:
            self._add_score(self._asked_sites[reply.node], self._read_score(reply))

        batch.handle(exchange(self.site_aggregator.grid, batch.messages, batch.ttl), add_score)
        self.extra_metrics["rows"] = self.scores.n_rows


def _patience(dropout: float, n_sites: int) -> int:
    """Return the rounds in a row that a site must miss to count as gone, and not as unlucky."""
    if not 0 < dropout < 1:
        return _MIN_PATIENCE_ROUNDS
    chance_per_site = _CHANCE_OF_FALSE_LOSS / max(n_sites, 1)
    n_rounds = math.log(chance_per_site) / math.log(dropout)
    return max(_MIN_PATIENCE_ROUNDS, math.ceil(n_rounds))


def _field_replacer(name: str) -> Callable[[Request, Any], Request]:
    """Return a function that copies a request, with another value in the field `name`."""
    return lambda request, value: replace(request, **{name: value})
