"""Implement what Flower asks of any Grid, besides its nodes and their messages."""

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fedkr.protocol.flower_internals import Run


class BaseGrid(Grid):
    """A base grid knows its run and makes messages. A subclass lists the nodes, and delivers."""

    _run: Run

    def set_run(self, run: Run) -> None:
        """Tie the grid to Flower's record of a run."""
        self._run = run

    @property
    def run(self) -> Run:
        """Return Flower's record of the run that the grid serves."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Make a message for a node, without sending it."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)
