"""What a client keeps from one message to the next, in Flower's Context."""

import numpy as np
from flwr.app import ConfigRecord, Context

from fedkr.core.model import Array, Codes
from fedkr.limits import Sizes
from fedkr.protocol.body import BadMessage, body_of
from fedkr.protocol.handshake import Setup
from fedkr.protocol.tensors import Tensors


class Memory:
    def __init__(self, context: Context) -> None:
        self.state = context.state

    def forget(self) -> None:
        for name in ("setup", "model", "codes", "neighbours"):
            self.state.pop(name, None)

    def setup(self, sent: Setup | None) -> Setup:
        """The one just sent, if any, and otherwise an earlier one."""
        if sent is not None:
            self.state["setup"] = ConfigRecord(sent.write())
        if "setup" not in self.state:
            raise BadMessage("this client has restarted, and waits for the setup")
        return sent or Setup.read(body_of(self.state, "setup"))

    def model(self) -> tuple[int, Tensors]:
        held = body_of(self.state, "model")
        parts = zip(held.get("values", ()), held.get("widths", ()), strict=True)
        return held.get("round", 0), [np.frombuffer(v).reshape(-1, width) for v, width in parts]

    def keep_model(self, round: int, tensors: Tensors) -> None:
        values, widths = [t.tobytes() for t in tensors], [t.shape[1] for t in tensors]
        self.state["model"] = ConfigRecord({"round": round, "values": values, "widths": widths})

    def codes(self, sizes: Sizes) -> Codes | None:
        """The rows' cells in the last model, unless that had other sizes."""
        kept = body_of(self.state, "codes")
        if kept.get("sizes") != list(sizes):
            return None
        return np.frombuffer(kept["values"], np.int32).reshape(len(sizes), -1)

    def keep_codes(self, sizes: Sizes, codes: Codes) -> None:
        self.state["codes"] = ConfigRecord({"sizes": list(sizes), "values": codes.tobytes()})

    def neighbours(self, rows: int) -> Array | None:
        kept = body_of(self.state, "neighbours")
        if kept.get("rows") != rows:
            return None
        return np.frombuffer(kept["values"], np.int32).reshape(rows, -1)

    def keep_neighbours(self, neighbours: Array) -> None:
        values = neighbours.astype(np.int32).tobytes()
        self.state["neighbours"] = ConfigRecord({"rows": len(neighbours), "values": values})
