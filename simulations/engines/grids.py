"""Connect the server to simulated nodes through Flower's `Grid`.

Every message is serialised and parsed, both ways.
"""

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

# The most messages that one pull answers, or that go to a host at once, and the bytes at which a
# host's batch is full. They are small so that the server folds replies in before more are made.
_MAX_BATCH_MESSAGES = 16
_FULL_BATCH_BYTES = 2**22

# A host's batches shrink towards the end of its queue, where the server would wait for the last
# one. Each takes one part in so many of the queue, but shrinks no further than so many messages.
_BATCHES_PER_QUEUE = 4
_MIN_BATCH_MESSAGES = 4

# The batches that each host may have at once, so that none waits for the server.
MAX_BATCHES_IN_FLIGHT = 3

# How long a pull waits for one host, before it counts as late and the next one is tried.
_HOST_WAIT_SECONDS = 0.25


class SimulatedGrid(BaseGrid):
    """A simulated grid tracks the messages that await replies, and decides which nodes drop out.

    A subclass says where the nodes live, in `get_node_ids` and `pull_messages`.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._run = Run.create_empty(RUN_ID)
        self._waiting: dict[str, Message] = {}  # the unanswered messages, by id
        self._times_asked: Counter[tuple[int, str]] = Counter()  # by node and round
        self._message_ids = (f"{number:064x}" for number in count())

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Give each message an id, and return the ids. Any earlier messages have timed out."""
        message_by_id = {next(self._message_ids): message for message in messages}
        for message_id, message in message_by_id.items():
            set_message_id(message, message_id)
        self._waiting = message_by_id
        return list(message_by_id)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Send the messages, and wait for every reply. `timeout` is ignored."""
        message_ids = list(self.push_messages(messages))
        replies: list[Message] = []
        while self._waiting:
            replies.extend(self.pull_messages(message_ids))
        return replies

    def _dropout_reply(self, message: Message) -> Message | None:
        """Return the error that stands for a reply if the node misses this message, or None."""
        settings = self._settings
        if not (settings.dropout and self._can_be_missed(message)):
            return None

        node_id = message.metadata.dst_node_id
        round_id = message.metadata.group_id
        self._times_asked[node_id, round_id] += 1

        # A node's nth message in a round takes the nth number of their stream.
        rng = random_stream(settings.seed, "dropout", round_id, node_id - FIRST_NODE_ID)
        draw = rng.random(self._times_asked[node_id, round_id])[-1]
        if draw >= settings.dropout:
            return None
        return Message(Error(ErrorCode.NODE_UNAVAILABLE, "it dropped out"), reply_to=message)

    def _can_be_missed(self, message: Message) -> bool:
        """Say whether a message is of a round of training. Scoring and starts are never missed.

        A one-shot method trains in the upload of its means, so that counts as its round.
        """
        if message.metadata.message_type == ROUND_MESSAGE:
            return True
        query_name = read_body(message.content).get("ask")
        is_upload = query_name in (Means.__name__, LocalCentres.__name__)
        return is_upload and self._settings.is_one_shot


class LocalGrid(SimulatedGrid):
    """A local grid's nodes live in this process, and work when their replies are pulled."""

    def __init__(self, app: ClientApp, n_nodes: int, settings: Settings) -> None:
        super().__init__(settings)
        self._app = app
        self._contexts = make_node_contexts(range(n_nodes), settings.to_config())

    def get_node_ids(self) -> Iterable[int]:
        """Return the ids of all the nodes."""
        return list(self._contexts)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Deliver the next batch of these messages that still wait, and return their replies."""
        waiting_ids = (message_id for message_id in message_ids if message_id in self._waiting)
        batch_ids = list(islice(waiting_ids, _MAX_BATCH_MESSAGES))
        return [self.deliver(self._waiting.pop(message_id)) for message_id in batch_ids]

    def deliver(self, sent: Message) -> Message:
        """Run the ClientApp on one message, and return the reply as the server would read it."""
        message = deserialise(serialise(sent), shared=True)
        node_context = self._contexts[message.metadata.dst_node_id]
        reply = self._dropout_reply(message) or self._app(message, node_context)
        return deserialise(serialised_reply(reply))


class NodeHost(Protocol):
    """A node host is another process with `HostedNodes`. It answers batches in their order."""

    def send(self, messages: list[bytes]) -> None:
        """Hand the host a batch of serialised messages, without waiting for the replies."""

    def receive(self, wait: float) -> list[bytes] | None:
        """Return the oldest batch's replies, or None if they do not come in `wait` seconds."""


