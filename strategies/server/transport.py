"""Send messages over any Grid with a time limit, and count their bytes."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator

from flwr.app import Message
from flwr.serverapp import Grid

from fedkr.protocol.serialising import message_size

# The pause between two polls starts short, since a study has many brief trips, and grows with the
# wait so far. Flower's own send_and_receive sleeps 3 seconds.
_MIN_POLL_SECONDS = 0.002
_MAX_POLL_SECONDS = 0.05
_WAIT_OVER_PAUSE = 8

# How often to look for nodes that have gone. Less often takes fewer calls, and notices it later.
_DEAD_NODE_CHECK_SECONDS = 2.0


def exchange(grid: Grid, messages: list[Message], timeout: float) -> Iterator[Message]:
    """Send messages, and yield the replies as they come.

    It ends when each node has answered or gone, or after `timeout` seconds.
    """
    if not messages:
        return
    message_ids = grid.push_messages(messages)
    pending = {}  # the node of each message that has no reply yet
    for message_id, message in zip(message_ids, messages, strict=False):
        if message_id:
            pending[message_id] = message.metadata.dst_node_id

    started = last_check = time.monotonic()
    while pending:
        n_pending_before = len(pending)
        for reply in grid.pull_messages(list(pending)):
            pending.pop(reply.metadata.reply_to_message_id, None)
            yield reply

        now = time.monotonic()
        waited = now - started
        if waited > timeout:
            return
        if len(pending) < n_pending_before:
            continue  # more may be there already

        if now - last_check > _DEAD_NODE_CHECK_SECONDS:
            online = set(grid.get_node_ids())
            pending = {message_id: node for message_id, node in pending.items() if node in online}
            last_check = now
        time.sleep(min(_MAX_POLL_SECONDS, _MIN_POLL_SECONDS + waited / _WAIT_OVER_PAUSE))


class ByteCounter:
    """A counter keeps the bytes of the serialised messages so far, and the number of trips.

    `totals` has four accounts: "down" to the sites, "up" from them, "score" for what exists only
    to score the run, and "resume" for bringing the sites back to a checkpoint.
    """

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self.trips: int | None = 0  # None after a checkpoint that did not count them
        self.is_scoring = False  # all that passes now is only for scoring

    def count_trip(self) -> None:
        """Count that the server has sent a batch, and waited for its replies."""
        if self.trips is not None and not self.is_scoring:
            self.trips += 1

    def count_sent(self, messages: Iterable[Message], account: str = "down") -> None:
        """Add the bytes of outgoing messages to an account."""
        if self.is_scoring:
            account = "score"
        self.totals[account] += sum(message_size(message)[0] for message in messages)

    def count_received(self, reply: Message, account: str = "up") -> int:
        """Add the bytes of a reply to an account, and return how many went there.

        The part of an ordinary reply that is only for scoring goes to "score".
        """
        n_bytes, n_score_bytes = message_size(reply)
        if self.is_scoring:
            n_score_bytes = n_bytes
        elif account != "up":
            n_score_bytes = 0
        self.totals[account] += n_bytes - n_score_bytes
        self.totals["score"] += n_score_bytes
        return n_bytes - n_score_bytes
