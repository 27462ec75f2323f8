"""Open aggregation: the server reads each site's own reply, and can do without some sites."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import Message

from fedkr.cache import cache_last_call
from fedkr.core.model import Model
from fedkr.errors import FedkrError, format_list
from fedkr.limits import Sizes
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import ROUND_MESSAGE, SCORE_MESSAGE, START_MESSAGE, SYNC_MESSAGE, Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.faults import Fault
from fedkr.queries.base import TASK_REPLY, Query, QueryContext, ReplySender, Total, add_to_total
from fedkr.queries.request import Request
from fedkr.queries.scores import MeasuredScores, read_score
from strategies.aggregation.base import (
    NO_MODEL,
    FederatedSiteAggregator,
    OutgoingModel,
    QueryResult,
    Round,
    RoundPlan,
    sum_results,
)
from strategies.aggregation.stand_ins import StandIns, warn_about_lost_sites
from strategies.server.federation import Federation
from strategies.server.message_batch import OFFLINE, MessageBatch, NodeReply, is_unavailable
from strategies.server.site import CHECKPOINTED_SITE_FIELDS, Site
from strategies.server.transport import exchange

_LEAST_PATIENCE = 3
_UNLUCKY = 1e-3  # the chance that --dropout makes some site count as gone


class OpenAggregator(FederatedSiteAggregator):
    """Only this one can give each site's part apart."""

    sees_site_replies = True
    state: StandIns

    def __init__(self, federation: Federation) -> None:
        super().__init__(federation)
        self.state = StandIns()
        self._gone: set[str] = set()  # from the scoring, whose totals must be over the same sites

    def total(
        self, query: Total, sending: OutgoingModel = NO_MODEL, share: float = 0.01
    ) -> QueryResult:
        sites = [site for site in self.federation.senders if site.name not in self._gone]
        parts = self.ask_each_site(query, sites, sending)
        if self.federation.traffic.is_scoring:
            self._gone |= {site.name for site in sites} - {p.site.name for p in parts if p.site}
        return QueryResult(query, sum_results(parts))

    @contextmanager
    def scoring(self) -> Iterator[None]:
        online = set(self.grid.get_node_ids())
        self._gone = {site.name for site in self.federation.sites if site.node not in online}
        with super().scoring():
            yield

    def contributing_sites(self) -> list[str]:
        return [site.name for site in self.federation.senders if site.name not in self._gone]

    def ask_each_site(
        self, query: Query, sites: list[Site], sending: OutgoingModel = NO_MODEL
    ) -> list[QueryResult]:
        """Ask these sites outside a round."""
        federation, by_node = self.federation, {site.node: site for site in sites}
        batch = MessageBatch(federation.traffic, sending.request.round, federation.settings.timeout)
        for site in sites:
            own = replace(sending.request, query=query, setup=federation.setup_for(site))
            batch.add(site.node, START_MESSAGE, own.to_body())

        def parse(reply: NodeReply) -> QueryResult:
            part = self.decode_reply(query, reply.main, site := by_node[reply.node], sending)
            site.has_setup = True
            site.bytes_up += reply.size
            return part

        parts = list(batch.read(self.send_and_receive(batch, by_node), parse))
        if sites:
            federation.check_quorum(federation.phase_label, batch, by_node, set(by_node))
        return parts

    def send_and_receive(self, batch: MessageBatch, needed: Collection[int]) -> Iterator[Message]:
        """Send the batch, and yield the replies.

        If the quorum among the `needed` nodes hangs on some that dropped out, they are asked again.
        """
        dropped: list[Message] = []
        lacking = max(1, self.federation.settings.quorum * len(needed))
        for reply in exchange(self.grid, batch.messages, batch.ttl):
            is_needed = reply.metadata.src_node_id in needed
            if is_needed and not reply.has_error():
                lacking -= 1
            if is_needed and is_unavailable(reply):
                dropped.append(reply)
            else:
                yield reply
            while dropped and lacking <= 0:
                yield dropped.pop()
        if dropped:
            self.federation.traffic.count_trip()
        yield from exchange(self.grid, list(map(batch.recreate_message, dropped)), batch.ttl)

    def decode_reply(
        self, query: Query, body: Body, site: Site, sending: OutgoingModel
    ) -> QueryResult:
        """Decode one site's reply."""
        shape = QueryContext(
            sending.request.round, sending.model, self.federation.schema.n_unexpanded_features
        )
        sender = ReplySender(self.codec, site.rows, site.can_send)
        return QueryResult(query, query.read_reply(body, shape, sender), site)

    def new_round(self, plan: RoundPlan) -> Round:
        return OpenRound(plan, self)

    @property
    def stand_ins(self) -> StandIns:
        return self.state

    def prepare_stand_ins(self, query: Total, shape: QueryContext) -> None:
        """Before the sites' parts of that query come."""
        settings = self.federation.settings
        self.state.needed |= settings.fraction < 1 or settings.dropout > 0
        self.state.register_sites([site.name for site in self.federation.senders], query, shape)

    def data_identity(self) -> dict[str, Any]:
        return {site.name: [site.rows, site.hello.digest] for site in self.federation.sites}

    def resume_start(self, identity: dict[str, Any]) -> bool:
        return identity == self.data_identity()

    def resume(self, saved: dict[str, Any], sent: list[Broadcast], sizes: Sizes) -> None:
        """Each site is sent the models that it had taken, and so comes to its old state."""
        federation = self.federation
        _check_data(federation.sites, saved)
        known = [site for site in federation.sites if site.name in saved["sites"]]
        setups = {site.name: federation.setup_for(site) for site in known}
        for site in known:
            for key, name in CHECKPOINTED_SITE_FIELDS.items():
                setattr(site, name, saved["sites"][site.name][key])
        for request in [
            Request(0),
            *(Request(b.round, b.encoded_in_full, sizes=sizes) for b in sent),
        ]:
            timeout = federation.settings.timeout
            batch = MessageBatch(federation.traffic, request.round, timeout, "resume")
            for site in known:
                began = site.has_setup or site.answered_rounds
                if request.round in site.answered_rounds if request.model else began:
                    batch.add(
                        site.node, SYNC_MESSAGE, replace(request, setup=setups[site.name]).to_body()
                    )
            list(batch.read(exchange(self.grid, batch.messages, timeout), lambda reply: None))
            for site in (site for site in known if site.node in batch.problems):
                site.has_setup = site.has_last_model = False


