"""One batch of messages and its replies: checked, put in a fixed order, and accounted for."""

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
class NodeProblem:
    """Why a node has no usable reply.

    Its `text` follows the site's name in a sentence, and may quote the site's counts. So a note
    has it only through `Federation.note_problems`.
    """

    fault: Fault
    text: str = field(repr=False)

    @property
    def public_text(self) -> str:
        """What the other sites may hear of it."""
        return "did not answer" if self.fault is Fault.SILENT else "failed"


OFFLINE = NodeProblem(Fault.SILENT, "is offline")


class NodeFailed(FedkrError):
    """A node has turned down the greeting, so the run knows no name for it."""

    def __init__(self, node: int, problem: NodeProblem) -> None:
        super().__init__(f"A site (node {node}) {problem.text}")
        self.node, self.problem = node, problem

    def __reduce__(self) -> Any:
        return NodeFailed, (self.node, self.problem)


def describe_problems(problems: Mapping[str, NodeProblem], public: bool = False) -> str:
    """The problems of sites, by their names, as a clause that tells each one once."""
    names: dict[str, list[str]] = {}
    for name, problem in problems.items():
        names.setdefault(problem.public_text if public else problem.text.rstrip("."), []).append(
            name
        )
    return "; ".join(f"{format_list(own)} {text}" for text, own in names.items())


@dataclass(frozen=True)
class NodeReply:
    """A node's reply, and its size without what is only for scoring."""

    node: int
    main: Body
    score: Body
    size: int


def is_unavailable(reply: Message) -> bool:
    return reply.has_error() and Fault.from_code(reply.error.code) is Fault.SILENT


def _problem_of(error: Error) -> NodeProblem:
    fault, lines = Fault.from_code(error.code), (error.reason or "").strip().splitlines()
    verb = "did not answer" if fault is Fault.SILENT else "failed"
    return NodeProblem(fault, f"{verb}: {printable(lines[-1]) if lines else 'no reason given'}")


class MessageBatch:
    """One message for each of some nodes, and the problems of those that gave no sound reply."""

    def __init__(
        self, traffic: ByteCounter, round: int, ttl: float, account: str | None = None
    ) -> None:
        """`account` takes all the bytes, where they are neither down nor up."""
        self.traffic, self.round, self.ttl, self.account = traffic, round, ttl, account
        self.sent: dict[int, Message] = {}
        self.problems: dict[int, NodeProblem] = {}
        self._content = cache_last_call(to_records)

    def add(self, node: int, kind: str, body: Body) -> None:
        # The time to live spares a node that comes back a queue of stale work.
        self.sent[node] = Message(
            self._content(body), node, kind, ttl=self.ttl, group_id=str(self.round)
        )

    def recreate_message(self, failure: Message) -> Message:
        """The message that `failure` answers, made anew. Both count as traffic."""
        node = failure.metadata.src_node_id
        old = self.sent[node]
        self.traffic.count_sent([old], self._account(node, "down"))
        self.traffic.count_received(failure, self._account(node, "up"))
        self.add(node, old.metadata.message_type, read_body(old.content))
        return self.sent[node]

    @property
    def messages(self) -> list[Message]:
        return list(self.sent.values())

    def read(self, replies: Iterable[Message], parse: Callable[[NodeReply], T]) -> Iterator[T]:
        """Parse replies in the order that the messages were added, whatever order they come in.

        Each is handed on as soon as all before it are, so that few are held at once.
        """
        order = list(self.sent)[::-1]
        arrived: dict[int, NodeReply | None] = {}
        for message in replies:
            node = self._sender(message)
            if node is not None and node not in arrived:
                size = self.traffic.count_received(message, self._account(node, "up"))
                main = read_body(message.content) if message.has_content() else {}
                if message.has_error():
                    self.problems[node], arrived[node] = _problem_of(message.error), None
                elif main.get("round", 0) != self.round:  # the right reply may still come
                    text = f"sent a reply for round {main.get('round')!r:.20}"
                    self.problems[node] = NodeProblem(Fault.FAILED, text)
                else:
                    arrived[node] = NodeReply(
                        node, main, read_body(message.content, SCORE_RECORD), size
                    )
            while order and order[-1] in arrived:
                yield from self._parsed(order.pop(), arrived, parse)
        while order:
            yield from self._parsed(order.pop(), arrived, parse)
        for node, message in self.sent.items():  # only now have they their ids
            self.traffic.count_sent([message], self._account(node, "down"))
        if any(self._account(node, "down") == "down" for node in self.sent):
            self.traffic.count_trip()

    def _parsed(
        self, node: int, arrived: dict[int, NodeReply | None], parse: Callable[[NodeReply], T]
    ) -> Iterator[T]:
        reply, arrived[node] = arrived.get(node), None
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

    def _sender(self, reply: Message) -> int | None:
        if reply.metadata.src_node_id in self.sent:
            return reply.metadata.src_node_id
        answered = reply.metadata.reply_to_message_id  # the SuperLink answers for a dead node
        return next((n for n, m in self.sent.items() if m.metadata.message_id == answered), None)

    def _account(self, node: int, usual: str) -> str:
        return self.account or (
            "score" if self.sent[node].metadata.message_type == SCORE_MESSAGE else usual
        )
