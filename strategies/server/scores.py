"""Add up the sites' scores of one round."""

import math
from collections.abc import Iterator

from fedkr.core.metrics import Contingency
from fedkr.core.model import Array, Model
from fedkr.core.statistics import protocentroid_counts
from fedkr.queries.scores import LeftOutRows, MeasuredScores
from fedkr.queries.site_rows import choose_steering_inertia

# Rows that are left out count as outliers if they hold over this share of the inertia. A study
# then rounds its means, so a lower share hides more.
_OUTLIER_INERTIA_SHARE = 0.05


class RoundScores:
    """A round's scores say how well its model fits.

    They come from each site, or under masks as one total, whose site has no name.
    """

    def __init__(self) -> None:
        self._by_site: dict[str, MeasuredScores] = {}

    def add(self, score: MeasuredScores, site_name: str = "") -> None:
        """Take in one site's scores, or without a name the total of all sites'."""
        self._by_site[site_name] = score

    @property
    def n_rows(self) -> int:
        """Return the number of rows that were scored."""
        return sum(score.n_rows for score in self._by_site.values())

    @property
    def left_out(self) -> dict[str, LeftOutRows]:
        """Return the rows that the minimum cluster size kept out, for each site that told any."""
        return {site: score.left_out for site, score in self._by_site.items() if score.left_out}

    @property
    def outliers_left_out(self) -> bool:
        """Say whether the rows that were left out lie far off."""
        inertia = sum(rows.inertia for rows in self.left_out.values())
        return inertia > 0 and inertia > _OUTLIER_INERTIA_SHARE * self.total("inertia")

    def total(self, loss_name: str) -> float:
        """Return one loss, summed over the sites."""
        return math.fsum(score.losses[loss_name] for score in self._by_site.values())

    def steering_inertia(self) -> float:
        """Return the inertia, without the rows that sit out if they swamp it."""
        scores = self._by_site.values()
        counted = math.fsum(score.counted_inertia or score.losses["inertia"] for score in scores)
        return choose_steering_inertia(self.total("inertia"), counted)

    def metrics(self) -> dict[str, float]:
        """Return the losses, the scores against labels and those held out, for rounds.csv."""
        scores = list(self._by_site.values())
        loss_names = list(scores[0].losses) if scores else []
        metrics = {name: self.total(name) for name in loss_names}
        if "inertia" in metrics:
            counted_inertia = self.steering_inertia()
            if counted_inertia < metrics["inertia"]:
                metrics["counted_inertia"] = counted_inertia

        if contingency := self.contingency():
            metrics |= contingency.scores()
        if held_out := [score.held_out for score in scores if score.held_out]:
            metrics["holdout_inertia"] = math.fsum(inertia for inertia, _ in held_out)
            metrics["holdout_rows"] = sum(n_rows for _, n_rows in held_out)
        return metrics

    def contingency(self) -> Contingency | None:
        """Return the rows of each class in each cell, if any site has told those."""
        tables = [score.labelled_table for score in self._by_site.values() if score.labelled_table]
        return Contingency.merge(tables) if tables else None

    def cluster_sizes(self) -> list[dict[str, int]]:
        """Return a record of clusters.csv for each cluster that the sites have told rows of."""
        table = self._table_of_all_rows()
        if table is None:
            return []
        return [{"cluster": cell, "rows": n_rows} for cell, n_rows in table.cluster_sizes()]

    def rows_per_protocentroid(self, model: Model) -> Array | None:
        """Count each protocentroid's rows, if the sites have told their clusters' sizes.

        The result has shape (n_protocentroids,).
        """
        table = self._table_of_all_rows()
        if table is None:
            return None
        return protocentroid_counts(model.sizes, model.codes(table.cells), table.counts)

    def sizes_by_site(self) -> Iterator[tuple[str, int, int]]:
        """Yield a site's name, a cell and its rows there. Under masks there are none."""
        for site_name, score in self._by_site.items():
            if site_name and score.table:
                for cell, n_rows in score.table.cluster_sizes():
                    yield site_name, cell, n_rows

    def _table_of_all_rows(self) -> Contingency | None:
        tables = [score.table for score in self._by_site.values() if score.table]
        return Contingency.merge(tables) if tables else None
