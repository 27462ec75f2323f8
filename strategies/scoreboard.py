"""Adding up the clients' scores of one round."""

import math
from collections import defaultdict

import numpy as np

from fedkr.core.metrics import Contingency
from fedkr.protocol.body import get
from fedkr.protocol.score import Score, read_table
from strategies.mail import Reply
from strategies.roster import Site


class Scoreboard:
    def __init__(self, cells: int, required: tuple[str, ...] = ()) -> None:
        self.cells, self.required = cells, required
        self.rows = 0
        self._losses: dict[str, list[float]] = defaultdict(list)
        self._tables: list[Contingency] = []
        self._labelled: list[Contingency] = []

    def read(self, reply: Reply, site: Site) -> Score:
        """Kept apart from `add`, because the rest of the reply may yet turn out bad."""
        losses, table = {name: get(reply.main, name, float) for name in self.required}, None
        if reply.score and self.cells:
            classes = np.zeros(1, np.int64) if site.classes is None else site.classes
            table = read_table(reply.score, site.rows, self.cells, classes)
        return Score(losses, table)

    def add(self, score: Score, site: Site) -> None:
        self.rows += site.rows
        site.inertia = score.losses.get("inertia")
        for name, value in score.losses.items():
            self._losses[name].append(value)
        if score.table is not None:
            self._tables.append(score.table)
            if site.classes is not None:
                self._labelled.append(score.table)

    def total(self, loss: str) -> float:
        return math.fsum(self._losses[loss])

    def metrics(self) -> dict[str, float]:
        scores = Contingency.total(self._labelled).scores() if self._labelled else {}
        return {name: self.total(name) for name in self.required} | scores

    def cluster_sizes(self) -> list[dict[str, int]]:
        if not self._tables:
            return []
        table = Contingency.total(self._tables)
        sizes = Contingency.of(table.cells, np.zeros_like(table.cells), table.counts)
        pairs = zip(sizes.cells.tolist(), sizes.counts.tolist(), strict=True)
        return [{"cluster": cell, "rows": rows} for cell, rows in pairs]
