"""Tell whether the clusters are just the sites."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fedkr.core.model import Array
from fedkr.core.validity import cramers_v, cramers_v_part
from fedkr.errors import format_list
from fedkr.storage.study_results import Study
from fedkr.study.site_checks import DOMINANT_SHARE
from fedkr.study.suppression import suppressed_in_list, suppressed_in_table
from fedkr.study.tables import publishable_dominant_counts
from fedkr.study.verdicts import differing_columns
from simulations.reporting.report.markup import (
    HIDDEN_MARK,
    Html,
    ShadedValue,
    aside,
    html_table,
    tag,
)
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit
from simulations.reporting.saved_runs import read_run_csv

# The most sites and clusters in the table. More make it wider and longer.
_MAX_SITES = 12
_MAX_CLUSTERS = 30
# The most sets whose Cramér's V is listed.
_MAX_SETS = 16
# A column is named if it has this share of its variance between the sites.
_NOTABLE_VARIANCE_SHARE = 0.1
# Cramér's V is not worked out for more sites times clusters than this, which bounds the memory.
_MAX_TABLE_ENTRIES = 2**24


def sites_section(fit: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    """Yield Cramér's V, the columns that differ between sites, and each site's clusters."""
    if fit.n_sites < 2:
        return
    yield tag("h3", "Are the clusters just the sites?")
    if associations := site_associations(fit):
        yield tag("p", _describe_associations(associations))
    study = fit.saved.study
    if study and study.between_sites is not None:
        yield tag("p", _describe_differing_columns(study))

    if fit.by_site is None:
        yield aside(_explain_missing_table(fit))
    else:
        yield from _site_table(fit, fit.by_site, clusters)


def site_associations(fit: ReportedFit) -> list[float]:
    """Return Cramér's V with the site: of the cells, and then of each of several sets.

    The list is empty if that is not known.
    """
    if fit.size_findings and fit.size_findings.site_association:
        return fit.size_findings.site_association
    by_site = fit.by_site
    if by_site is None or fit.is_partial:
        return []
    n_sites = by_site.client.nunique()
    if n_sites < 2 or by_site.rows.isna().any():
        return []

    model = fit.saved.model
    cells = by_site.cluster.to_numpy()
    groupings = [cells]
    if len(model.sizes) > 1:
        groupings.extend(model.codes(cells))

    associations = []
    for groups in groupings:
        if n_sites * len(np.unique(groups)) > _MAX_TABLE_ENTRIES:
            return []
        by_site_and_group = by_site.groupby(["client", groups]).rows.sum()
        counts = by_site_and_group.unstack(fill_value=0).to_numpy()
        site_parts = [cramers_v_part(site_counts) for site_counts in counts]
        associations.append(cramers_v(counts.sum(axis=0), np.sum(site_parts, axis=0), n_sites))
    return associations


def _describe_associations(associations: list[float]) -> str:
    of_cells, *of_sets = associations
    text = (
        f"Cramér's V of site and cluster is {of_cells:.2f}. It is 0 where all sites have the "
        "clusters in the same shares, and 1 where the one tells the other."
    )
    if of_sets:
        phrases = [f"set {number}: {value:.2f}" for number, value in enumerate(of_sets, 1)]
        text += f" For each set, it is {format_list(phrases, _MAX_SETS)}."
    return text


def _describe_differing_columns(study: Study) -> str:
    if columns := format_list(differing_columns(study, _NOTABLE_VARIANCE_SHARE)):
        return (
            "Columns that differ between the sites, with the share of their variance that lies "
            f"between them: {columns}."
        )
    return (
        f"No clustered column has {_NOTABLE_VARIANCE_SHARE:.0%} of its variance between the sites."
    )


def _explain_missing_table(fit: ReportedFit) -> str:
    settings = fit.config.get("settings", {})
    if settings.get("secure"):
        return "Each site's own clusters are not known, by design: the server saw only totals."
    if not settings or fit.is_unchosen_size:
        return "This page is drawn from pooled figures, and has no site's own."
    if settings.get("score") == "inertia":
        return "Each site's own clusters are not known: --score inertia asks for no sizes."
    return "The run folder does not say how each site's rows fall. Run it again to record that."


def _site_table(
    fit: ReportedFit, by_site: pd.DataFrame, clusters: ReportedClusters
) -> Iterator[Html]:
    """Yield the largest sites' rows in each shown cluster, with the small counts hidden."""
    cells = sorted(clusters.cells[: min(clusters.n_shown, _MAX_CLUSTERS)].tolist())
    is_blank = by_site.rows.isna().to_numpy()
    by_site = _with_blanks_filled(fit, by_site)
    site_sizes = by_site.groupby("client", sort=False).rows.sum()
    n_sites = len(site_sizes)
    if n_sites > _MAX_SITES:
        site_sizes = site_sizes.nlargest(_MAX_SITES)
    sites = list(site_sizes.index)

    # A cluster or a site that is not shown has the index -1, so the last row and column hold them.
    cluster_indices = pd.Index(cells).get_indexer(by_site.cluster)
    site_indices = site_sizes.index.get_indexer(by_site.client)
    positions = (cluster_indices, site_indices)
    counts = np.zeros((len(cells) + 1, len(sites) + 1))
    np.add.at(counts, positions, by_site.rows.to_numpy(float))

    if is_blank.any():
        # The run has hidden its counts already. They can't tell which dominate, so its file does.
        is_hidden = np.zeros(counts.shape, bool)
        np.logical_or.at(is_hidden, positions, is_blank)
        dominant = {whole: np.zeros(counts.shape, bool) for whole in ("cluster", "site")}
        for whole, is_dominant in dominant.items():
            is_dominant[positions] = by_site.get(f"most_of_{whole}", False)
    else:
        has_hidden_size = np.isin([*cells, -1], list(fit.hidden_cells))
        is_hidden_site = suppressed_in_list(counts.sum(axis=0), fit.min_published)
        is_hidden = suppressed_in_table(counts, fit.min_published, has_hidden_size, is_hidden_site)
        dominant = publishable_dominant_counts(counts, is_hidden, fit.min_published)

    if fit.is_partial:
        yield tag("p", "Only the sites that answered the last round are here.")
    elif sentences := list(_describe_dominant_counts(dominant, cells, sites)):
        yield tag("p", " ".join(sentences))
    yield html_table(["Cluster", *sites], _table_rows(clusters, cells, counts, is_hidden), "sites")

    caption = (
        "Each site's rows in each cluster, and their share of that site's rows. Orange is more "
        "than the cluster's share of all the rows, and blue less."
    )
    if len(sites) < n_sites:
        caption += f" These are the largest {len(sites)} of {n_sites:,} sites."
    if is_hidden[:-1, :-1].any():
        caption += (
            f" {HIDDEN_MARK} stands for a count under {fit.min_published}, or one that would give "
            "such a count away. The server still saw them"
        )
        caption += "." if is_blank.any() else ", and site_clusters.csv has them."
    yield aside(caption)


