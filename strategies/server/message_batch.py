"""Hold the messages of one trip, and check their replies, order them and count their bytes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flwr.app import Error, Message

from fedkr.cache import cache_last_call
from fedkr.errors import FedkrError, format_list
from fedkr.protocol.body import SCORE_MESSAGE, SCORE_RECORD, BadMessage, Body, read_body, to_records
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import printable
from strategies.server.transport import ByteCounter

T = TypeVar("T")


@dataclass(frozen=True)
class NodeReply:
    """A reply is what one node has sent back, in two bodies."""

    node: int
    main: Body
    score: Body  # what exists only to score the run
    size: int  # in bytes, without what is only for scoring


@dataclass(frozen=True)
class NodeProblem:
    """A problem says why a node has no usable reply.

    Its `text` follows the site's name in a sentence, and may quote the site's counts. So a note
    has it only through `Federation.note_problems`.
    """

    fault: Fault
    text: str = field(repr=False)

    @property
    def public_text(self) -> str:
        """Return what the other sites may hear of the problem."""
        return "did not answer" if self.fault is Fault.SILENT else "failed"


OFFLINE = NodeProblem(Fault.SILENT, "is offline")


class NodeFailed(FedkrError):
    """A node has turned down the greeting, so the run knows no name for it."""

    def __init__(self, node: int, problem: NodeProblem) -> None:
        super().__init__(f"A site (node {node}) {problem.text}")
        self.node = node
        self.problem = problem

    def __reduce__(self) -> Any:
        return NodeFailed, (self.node, self.problem)


class MessageBatch:
    """A batch has one message for each of some nodes, and the problems of those that let it down.

    `add` the messages, send `messages` with `transport.exchange`, and pass the replies to `read`.
    `ttl` is a message's time to live, in seconds. An `account` takes all the bytes, where they
    count as neither down nor up.
    """

    def __init__(
        self, traffic: ByteCounter, round_number: int, ttl: float, account: str | None = None
    ) -> None:
        self.traffic = traffic
        self.round = round_number
        self.ttl = ttl
        self.account = account
        self.sent: dict[int, Message] = {}  # by node
        self.problems: dict[int, NodeProblem] = {}  # of the nodes that gave no sound reply
        self._to_records = cache_last_call(to_records)  # many nodes may get the same body

    def add(self, node: int, message_type: str, body: Body) -> None:
        """Make the message for one node."""
        # The time to live spares a node that comes back a queue of stale work.
        self.sent[node] = Message(
            self._to_records(body), node, message_type, ttl=self.ttl, group_id=str(self.round)
        )

    @property
    def messages(self) -> list[Message]:
        """Return the messages, in the order that they were added."""
        return list(self.sent.values())

    def recreate_message(self, failure: Message) -> Message:
        """Make anew the message that `failure` answers. Both of those count as traffic."""
        node = failure.metadata.src_node_id
        old = self.sent[node]
        self.traffic.count_sent([old], self._account_for(node, "down"))
        self.traffic.count_received(failure, self._account_for(node, "up"))
        self.add(node, old.metadata.message_type, read_body(old.content))
        return self.sent[node]

    def read(self, replies: Iterable[Message], parse: Callable[[NodeReply], T]) -> Iterator[T]:
        """Parse replies in the order that the messages were added, whatever order they come in.

        Each is handed on as soon as all before it are, so that few are held at once. A node goes
        into `problems` if it is silent, if it fails, or if `parse` raises BadMessage.
        """
        unparsed_nodes = list(self.sent)[::-1]  # a stack, with the next one last
        arrived: dict[int, NodeReply | None] = {}  # None for an error, and once it is parsed
        for message in replies:
            node = self._sender(message)
            if node is not None and node not in arrived:
                self._receive(node, message, arrived)
            while unparsed_nodes and unparsed_nodes[-1] in arrived:
                yield from self._parse_reply(unparsed_nodes.pop(), arrived, parse)
        while unparsed_nodes:
            yield from self._parse_reply(unparsed_nodes.pop(), arrived, parse)
        self._count_sent_messages()

    def handle(self, replies: Iterable[Message], handler: Callable[[NodeReply], None]) -> None:
        """Pass every reply to a `handler` that returns nothing, as `read` would to its `parse`."""
        for _ in self.read(replies, handler):
            pass

    def _sender(self, reply: Message) -> int | None:
        """Return the node whose message a reply answers, or None if that is of no node here."""
        if reply.metadata.src_node_id in self.sent:
            return reply.metadata.src_node_id
        # The SuperLink answers for a dead node.
        for node, message in self.sent.items():
            if message.metadata.message_id == reply.metadata.reply_to_message_id:
                return node
        return None

    def _receive(self, node: int, message: Message, arrived: dict[int, NodeReply | None]) -> None:
        """Count a reply's bytes, and put it in `arrived`, unless it is for another round."""
        size = self.traffic.count_received(message, self._account_for(node, "up"))
        main = read_body(message.content) if message.has_content() else {}
        if message.has_error():
            self.problems[node] = _problem_from_error(message.error)
            arrived[node] = None
        elif main.get("round", 0) != self.round:  # the right reply may still come
            text = f"sent a reply for round {main.get('round')!r:.20}"
            self.problems[node] = NodeProblem(Fault.FAILED, text)
        else:
            score = read_body(message.content, SCORE_RECORD)
            arrived[node] = NodeReply(node, main, score, size)

    def _parse_reply(
        self, node: int, arrived: dict[int, NodeReply | None], parse: Callable[[NodeReply], T]
    ) -> Iterator[T]:
        """Yield what `parse` makes of a node's reply, or else record the node's problem."""
        reply = arrived.get(node)
        arrived[node] = None
        if reply is None:
            self.problems.setdefault(node, NodeProblem(Fault.SILENT, "did not answer in time"))
            return
        try:
            parsed = parse(reply)
        except BadMessage as error:
            self.problems[node] = NodeProblem(Fault.FAILED, f"sent a bad reply ({error})")
        else:
            self.problems.pop(node, None)
            yield parsed

    def _count_sent_messages(self) -> None:
        """Count the messages' bytes and the trip. They have their ids only once they are sent."""
        for node, message in self.sent.items():
            self.traffic.count_sent([message], self._account_for(node, "down"))
        if any(self._account_for(node, "down") == "down" for node in self.sent):
            self.traffic.count_trip()

    def _account_for(self, node: int, direction: str) -> str:
        """Name the account for a node's bytes, which is their `direction` for ordinary ones."""
        if self.account:
            return self.account
        return "score" if self.sent[node].metadata.message_type == SCORE_MESSAGE else direction


def describe_problems(problems: Mapping[str, NodeProblem], public: bool = False) -> str:
    """Word the problems of sites, by their names, as a clause that tells each problem once.

    With `public`, it has only what the other sites may hear.
    """
    names_by_text: dict[str, list[str]] = {}
    for name, problem in problems.items():
        text = problem.public_text if public else problem.text.rstrip(".")
        names_by_text.setdefault(text, []).append(name)
    return "; ".join(f"{format_list(names)} {text}" for text, names in names_by_text.items())


def is_unavailable(reply: Message) -> bool:
    """Say whether a reply only tells that its node could not be reached."""
    return reply.has_error() and Fault.from_code(reply.error.code) is Fault.SILENT


def _problem_from_error(error: Error) -> NodeProblem:
    fault = Fault.from_code(error.code)
    verb = "did not answer" if fault is Fault.SILENT else "failed"
    lines = (error.reason or "").strip().splitlines()
    reason = printable(lines[-1]) if lines else "no reason given"
    return NodeProblem(fault, f"{verb}: {reason}")
