"""Adding up the clients' scores of one round."""

import math
from collections.abc import Iterator

from fedkr.core.metrics import Contingency
from fedkr.core.model import Array, Model
from fedkr.core.statistics import protocentroid_counts
from fedkr.queries.scores import LeftOutRows, MeasuredScores
from fedkr.queries.site_rows import steering_inertia

_OUTLYING = 0.05  # of the inertia


class RoundScores:
    """They come from each site, or as one total, whose site has no name."""

    def __init__(self) -> None:
        self._by_site: dict[str, MeasuredScores] = {}

    def add(self, score: MeasuredScores, site: str = "") -> None:
        self._by_site[site] = score

    @property
    def rows(self) -> int:
        return sum(score.n_rows for score in self._by_site.values())

    @property
    def left_out(self) -> dict[str, LeftOutRows]:
        return {site: own.left_out for site, own in self._by_site.items() if own.left_out}

    @property
    def outliers_left_out(self) -> bool:
        """Whether the rows that were left out lie far off."""
        left_out = sum(rows.inertia for rows in self.left_out.values())
        return left_out > 0 and left_out > _OUTLYING * self.total("inertia")

    def total(self, loss: str) -> float:
        return math.fsum(score.losses[loss] for score in self._by_site.values())

    def steering_inertia(self) -> float:
        """The inertia, without rows that sit out if they swamp it."""
        counted = (own.counted_inertia or own.losses["inertia"] for own in self._by_site.values())
        return steering_inertia(self.total("inertia"), math.fsum(counted))

    def metrics(self) -> dict[str, float]:
        """For rounds.csv."""
        scores = list(self._by_site.values())
        found = {name: self.total(name) for score in scores[:1] for name in score.losses}
        if "inertia" in found and (counted := self.steering_inertia()) < found["inertia"]:
            found["counted_inertia"] = counted
        if labelled := self.contingency():
            found |= labelled.scores()
        if held_out := [score.held_out for score in scores if score.held_out]:
            found["holdout_inertia"] = math.fsum(inertia for inertia, _ in held_out)
            found["holdout_rows"] = sum(rows for _, rows in held_out)
        return found

    def contingency(self) -> Contingency | None:
        """The rows of each class in each cell."""
        tables = [score.labelled_table for score in self._by_site.values() if score.labelled_table]
        return Contingency.merge(tables) if tables else None

    def cluster_sizes(self) -> list[dict[str, int]]:
        tables = [score.table for score in self._by_site.values() if score.table]
        pairs = Contingency.merge(tables).cluster_sizes() if tables else []
        return [{"cluster": cell, "rows": rows} for cell, rows in pairs]

    def rows_per_protocentroid(self, model: Model) -> Array | None:
        """Each protocentroid's rows, if the sites have told their clusters' sizes."""
        tables = [score.table for score in self._by_site.values() if score.table]
        if not tables:
            return None
        table = Contingency.merge(tables)
        return protocentroid_counts(model.sizes, model.codes(table.cells), table.counts)

    def sizes_by_site(self) -> Iterator[tuple[str, int, int]]:
        for site, score in self._by_site.items():
            if site and score.table:
                yield from ((site, cell, rows) for cell, rows in score.table.cluster_sizes())