def sites_by_host(sites: list[Table], n_hosts: int) -> list[dict[int, Table]]:
    """Return each host's sites by their indices, as `MultiHostGrid` expects them."""
    return [
        {index: sites[index] for index in range(host, len(sites), n_hosts)}
        for host in range(n_hosts)
    ]


class MultiHostGrid(SimulatedGrid):
    """A multi-host grid's nodes live in other processes: node i on host i modulo their number.

    Each host has a queue of messages, which it gets a batch at a time. A host is known by its
    index.
    """

    def __init__(self, hosts: Sequence[NodeHost], n_nodes: int, settings: Settings) -> None:
        super().__init__(settings)
        self._hosts = hosts
        self._n_nodes = n_nodes
        self._queues = [deque[Message]() for _ in hosts]
        self._in_flight = deque[int]()  # the host of each unanswered batch, the oldest first
        self._late_hosts: set[int] = set()  # not waited for again, since one may be frozen
        self._dropout_replies: list[bytes] = []  # for the next pull

    def get_node_ids(self) -> Iterable[int]:
        """Return the ids of all the nodes."""
        return list(range(FIRST_NODE_ID, FIRST_NODE_ID + self._n_nodes))

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Queue each message for its host, send the first batches, and return the messages' ids."""
        message_ids = super().push_messages(messages)
        n_hosts = len(self._hosts)

        self._queues = [deque() for _ in self._hosts]
        for message in self._waiting.values():
            if failure := self._dropout_reply(message):
                self._dropout_replies.append(serialised_reply(failure))
            else:
                node_index = message.metadata.dst_node_id - FIRST_NODE_ID
                self._queues[node_index % n_hosts].append(message)

        for _ in range(MAX_BATCHES_IN_FLIGHT):
            for host in range(n_hosts):
                if self._in_flight.count(host) < MAX_BATCHES_IN_FLIGHT:
                    self._send_next_batch(host)
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Return the replies of one batch, if any comes, and those of nodes that dropped out.

        Replies to messages that have timed out are left out.
        """
        arrived = self._dropout_replies
        self._dropout_replies = []
        arrived.extend(self._receive_one_batch())

        replies = []
        for reply in map(deserialise, arrived):
            if self._waiting.pop(reply.metadata.reply_to_message_id, None):
                replies.append(reply)
        return replies

    def _receive_one_batch(self) -> list[bytes]:
        """Return the replies of the first host that has some, and send that host its next batch.

        The late hosts are tried first, without a wait, and then the others by their oldest batch.
        """
        busy_hosts = dict.fromkeys(self._in_flight)
        for host in sorted(busy_hosts, key=lambda index: index not in self._late_hosts):
            wait = 0 if host in self._late_hosts else _HOST_WAIT_SECONDS
            batch = self._hosts[host].receive(wait)
            if batch is not None:
                self._late_hosts.discard(host)
                self._in_flight.remove(host)
                self._send_next_batch(host)
                return batch
            self._late_hosts.add(host)
        return []

    def _send_next_batch(self, host: int) -> None:
        """Send a host the next messages in its queue, if there are any."""
        queue = self._queues[host]
        share_of_queue = max(_MIN_BATCH_MESSAGES, len(queue) // _BATCHES_PER_QUEUE)
        max_messages = min(_MAX_BATCH_MESSAGES, share_of_queue)

        batch: list[bytes] = []
        n_bytes = 0
        while queue and len(batch) < max_messages and n_bytes < _FULL_BATCH_BYTES:
            serialised = serialise(queue.popleft())
            batch.append(serialised)
            n_bytes += len(serialised)

        if batch:
            self._hosts[host].send(batch)
            self._in_flight.append(host)
