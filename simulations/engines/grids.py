"""Flower Grids for simulated nodes. Every message is serialised and parsed, both ways."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from itertools import count, islice
from typing import Protocol

from flwr.app import Error, Message
from flwr.clientapp import ClientApp

from fedkr.data.table import Table
from fedkr.protocol.body import ROUND_MESSAGE, read_body
from fedkr.protocol.flower_internals import ErrorCode, Run, set_message_id
from fedkr.protocol.serialising import deserialise, serialise
from fedkr.queries.local_means import LocalCentres, Means
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from simulations.deployment.flower.base_grid import BaseGrid
from simulations.engines.nodes import FIRST_NODE_ID, RUN_ID, make_node_contexts, serialised_reply

# Messages to a pull, or to a host, so that the server folds replies in before more are made.
_BATCH, _BATCH_BYTES = 16, 2**22
_WAIT = 0.25  # seconds
MAX_BATCHES_IN_FLIGHT = 3  # batches for each host, so that none waits for the server


class SimulatedGrid(BaseGrid):
    def __init__(self, settings: Settings) -> None:
        self._settings, self._run = settings, Run.create_empty(RUN_ID)
        self._waiting: dict[str, Message] = {}
        self._asked: Counter[tuple[int, str]] = Counter()  # how often, by node and round
        self._ids = (f"{number:064x}" for number in count())

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        batch = {next(self._ids): message for message in messages}
        for id, message in batch.items():
            set_message_id(message, id)
        self._waiting = batch  # what an earlier batch left over has timed out
        return list(batch)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        ids, replies = list(self.push_messages(messages)), list[Message]()
        while self._waiting:
            replies += self.pull_messages(ids)
        return replies

    def _dropout(self, message: Message) -> Message | None:
        """The reply for a node that misses this message."""
        about, settings = message.metadata, self._settings
        if not (settings.dropout and self._can_be_missed(message)):
            return None
        node = about.dst_node_id
        self._asked[node, about.group_id] += 1
        rng = random_stream(settings.seed, "dropout", about.group_id, node - FIRST_NODE_ID)
        if rng.random(self._asked[node, about.group_id])[-1] >= settings.dropout:
            return None
        return Message(Error(ErrorCode.NODE_UNAVAILABLE, "it dropped out"), reply_to=message)

    def _can_be_missed(self, message: Message) -> bool:
        """Whether it belongs to a round of training. Scoring and starts are never missed.

        A one-shot method trains in the upload of its means, so that counts as its round.
        """
        if message.metadata.message_type == ROUND_MESSAGE:
            return True
        is_upload = read_body(message.content).get("ask") in (Means.__name__, LocalCentres.__name__)
        return is_upload and self._settings.is_one_shot


class LocalGrid(SimulatedGrid):
    """Its nodes live in this process, and work when their replies are pulled."""

    def __init__(self, app: ClientApp, nodes: int, settings: Settings) -> None:
        super().__init__(settings)
        self._app, self._contexts = app, make_node_contexts(range(nodes), settings.to_config())

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        ready = list(islice((id for id in message_ids if id in self._waiting), _BATCH))
        return [self.deliver(self._waiting.pop(id)) for id in ready]

    def deliver(self, sent: Message) -> Message:
        message = deserialise(serialise(sent), shared=True)
        context = self._contexts[message.metadata.dst_node_id]
        return deserialise(serialised_reply(self._dropout(message) or self._app(message, context)))


class NodeHost(Protocol):
    """Another process with `HostedNodes`. It answers batches in the order they came."""

    def send(self, messages: list[bytes]) -> None: ...

    def receive(self, wait: float) -> list[bytes] | None:
        """The oldest batch's replies, or None if they do not come in that many seconds."""


def sites_by_host(sites: list[Table], hosts: int) -> list[dict[int, Table]]:
    """Each host's sites by their indices, as `MultiHostGrid` expects them."""
    return [{at: sites[at] for at in range(first, len(sites), hosts)} for first in range(hosts)]


class MultiHostGrid(SimulatedGrid):
    """Node i lives on host i modulo their number."""

    def __init__(self, hosts: Sequence[NodeHost], nodes: int, settings: Settings) -> None:
        super().__init__(settings)
        self._hosts, self._nodes = hosts, nodes
        self._queues = [deque[Message]() for _ in hosts]
        self._busy = deque[int]()  # each batch's host, oldest first
        self._late: set[int] = set()  # not waited for again, since one may be frozen
        self._dropped: list[bytes] = []

    def get_node_ids(self) -> Iterable[int]:
        return list(range(FIRST_NODE_ID, FIRST_NODE_ID + self._nodes))

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids = super().push_messages(messages)
        self._queues = [deque() for _ in self._hosts]
        for message in self._waiting.values():
            if failure := self._dropout(message):
                self._dropped.append(serialised_reply(failure))
            else:
                node = message.metadata.dst_node_id - FIRST_NODE_ID
                self._queues[node % len(self._hosts)].append(message)
        for host in [*range(len(self._hosts))] * MAX_BATCHES_IN_FLIGHT:
            if self._busy.count(host) < MAX_BATCHES_IN_FLIGHT:
                self._feed(host)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        arrived, self._dropped = self._dropped, []
        for host in sorted(dict.fromkeys(self._busy), key=lambda own: own not in self._late):
            batch = self._hosts[host].receive(0 if host in self._late else _WAIT)
            if batch is not None:
                self._late.discard(host)
                self._busy.remove(host)
                self._feed(host)
                arrived += batch
                break
            self._late.add(host)
        replies = map(deserialise, arrived)
        return [r for r in replies if self._waiting.pop(r.metadata.reply_to_message_id, None)]

    def _feed(self, host: int) -> None:
        queue, batch, room = self._queues[host], list[bytes](), _BATCH_BYTES
        # Batches shrink towards the end, where the server would wait for the last one.
        most = min(_BATCH, max(4, len(queue) // 4))
        while queue and len(batch) < most and room > 0:
            batch.append(serialise(queue.popleft()))
            room -= len(batch[-1])
        if batch:
            self._hosts[host].send(batch)
            self._busy.append(host)
