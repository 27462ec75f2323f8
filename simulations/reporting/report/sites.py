"""Whether the clusters are just the sites."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fedkr.core.validity import cramers_v, cramers_v_part
from fedkr.errors import format_list
from fedkr.study.site_checks import DOMINANT_SHARE, find_dominant_counts
from fedkr.study.suppression import suppressed_in_list, suppressed_in_table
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

_MOST_SITES, _MOST_CLUSTERS = 12, 30
_NOTABLE = 0.1  # of a column's variance
_MOST_ENTRIES = 2**24


def sites_section(subject: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    if subject.n_sites < 2:
        return
    yield tag("h3", "Are the clusters just the sites?")
    if association := site_associations(subject):
        whole, *by_set = (f"{own:.2f}" for own in association)
        each = format_list([f"set {which}: {own}" for which, own in enumerate(by_set, 1)], 16)
        yield tag(
            "p",
            f"Cramér's V of site and cluster is {whole}. It is 0 where all sites have the clusters "
            "in the same shares, and 1 where the one tells the other.",
            f" For each set, it is {each}." if each else "",
        )
    if (study := subject.saved.study) and study.between_sites is not None:
        columns = format_list(differing_columns(study, _NOTABLE))
        yield tag(
            "p",
            f"Columns that differ between the sites, with the share of their variance that lies "
            f"between them: {columns}."
            if columns
            else f"No clustered column has {_NOTABLE:.0%} of its variance between the sites.",
        )
    if subject.by_site is None:
        yield aside(_why_unknown(subject))
    else:
        yield from _by_site(subject, subject.by_site, clusters)


def site_associations(subject: ReportedFit) -> list[float]:
    """Cramér's V for the cells, and then for each of several sets. Empty if it is not known."""
    if subject.size_findings and subject.size_findings.site_association:
        return subject.size_findings.site_association
    by_site, model = subject.by_site, subject.saved.model
    if by_site is None or subject.is_partial or (sites := by_site.client.nunique()) < 2:
        return []
    if by_site.rows.isna().any():
        return []
    cells, found = by_site.cluster.to_numpy(), []
    for groups in [cells, *(model.codes(cells) if len(model.sizes) > 1 else ())]:
        if sites * len(np.unique(groups)) > _MOST_ENTRIES:
            return []
        counts = by_site.groupby(["client", groups]).rows.sum().unstack(fill_value=0).to_numpy()
        found.append(
            cramers_v(counts.sum(axis=0), np.sum(list(map(cramers_v_part, counts)), axis=0), sites)
        )
    return found


def _by_site(
    subject: ReportedFit, by_site: pd.DataFrame, clusters: ReportedClusters
) -> Iterator[Html]:
    cells = sorted(clusters.cells[: min(clusters.n_shown, _MOST_CLUSTERS)].tolist())
    blanks, by_site = by_site.rows.isna().to_numpy(), _filled_in(subject, by_site)
    sizes = by_site.groupby("client", sort=False).rows.sum()
    sites = (sizes.nlargest(_MOST_SITES) if len(sizes) > _MOST_SITES else sizes).index
    # The last line and the last column hold the clusters and the sites that are not shown.
    counts = np.zeros((len(cells) + 1, len(sites) + 1))
    places = pd.Index(cells).get_indexer(by_site.cluster), sites.get_indexer(by_site.client)
    np.add.at(counts, places, by_site.rows.to_numpy(float))
    hidden = np.zeros(counts.shape, bool)
    np.logical_or.at(hidden, places, blanks)
    most = find_dominant_counts(counts, subject.min_published)
    if blanks.any():  # then the file says it, since its counts can't
        for whole, own in most.items():
            own[:] = False
            own[places] = by_site.get(f"most_of_{whole}", False)
    else:
        unsized = np.isin([*cells, -1], list(subject.hidden_cells))
        tiny = suppressed_in_list(counts.sum(axis=0), subject.min_published)
        hidden = suppressed_in_table(counts, subject.min_published, unsized, tiny)
    of_site = counts / np.maximum(counts.sum(axis=0), 1)
    excess = of_site - counts.sum(axis=1, keepdims=True) / max(counts.sum(), 1)
    if subject.is_partial:
        yield tag("p", "Only the sites that answered the last round are here.")
    elif remarks := list(_remarks(most, cells, list(sites))):
        yield tag("p", " ".join(remarks))
    rows = (
        [clusters.label_html(clusters.index_of_cell(cell))]
        + [
            ShadedValue(HIDDEN_MARK, 0.0)
            if hidden[at, site]
            else ShadedValue(f"{counts[at, site]:,.0f} ({of_site[at, site]:.0%})", excess[at, site])
            for site in range(len(sites))
        ]
        for at, cell in enumerate(cells)
    )
    yield html_table(["Cluster", *sites], rows, "sites")
    some = f" These are the largest {len(sites)} of {len(sizes):,} sites."
    suppressed = (
        f" {HIDDEN_MARK} stands for a count under {subject.min_published}, or one that would give such a count "
        "away. The server still saw them"
        + ("." if blanks.any() else ", and site_clusters.csv has them.")
    )
    yield aside(
        "Each site's rows in each cluster, and their share of that site's rows. Orange is more "
        "than the cluster's share of all the rows, and blue less.",
        some if len(sites) < len(sizes) else "",
        suppressed if hidden[:-1, :-1].any() else "",
    )


def _filled_in(subject: ReportedFit, by_site: pd.DataFrame) -> pd.DataFrame:
    """A site's blanks share what its other counts leave of its rows, so that those have shares."""
    if not by_site.rows.isna().any():
        return by_site
    assert subject.folder is not None
    rows = read_run_csv(subject.folder / "clients.csv", {"rows"}).set_index("client").rows
    of_site = by_site.groupby("client").rows
    each = (rows - of_site.sum()) / (of_site.size() - of_site.count()).clip(lower=1)
    return by_site.fillna({"rows": by_site.client.map(each).fillna(0)})


def _remarks(most: dict[str, np.ndarray], cells: list[int], sites: list[str]) -> Iterator[str]:
    owned, within = most["cluster"], most["site"]
    if names := [f"{cells[at]} ({sites[site]})" for at, site in np.argwhere(owned[:-1, :-1])]:
        yield f"One site holds {DOMINANT_SHARE:.0%} or more of these clusters: {format_list(names)}."
    if names := [
        f"{sites[site]} (cluster {cells[at]})" for at, site in np.argwhere(within[:-1, :-1])
    ]:
        yield f"These sites lie almost wholly in one cluster: {format_list(names)}."


def _why_unknown(subject: ReportedFit) -> str:
    settings = subject.config.get("settings", {})
    if settings.get("secure"):
        return "Each site's own clusters are not known, by design: the server saw only totals."
    if not settings or subject.is_unchosen_size:
        return "This page is drawn from pooled figures, and has no site's own."
    if settings.get("score") == "inertia":
        return "Each site's own clusters are not known: --score inertia asks for no sizes."
    return "The run folder does not say how each site's rows fall. Run it again to record that."
