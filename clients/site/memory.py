"""What a client keeps from one message to the next, in Flower's Context."""

from collections.abc import Sequence

import numpy as np
from flwr.app import ConfigRecord, Context

from fedkr.core.model import Array
from fedkr.protocol.body import Body, read_body

_PREFIX = "kept "


class NodeMemory:
    """Records by name, until the next greeting."""

    def __init__(self, context: Context) -> None:
        self._state = context.state

    def keep(self, name: str, body: Body) -> None:
        self._state[_PREFIX + name] = ConfigRecord(body)

    def recall(self, name: str) -> Body:
        """Empty if there is none."""
        return read_body(self._state, _PREFIX + name)

    def keep_matrices(self, name: str, about: Sequence[int], matrices: Sequence[Array]) -> None:
        """`about` says what they hold for, such as a round."""
        values, lines = [own.tobytes() for own in matrices], [len(own) for own in matrices]
        self.keep(name, {"about": list(about), "values": values, "lines": lines})

    def recall_matrices(self, name: str, about: Sequence[int], dtype: type) -> list[Array]:
        """Those that were kept with the same `about`, if any."""
        if (kept := self.recall(name)).get("about") != list(about):
            return []
        pairs = zip(kept["values"], kept["lines"], strict=True)
        return [np.frombuffer(values, dtype).reshape(lines, -1) for values, lines in pairs]

    def forget(self) -> None:
        for name in [name for name in self._state if name.startswith(_PREFIX)]:
            del self._state[name]