def _with_blanks_filled(fit: ReportedFit, by_site: pd.DataFrame) -> pd.DataFrame:
    """Let a site's blanks share what its other counts leave of its rows, so those have shares."""
    if not by_site.rows.isna().any():
        return by_site
    assert fit.folder is not None
    clients = read_run_csv(fit.folder / "clients.csv", {"rows"})
    site_sizes = clients.set_index("client").rows

    site_counts = by_site.groupby("client").rows
    n_blanks = site_counts.size() - site_counts.count()
    rows_per_blank = (site_sizes - site_counts.sum()) / n_blanks.clip(lower=1)
    return by_site.fillna({"rows": by_site.client.map(rows_per_blank).fillna(0)})


def _table_rows(
    clusters: ReportedClusters, cells: list[int], counts: Array, is_hidden: Array
) -> Iterator[list[object]]:
    """Yield each cluster's row, shaded by how far its share of a site exceeds its share of all.

    `counts` and `is_hidden` have shape (len(cells) + 1, n_shown_sites + 1).
    """
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    overall_shares = counts.sum(axis=1, keepdims=True) / max(counts.sum(), 1)
    excess = shares - overall_shares
    n_shown_sites = counts.shape[1] - 1

    for i, cell in enumerate(cells):
        row: list[object] = [clusters.label_html(clusters.index_of_cell(cell))]
        for j in range(n_shown_sites):
            if is_hidden[i, j]:
                row.append(ShadedValue(HIDDEN_MARK, 0.0))
            else:
                row.append(ShadedValue(f"{counts[i, j]:,.0f} ({shares[i, j]:.0%})", excess[i, j]))
        yield row


def _describe_dominant_counts(
    dominant: dict[str, Array], cells: list[int], sites: list[str]
) -> Iterator[str]:
    """Name the clusters that lie mostly at one site, and the sites that lie mostly in one."""
    most_of_cluster = np.argwhere(dominant["cluster"][:-1, :-1])
    if names := [f"{cells[i]} ({sites[j]})" for i, j in most_of_cluster]:
        listed = format_list(names)
        yield f"One site holds {DOMINANT_SHARE:.0%} or more of these clusters: {listed}."

    most_of_site = np.argwhere(dominant["site"][:-1, :-1])
    if names := [f"{sites[j]} (cluster {cells[i]})" for i, j in most_of_site]:
        yield f"These sites lie almost wholly in one cluster: {format_list(names)}."
