"""Sending messages over any Grid with a time limit, and counting their bytes."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator

from flwr.app import Message
from flwr.serverapp import Grid

from fedkr.protocol.serialising import message_size

_POLL = 0.05  # seconds; Flower's own send_and_receive sleeps 3
_LOOK_FOR_DEAD_NODES = 2.0


def exchange(grid: Grid, messages: list[Message], timeout: float) -> Iterator[Message]:
    """Yield replies as they come, until each node has answered or gone, or the time is up."""
    if not messages:
        return
    ids = grid.push_messages(messages)
    waiting = {id: m.metadata.dst_node_id for id, m in zip(ids, messages, strict=False) if id}
    started = checked = time.monotonic()
    while waiting:
        before = len(waiting)
        for reply in grid.pull_messages(list(waiting)):
            waiting.pop(reply.metadata.reply_to_message_id, None)
            yield reply
        now = time.monotonic()
        if now - started > timeout:
            return
        if len(waiting) == before:
            if now - checked > _LOOK_FOR_DEAD_NODES:
                online, checked = set(grid.get_node_ids()), now
                waiting = {id: node for id, node in waiting.items() if node in online}
            time.sleep(min(_POLL, 0.002 + (now - started) / 8))  # a study has many brief trips


class ByteCounter:
    """Bytes of serialised messages so far: down, up, score, and resume. And the trips."""

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self.trips: int | None = 0  # None after a checkpoint that did not count them
        self.is_scoring = False  # all that passes now is for that

    def count_trip(self) -> None:
        """The server has sent a batch, and waited for its replies."""
        if self.trips is not None and not self.is_scoring:
            self.trips += 1

    def count_sent(self, messages: Iterable[Message], account: str = "down") -> None:
        account = "score" if self.is_scoring else account
        self.totals[account] += sum(message_size(message)[0] for message in messages)

    def count_received(self, reply: Message, account: str = "up") -> int:
        total, scoring = message_size(reply)
        if account != "up":
            scoring = 0
        if self.is_scoring:
            scoring = total
        self.totals[account] += total - scoring
        self.totals["score"] += scoring
        return total - scoring
