"""A client's own rows."""

from functools import cached_property

import numpy as np

from fedkr.core.devices import place
from fedkr.core.model import Array
from fedkr.core.portable import PortableRows
from fedkr.core.rows import Rows
from fedkr.data.columns import column_order
from fedkr.data.scaling import moments, needs_moments, peak
from fedkr.data.table import Table
from fedkr.protocol.body import Body
from fedkr.protocol.handshake import Hello, Setup
from fedkr.settings import Settings

# Up to about this many values, NumPy is done before the compiled kernels would have loaded.
_BRIEF = 2e7


class Shard:
    """What it caches only saves time: a deployed client is a new process for every message."""

    def __init__(
        self,
        table: Table,
        floor: int = 1,
        device: str | None = None,
        peers: int = 0,
        short_lived: bool = False,
    ) -> None:
        self.table, self.floor, self.device, self.peers = table, floor, device, peers
        self.short_lived = short_lived
        self._prepared: tuple[Body, str, Rows] | None = None

    def floor_for(self, settings: Settings) -> int:
        """The server can raise a node's floor, never lower it."""
        return max(self.floor, settings.min_cluster_size)

    def hello(self, settings: Settings) -> tuple[Body, Body]:
        table, floor = self.table, self.floor_for(settings)
        may_speak = len(table.x) >= floor
        described = None
        if may_speak and (settings.deep or needs_moments(settings.scaling, settings.missing)):
            described = moments(table.x)
            described[:, described[0] < floor] = 0  # too few values present
        hello = Hello(
            table.name,
            len(table.x),
            table.x.shape[1],
            floor=floor,
            digest=table.digest() if may_speak else "",
            columns=table.columns,
            peers=self.peers,
            peak=peak(table.x) if may_speak and settings.scaling == "max" else 0.0,
            moments=described,
            notes=table.notes,
        )
        scored = self.classes is not None and settings.score != "inertia"
        return hello.write(), {"classes": self.classes[0]} if self.classes and scored else {}

    @cached_property
    def classes(self) -> tuple[list[str], Array] | None:
        """The labels that occur, and each row's index among them."""
        if self.table.y is None:
            return None
        names, index = np.unique(self.table.y, return_inverse=True)
        return [str(name) for name in names.tolist()], index

    def rows(self, setup: Body, device: str, cells: int | None = None) -> Rows:
        """`cells` is given when one pass over the rows with such a model is all there is to do."""
        device = self.device or device
        if self._prepared is None or self._prepared[:2] != (setup, device):
            table = self.table
            agreed, x = Setup.read(setup, table.x.shape[1]), table.x
            if agreed.columns and table.columns:
                x = x[:, column_order(agreed.columns, table.columns, table.name)]
            scaling = agreed.scaling
            given = scaling.filled(x), None, scaling.shift, scaling.scale
            brief = cells is not None and x.size * (1 + cells / 500) + len(x) * cells / 4 < _BRIEF
            quicker = self.short_lived and brief and device == "cpu"
            rows = PortableRows(*given) if quicker else place(*given, device)
            self._prepared = setup, device, rows
        return self._prepared[2]
