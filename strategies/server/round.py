"""One round: who is asked, what each gets, and what came of it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from flwr.app import Message
from flwr.serverapp import Grid

from fedkr.protocol.body import ROUND, SCORE, Body
from fedkr.protocol.broadcast import EncodedModel
from fedkr.protocol.request import Request
from strategies.server.messages import OFFLINE, MessageBatch, Reply, is_unavailable
from strategies.server.scores import RoundScores
from strategies.server.sites import Federation, Site
from strategies.server.transport import exchange

T = TypeVar("T")


class Round:
    def __init__(
        self, number: int, federation: Federation, sample: list[Site], scores: RoundScores
    ) -> None:
        settings = federation.settings
        self.number, self.federation, self.scores = number, federation, scores
        self.batch = MessageBatch(federation.traffic, number, settings.timeout)
        self.sample = {site.node for site in sample}  # these take part; the others are scored
        self.asked = {
            site.node: site
            for site in federation.sites
            if site.node in self.sample
            or (settings.score == "all" if site.rows else site.hello.held_out)
        }
        self.missing: list[str] = []  # the clients that it did without

    def address(
        self,
        request: Request,
        adapt: Callable[[Site, Request], Request],
        change: EncodedModel | None,
        online: set[int],
    ) -> list[Message]:
        """A client that holds the model on which `change` builds gets that, not the whole."""
        for node, site in self.asked.items():
            if node not in online:
                self.batch.problems[node] = OFFLINE
                continue
            own = replace(request, setup=self.federation.setup_for(site))
            own = adapt(site, own) if node in self.sample else own
            if node in self.sample and change and site.holds(change.base):
                own = replace(own, model=change)
            self.batch.add(node, ROUND if node in self.sample else SCORE, own.write())
        return self.batch.messages

    def exchange(self, grid: Grid) -> Iterator[Message]:
        """The replies. If the quorum hangs on clients that dropped out, they are asked again."""
        settings, dropped = self.federation.settings, list[Message]()
        lacking = max(1, settings.quorum * len(self.sample))
        for reply in exchange(grid, self.batch.messages, settings.timeout):
            sampled = reply.metadata.src_node_id in self.sample
            lacking -= sampled and not reply.has_error()
            if sampled and is_unavailable(reply):
                dropped.append(reply)
            else:
                yield reply
            while dropped and lacking <= 0:
                yield dropped.pop()
        yield from exchange(grid, list(map(self.batch.renew, dropped)), settings.timeout)

    def updates(self, replies: Iterable[Message], read: Callable[[Body, Site], T]) -> Iterator[T]:
        """Score every good reply, and hand on the sample's updates in a fixed order."""

        def parse(reply: Reply) -> list[T]:
            site, sampled = self.asked[reply.node], reply.node in self.sample
            score = self.scores.read(reply, site)
            update = [read(reply.main, site)] if sampled else []
            self.scores.add(score, site)
            if sampled:
                site.prepared = site.in_step = True
                site.answered.append(self.number)
                site.bytes_up += reply.size
            return update

        for parsed in self.batch.read(replies, parse):
            yield from parsed
        when = f"Round {self.number}"
        self.missing = self.federation.settle(when, self.batch, self.asked, self.sample)

    def metrics(self) -> dict[str, float]:
        replied = len(self.sample - self.batch.problems.keys())
        return self.scores.metrics() | {"clients": replied, "rows": self.scores.rows}
