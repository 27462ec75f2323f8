"""Check whether the clusters are just the sites, and which columns differ between the sites."""

from collections.abc import Iterator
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

# The share of a site's or a cluster's rows that counts as "nearly all" of them.
DOMINANT_SHARE = 0.9
# It is no surprise that a site or a cluster dominates, if it has this share of all the rows.
_UNSURPRISING_SHARE = 0.75
# Sites of fewer rows fall into one cluster by chance.
_MIN_ROWS_PER_SITE = 5
# A column gets a note if the mean stands in for more than this share of its values.
_NOTABLE_GAP_SHARE = 0.2
# Above this share of gaps the note says "nearly all", where it would round to 100%.
_NEARLY_ALL_GAPS_SHARE = 0.95


def add_site_association(
    size: SizeResult, cluster_model: ClusterModel, total: NamedSums, min_published: int
) -> None:
    """Record how far the site tells a size's clusters, and which clusters are whole sites.

    `total` is that of `SiteShares`. The blanks in `size.rows` must be settled already.
    """
    model = cluster_model.model
    row_counts = total["rows"]
    n_sites = int(total["sites"])
    if n_sites < 2:
        return

    size.site_association = [cramers_v(row_counts, total["cells"], n_sites)]
    counts = protocentroid_counts(model.sizes, model.codes(np.arange(model.cells)), row_counts)
    if len(model.sizes) > 1:
        for set_index in range(len(model.sizes)):
            in_set = model.set_slice(set_index)
            size.site_association.append(cramers_v(counts[in_set], total["lines"][in_set], n_sites))

    n_rows = row_counts.sum()
    holds_whole_sites = (total["cells"] > DOMINANT_SHARE * row_counts) & (row_counts > 0)
    is_surprising = row_counts < _UNSURPRISING_SHARE * n_rows
    # Beside a blank, "nearly all" of a small cluster would leave its size hardly a choice.
    is_shown = np.array([count is not None for count in size.rows])
    may_be_named = is_shown | ((1 - DOMINANT_SHARE) * row_counts >= min_published)
    if n_rows >= _MIN_ROWS_PER_SITE * n_sites:
        size.whole_sites = np.flatnonzero(holds_whole_sites & is_surprising & may_be_named).tolist()
    else:
        size.whole_sites = []


def find_dominant_counts(counts: Array, min_published: int) -> dict[str, Array]:
    """Mark the counts that are nearly all of their "cluster", and those of their "site".

    `counts` and both masks have shape (n_clusters, n_sites). A count is not marked where that is no
    surprise, since the site, or the cluster, has most of all the rows.
    """
    cluster_totals = counts.sum(axis=1, keepdims=True)
    site_totals = counts.sum(axis=0, keepdims=True)
    is_large_enough = counts >= max(min_published, _MIN_ROWS_PER_SITE)
    unsurprising_total = _UNSURPRISING_SHARE * counts.sum()

    fills_cluster = counts >= DOMINANT_SHARE * cluster_totals
    fills_site = counts >= DOMINANT_SHARE * site_totals
    return {
        "cluster": is_large_enough & fills_cluster & (site_totals < unsurprising_total),
        "site": is_large_enough & fills_site & (cluster_totals < unsurprising_total),
    }


@dataclass(frozen=True)
class SiteVarianceAnalysis:
    """This analysis splits each feature's variance into that within the sites and between them.

    It covers only the observed values, and is in scaled units.
    """

    schema: Schema
    reference_point: Array  # (n_features,); the total's sums are about it
    total: NamedSums  # of `ColumnSpread`

    @classmethod
    def from_sites(
        cls, ask: AskForTotal, schema: Schema, reference_point: Array
    ) -> "SiteVarianceAnalysis":
        """Ask the sites for their sums about `reference_point`, which lies among the rows.

        If there are several, each site then gets the pooled figures to check itself by.
        """
        analysis = cls(schema, reference_point, ask(ColumnSpread(reference_point), {}))
        if analysis.total["sites"].max() > 1:
            counts, means, squares = analysis.moments
            ask(PooledColumns(means, counts, squares), {})
        return analysis

    @property
    def squares_between_sites(self) -> Array:
        """Return each feature's sum of squares between the sites' means."""
        total = self.total
        return np.maximum(total["between"] - divide_or_zero(total["sums"] ** 2, total["known"]), 0)

    @property
    def moments(self) -> Array:
        """Return each feature's count, mean and squared deviations, with shape (3, n_features)."""
        counts = self.total["known"]
        means = self.reference_point + divide_or_zero(self.total["sums"], counts)
        return np.stack([counts, means, self.total["within"] + self.squares_between_sites])

    def variance_shares_between_sites(self) -> dict[str, float]:
        """Return the share of each column's variance that lies between the sites, by its title.

        What chance would put there is taken off (ω²).
        """
        total = self.total
        _, means, squares = self.moments
        within_variance = divide_or_zero(total["within"], total["known"] - total["sites"])
        by_chance = np.maximum(total["sites"] - 1, 0) * within_variance
        # A constant differs between the sites by its rounding alone.
        rounding = 1e-20 * total["known"] * means**2 + 1e-10 * total["between"]

        feature_columns = self.schema.feature_columns
        between = np.bincount(feature_columns, self.squares_between_sites - by_chance)
        whole = np.bincount(feature_columns, squares + within_variance + rounding)
        shares = np.divide(between, whole, out=np.zeros(len(whole)), where=whole > 0).clip(0, 1)
        return dict(zip(self.schema.column_titles, shares.tolist(), strict=False))

    def imputation_notes(self, n_rows: int, min_logged: int) -> Iterator[str]:
        """Yield a note on the columns with many gaps, for a run that puts the mean in their place.

        The gaps are counted exactly only if `min_logged` is 1.
        """
        feature_columns = self.schema.feature_columns.tolist()
        gaps = dict(zip(feature_columns, self.total["gaps"].tolist(), strict=True))
        notable = [column for column in gaps if gaps[column] > _NOTABLE_GAP_SHARE * n_rows]
        if not notable:
            return

        phrases = []
        for column in sorted(notable, key=lambda column: -gaps[column]):
            amount = _format_gaps(gaps[column], n_rows, min_logged)
            phrases.append(f"{amount} values of {self.schema.column_titles[column]!r}")
        yield (
            f"The clustering has the mean in place of {format_list(phrases, 4)}. The profile has "
            "only observed values. See --missing keep."
        )


def _format_gaps(n_gaps: int, n_rows: int, min_logged: int) -> str:
    """Say how many of a column's values are gaps.

    The profile may hide a column's count for one cluster's sake, so a threshold rounds it.
    """
    if min_logged == 1:
        return f"{n_gaps:,} of {n_rows:,}"
    if n_gaps > _NEARLY_ALL_GAPS_SHARE * n_rows:
        return "nearly all the"
    return f"about {round(n_gaps / n_rows, 1):.0%} of the"