class OpenRound(Round):
    """The sample takes part, and the other sites are only scored."""

    def __init__(self, plan: RoundPlan, aggregator: OpenAggregator) -> None:
        super().__init__(plan)
        self.site_aggregator = aggregator
        self._shape = QueryContext(self.number, plan.outgoing.model)
        federation, query = aggregator.federation, plan.outgoing.request.query
        self._patience = _patience(federation.settings.dropout, len(federation.senders))
        if isinstance(query, Total) and (query.can_restate or query.needs_every_site):
            aggregator.prepare_stand_ins(query, self._shape)

    def messages(self, online: set[int]) -> list[Message]:
        """A client that holds the model on which the change builds gets that, not the whole."""
        federation, (request, _, change) = self.site_aggregator.federation, self.outgoing
        self._batch = MessageBatch(federation.traffic, self.number, federation.settings.timeout)
        self._sample = {site.node for site in self._sampled(online)}
        self._asked = {
            site.node: site
            for site in federation.sites
            if site.node in self._sample
            or (federation.settings.score == "all" if site.rows else site.hello.held_out)
        }
        self._queries: dict[int, Query] = {}
        usual, write = federation.settings.default_query, cache_last_call(Request.to_body_omitting)
        changed, scored = (cache_last_call(_with(name)) for name in ("model", "query"))
        for node, site in self._asked.items():
            own = (
                replace(request, setup=setup) if (setup := federation.setup_for(site)) else request
            )
            if node not in online:
                self._batch.problems[node] = OFFLINE
            elif node in self._sample:
                own = self.hooks.request_for(site, own)
                own = (
                    changed(own, change)
                    if change and site.has_model_of_round(change.base_round)
                    else own
                )
                self._queries[node] = own.query
                self._batch.add(node, ROUND_MESSAGE, write(own, usual))
            else:
                self._batch.add(node, SCORE_MESSAGE, write(scored(own, TASK_REPLY), ""))
        return self._batch.messages

    def _sampled(self, online: set[int]) -> list[Site]:
        """The sites that the step waits for go first."""
        chosen = self.hooks.sample_sites(self.number)
        if not self.outgoing.request.query.needs_every_site:
            return chosen
        names = set(self.site_aggregator.stand_ins.sites_without_result(patience=self._patience))
        candidates = dict.fromkeys([*chosen, *self.site_aggregator.federation.senders])
        awaited = [site for site in candidates if site.name in names and site.node in online]
        return list(dict.fromkeys([*awaited, *chosen]))[: len(chosen)]

    def total(self, parts: Iterable[QueryResult]) -> FieldValues:
        query, stand_ins = self.outgoing.request.query, self.site_aggregator.stand_ins
        assert isinstance(query, Total)
        fresh: FieldValues = {}
        answered = set()
        for part in parts:
            assert part.site is not None
            answered.add(part.site)
            add_to_total(fresh, part.values)
            if part.site.can_send:
                stand_ins.store_result(part.site.name, query, self._shape, part.values)
        sites = self.site_aggregator.federation.sites
        self.is_complete = all(site in answered for site in sites if site.rows)
        stand_ins.needed |= not self.is_complete
        stand_ins.misses[np.isin(stand_ins.names, self.missing_sites)] += 1
        if query.needs_every_site and self._waits():
            return {}
        total = fresh if self.is_complete else stand_ins.total(query, self._shape) or fresh
        stand_ins.step_taken()
        return total

    def _waits(self) -> bool:
        """Whether the step lacks a site that may yet answer."""
        stand_ins = self.site_aggregator.stand_ins
        if awaited := stand_ins.sites_without_result(patience=self._patience):
            self.extra_metrics["waiting"] = len(awaited)
            return True
        if gone := stand_ins.sites_without_result():
            self.has_lost_sites = True
            warn_about_lost_sites(gone)
        return False

    def damp_step(self, stepped: Model) -> Model:
        if not self.outgoing.request.query.needs_every_site:
            return stepped
        saw_all_rows = self.scores.rows == self.site_aggregator.federation.rows
        rows = (
            self.scores.rows_per_protocentroid(stepped)
            if self.has_lost_sites or saw_all_rows
            else None
        )
        return self.site_aggregator.stand_ins.anchor.after_step(stepped, rows, self.has_lost_sites)

    def exchange(self) -> Iterator[Message]:
        return self.site_aggregator.send_and_receive(self._batch, self._sample)

    def score_dropouts(self) -> None:
        federation = self.site_aggregator.federation
        batch = MessageBatch(federation.traffic, self.number, federation.settings.timeout)
        for node, problem in self._batch.problems.items():
            if problem.fault is Fault.SILENT:
                setup = federation.setup_for(self._asked[node])
                request = replace(self.outgoing.request, query=TASK_REPLY, setup=setup)
                batch.add(node, SCORE_MESSAGE, request.to_body())

        def add_score(reply: NodeReply) -> None:
            self._add_score(self._asked[reply.node], self._read_score(reply))

        list(batch.read(exchange(self.site_aggregator.grid, batch.messages, batch.ttl), add_score))
        self.extra_metrics["rows"] = self.scores.rows

    def decode_reply(self, body: Body, site: Site) -> QueryResult:
        return self.site_aggregator.decode_reply(
            self._queries[site.node], body, site, self.outgoing
        )

    def _updates(self, replies: Iterable[Message]) -> Iterator[Any]:
        for parsed in self._batch.read(replies, self._parse):
            yield from parsed
        federation, when = self.site_aggregator.federation, f"Round {self.number}"
        self.missing_sites = federation.check_quorum(when, self._batch, self._asked, self._sample)
        replied = len(self._sample - self._batch.problems.keys())
        self.extra_metrics = {"clients": replied, "rows": self.scores.rows}

    def _parse(self, reply: NodeReply) -> list[Any]:
        """The site's update, if it is in the sample. A reply counts only if all of it is sound."""
        site, sampled = self._asked[reply.node], reply.node in self._sample
        score = self._read_score(reply)
        update = [self.hooks.read_site_reply(reply.main, site)] if sampled else []
        self._add_score(site, score)
        if sampled:
            site.has_setup = site.has_last_model = True
            site.answered_rounds.append(self.number)
            site.bytes_up += reply.size
        return update

    def _read_score(self, reply: NodeReply) -> MeasuredScores:
        site = self._asked[reply.node]
        cells = self.outgoing.model.cells if self.outgoing.model else 0
        rows = site.rows, site.hello.held_out
        return read_score(reply.main, reply.score, self.loss_names, cells, rows, site.classes)

    def _add_score(self, site: Site, score: MeasuredScores) -> None:
        self.scores.add(score, site.name)
        site.inertia = score.losses.get("inertia")


def _patience(dropout: float, sites: int) -> int:
    """The rounds in a row that a site must miss to count as gone, and not as unlucky."""
    by_chance = math.log(_UNLUCKY / max(sites, 1)) / math.log(dropout) if 0 < dropout < 1 else 0
    return max(_LEAST_PATIENCE, math.ceil(by_chance))


def _with(field: str) -> Callable[[Request, Any], Request]:
    return lambda request, value: replace(request, **{field: value})


def _check_data(sites: list[Site], header: dict[str, Any]) -> None:
    saved = header["sites"]
    now = {site.name: [site.rows, site.hello.digest] for site in sites}
    changed = [name for name in saved if name in now and saved[name]["data"] != now[name]]
    gone, new = sorted(saved.keys() - now.keys()), sorted(now.keys() - saved.keys())
    if changed:
        problem = f"the data of {format_list(changed)} has changed"
    elif gone:
        problem = f"the data has changed, or {format_list(gone)} is not connected"
    elif len(new) > header["absent"]:
        problem = f"the data has changed: {format_list(new)} was not in the run"
    else:
        return
    raise FedkrError(f"Can't resume: {problem}. Use the run's own data, or start a new run.")
