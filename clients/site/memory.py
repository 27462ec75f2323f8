"""Keep what a site needs from one message to the next, in Flower's Context."""

from collections.abc import Sequence

import numpy as np
from flwr.app import ConfigRecord, Context

from fedkr.core.model import Array
from fedkr.protocol.body import Body, read_body

_RECORD_PREFIX = "kept "  # sets these records apart from the masking session's and the log's


class NodeMemory:
    """A node's memory holds records by name, until the next greeting."""

    def __init__(self, context: Context) -> None:
        self._node_state = context.state

    def keep(self, name: str, body: Body) -> None:
        """Keep a body under `name`, in place of any earlier one."""
        self._node_state[_RECORD_PREFIX + name] = ConfigRecord(body)

    def recall(self, name: str) -> Body:
        """Return the body that was kept under `name`, or an empty one."""
        return read_body(self._node_state, _RECORD_PREFIX + name)

    def keep_matrices(self, name: str, valid_for: Sequence[int], matrices: Sequence[Array]) -> None:
        """Keep matrices under `name`. `valid_for` says what they hold for, such as a round."""
        values = [matrix.tobytes() for matrix in matrices]
        row_counts = [len(matrix) for matrix in matrices]
        self.keep(name, {"about": list(valid_for), "values": values, "lines": row_counts})

    def recall_matrices(self, name: str, valid_for: Sequence[int], dtype: type) -> list[Array]:
        """Return the matrices that were kept under `name` with the same `valid_for`, if any."""
        body = self.recall(name)
        if body.get("about") != list(valid_for):
            return []
        pairs = zip(body["values"], body["lines"], strict=True)
        return [np.frombuffer(values, dtype).reshape(n_rows, -1) for values, n_rows in pairs]

    def forget(self) -> None:
        """Drop all that was kept, and leave the node's other records alone."""
        names = [name for name in self._node_state if name.startswith(_RECORD_PREFIX)]
        for name in names:
            del self._node_state[name]
