"""Whether the clusters are just the sites, and which columns differ between the sites."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums, divide_or_zero
from fedkr.core.model import Array
from fedkr.core.statistics import protocentroid_counts
from fedkr.core.validity import cramers_v
from fedkr.errors import format_list
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.site_checks import ColumnSpread, PooledColumns
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import SizeResult

DOMINANT_SHARE, _MOST = 0.9, 0.75  # of a site's rows, and of all the rows
_ROWS_A_SITE = 5  # sites of fewer fall into one cluster by chance
_MANY_GAPS = 0.2


def add_site_association(
    size: SizeResult, candidate: ClusterModel, total: NamedSums, floor: int
) -> None:
    """From the total of `SiteShares`, once the size's blanks are known."""
    model, rows, sites = candidate.model, total["rows"], int(total["sites"])
    if sites < 2:
        return
    size.site_association = [cramers_v(rows, total["cells"], sites)]
    lines = protocentroid_counts(model.sizes, model.codes(np.arange(model.cells)), rows)
    for span in map(model.set_slice, range(len(model.sizes)) if len(model.sizes) > 1 else ()):
        size.site_association.append(cramers_v(lines[span], total["lines"][span], sites))
    whole = (total["cells"] > DOMINANT_SHARE * rows) & (rows > 0) & (rows < _MOST * rows.sum())
    # Beside a blank, "nearly all" of a small cluster would leave its size hardly a choice.
    is_shown = np.array([count is not None for count in size.rows])
    whole &= is_shown | ((1 - DOMINANT_SHARE) * rows >= floor)
    size.whole_sites = np.flatnonzero(whole).tolist() if rows.sum() >= _ROWS_A_SITE * sites else []


def find_dominant_counts(counts: Array, floor: int) -> dict[str, Array]:
    """Which counts of clusters × sites are nearly all of their `cluster`, or their `site`.

    That is no surprise where the site, or the cluster, has most of all the rows.
    """
    of_cells, of_sites = counts.sum(axis=1, keepdims=True), counts.sum(axis=0, keepdims=True)
    enough, most = counts >= max(floor, _ROWS_A_SITE), _MOST * counts.sum()
    return {
        "cluster": enough & (counts >= DOMINANT_SHARE * of_cells) & (of_sites < most),
        "site": enough & (counts >= DOMINANT_SHARE * of_sites) & (of_cells < most),
    }


def _gaps_in_words(gaps: int, rows: int, floor: int) -> str:
    """The profile may hide a column's count for one cluster's sake, so a threshold rounds it."""
    if floor == 1:
        return f"{gaps:,} of {rows:,}"
    return "nearly all the" if gaps > 0.95 * rows else f"about {round(gaps / rows, 1):.0%} of the"


@dataclass(frozen=True)
class SiteVarianceAnalysis:
    """The features' observed values, within the sites and between them."""

    schema: Schema
    reference_point: Array
    total: NamedSums  # of `ColumnSpread`

    @classmethod
    def from_sites(cls, ask: AskForTotal, schema: Schema, about: Array) -> "SiteVarianceAnalysis":
        """`about` is a point among the rows. Each site then gets the figures to check itself by."""
        found = cls(schema, about, ask(ColumnSpread(about), {}))
        if found.total["sites"].max() > 1:
            counts, means, squares = found.moments
            ask(PooledColumns(means, counts, squares), {})
        return found

    @property
    def squares_between_sites(self) -> Array:
        total = self.total
        return np.maximum(total["between"] - divide_or_zero(total["sums"] ** 2, total["known"]), 0)

    @property
    def moments(self) -> Array:
        known, means = self.total["known"], divide_or_zero(self.total["sums"], self.total["known"])
        return np.stack(
            [known, self.reference_point + means, self.total["within"] + self.squares_between_sites]
        )

    def variance_shares_between_sites(self) -> dict[str, float]:
        """Of each column's variance, less what chance would put between the sites (ω²)."""
        total = self.total
        usual = divide_or_zero(total["within"], total["known"] - total["sites"])
        excess = self.squares_between_sites - np.maximum(total["sites"] - 1, 0) * usual
        # A constant differs between the sites by its rounding alone.
        rounding = 1e-20 * total["known"] * self.moments[1] ** 2 + 1e-10 * total["between"]
        parts = excess, self.moments[2] + usual + rounding
        between, whole = (np.bincount(self.schema.feature_columns, own) for own in parts)
        shares = np.divide(between, whole, out=np.zeros(len(whole)), where=whole > 0).clip(0, 1)
        return dict(zip(self.schema.column_titles, shares.tolist(), strict=False))

    def imputation_notes(self, rows: int, floor: int) -> Iterator[str]:
        """For a run that puts the mean in a gap's place."""
        gaps = dict(
            zip(self.schema.feature_columns.tolist(), self.total["gaps"].tolist(), strict=True)
        )
        many: Sequence[int] = sorted(
            (at for at in gaps if gaps[at] > _MANY_GAPS * rows), key=lambda at: -gaps[at]
        )
        if many:
            each = [
                f"{_gaps_in_words(gaps[at], rows, floor)} values of {self.schema.column_titles[at]!r}"
                for at in many
            ]
            yield (
                f"The clustering has the mean in place of {format_list(each, 4)}. The profile has only "
                "observed values. See --missing keep."
            )
