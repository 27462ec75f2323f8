"""Adding up the clients' scores of one round."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fedkr.core.metrics import Contingency
from fedkr.protocol.body import get
from fedkr.protocol.score import LeftOut, Score, has_table, read_held_out, read_table
from strategies.server.messages import Reply
from strategies.server.sites import Site


class RoundScores:
    def __init__(self, cells: int, required: tuple[str, ...] = ()) -> None:
        self.cells, self.required = cells, required
        self.rows = self._held_out_rows = 0
        self.left_out: dict[str, LeftOut] = {}  # by site
        self._held_out: list[float] = []
        self._losses: dict[str, list[float]] = defaultdict(list)
        self._tables: list[Contingency] = []
        self._labelled: list[Contingency] = []
        self._owners: list[str] = []  # of the tables, unless they came added up

    def read(self, reply: Reply, site: Site) -> Score:
        """Kept apart from `add`, because the rest of the reply may yet turn out bad."""
        losses, table = {name: get(reply.main, name, float) for name in self.required}, None
        if has_table(reply.score) and self.cells:
            classes = np.zeros(1, np.int64) if site.classes is None else site.classes
            table = read_table(reply.score, site.rows, self.cells, classes)
        scores_more = site.hello.held_out and self.cells
        return Score(
            losses,
            table,
            read_held_out(reply.score) if scores_more else None,
            LeftOut.read(reply.score),
        )

    def add(self, score: Score, site: Site) -> None:
        self.rows += site.rows
        site.inertia = score.losses.get("inertia")
        for name, value in score.losses.items():
            self._losses[name].append(value)
        if score.left_out:
            self.left_out[site.name] = score.left_out
        if score.held_out is not None:
            self._held_out.append(score.held_out)
            self._held_out_rows += site.hello.held_out
        if score.table is not None and site.rows:
            self._tables.append(score.table)
            self._owners.append(site.name)
            if site.classes is not None:
                self._labelled.append(score.table)

    def set_totals(
        self,
        rows: int,
        inertia: float,
        table: Contingency | None,
        labelled: Contingency | None,
        held_out: tuple[float, int] | None,
    ) -> None:
        """In place of `add`, where the sites' scores come added up."""
        self.rows, self._losses["inertia"] = rows, [inertia]
        self._tables, self._labelled = ([own] if own else [] for own in (table, labelled))
        if held_out:
            self._held_out, self._held_out_rows = [held_out[0]], held_out[1]

    def set_losses(self, rows: int, losses: dict[str, float]) -> None:
        self.rows = rows
        self._losses.update({name: [total] for name, total in losses.items()})

    def total(self, loss: str) -> float:
        return math.fsum(self._losses[loss])

    def metrics(self) -> dict[str, float]:
        scores = Contingency.total(self._labelled).scores() if self._labelled else {}
        if self._held_out:
            scores["holdout_inertia"] = math.fsum(self._held_out)
            scores["holdout_rows"] = self._held_out_rows
        return {name: self.total(name) for name in self.required} | scores

    def cluster_sizes(self) -> list[dict[str, int]]:
        if not self._tables:
            return []
        pairs = Contingency.total(self._tables).sizes()
        return [{"cluster": cell, "rows": rows} for cell, rows in pairs]

    def sizes_by_site(self) -> Iterator[tuple[str, int, int]]:
        for name, table in zip(self._owners, self._tables, strict=False):
            yield from ((name, cell, rows) for cell, rows in table.sizes())
