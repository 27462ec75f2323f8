"""Whether the clusters are just the sites."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fedkr.core.validity import concentration, cramers_v
from fedkr.errors import listing
from fedkr.study.suppression import hidden_in_table
from fedkr.study.verdicts import differing_columns
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import HIDDEN, Html, Shaded, aside, table, tag
from simulations.reporting.report.subject import Subject

_MOST_SITES, _MOST_CLUSTERS = 12, 30
_NEARLY_ALL, _USUAL = 0.9, 0.75  # a share, and the one under which that is a surprise
_NOTABLE = 0.1  # of a column's variance
_MOST_ENTRIES = 2**24


def spread_over_sites(subject: Subject, clusters: Clusters) -> Iterator[Html]:
    if subject.sites < 2:
        return
    yield tag("h3", "Are the clusters just the sites?")
    if association := associations(subject):
        whole, *by_set = (f"{own:.2f}" for own in association)
        each = listing([f"set {which}: {own}" for which, own in enumerate(by_set, 1)], 16)
        yield tag(
            "p",
            f"Cramér's V of site and cluster is {whole}. It is 0 where all sites have the clusters "
            "in the same shares, and 1 where the one tells the other.",
            f" For each set, it is {each}." if each else "",
        )
    if (study := subject.saved.study) and study.between_sites is not None:
        columns = listing(differing_columns(study, _NOTABLE))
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


def associations(subject: Subject) -> list[float]:
    """Cramér's V for the cells, and then for each of several sets. Empty if it is not known."""
    if subject.size and subject.size.site_association:
        return subject.size.site_association
    by_site, model = subject.by_site, subject.saved.model
    if by_site is None or subject.partial or (sites := by_site.client.nunique()) < 2:
        return []
    cells, found = by_site.cluster.to_numpy(), []
    for groups in [cells, *(model.codes(cells) if len(model.sizes) > 1 else ())]:
        if sites * len(np.unique(groups)) > _MOST_ENTRIES:
            return []
        counts = by_site.groupby(["client", groups]).rows.sum().unstack(fill_value=0).to_numpy()
        found.append(
            cramers_v(counts.sum(axis=0), np.sum(list(map(concentration, counts)), axis=0), sites)
        )
    return found


def _by_site(subject: Subject, by_site: pd.DataFrame, clusters: Clusters) -> Iterator[Html]:
    cells = sorted(clusters.cells[: min(clusters.shown, _MOST_CLUSTERS)].tolist())
    sizes = by_site.groupby("client", sort=False).rows.sum()
    sites = (sizes.nlargest(_MOST_SITES) if len(sizes) > _MOST_SITES else sizes).index
    # The last line and the last column hold the clusters and the sites that are not shown.
    counts = np.zeros((len(cells) + 1, len(sites) + 1), np.int64)
    places = pd.Index(cells).get_indexer(by_site.cluster), sites.get_indexer(by_site.client)
    np.add.at(counts, places, by_site.rows.to_numpy(np.int64))
    lines, columns = counts.any(axis=1), counts.any(axis=0)
    hidden = np.zeros(counts.shape, bool) | np.isin([*cells, -1], list(subject.hidden))[:, None]
    used = np.ix_(lines, columns)
    hidden[used] = hidden_in_table(counts[used], subject.floor, hidden[used])
    of_site = counts / np.maximum(counts.sum(axis=0), 1)
    excess = of_site - counts.sum(axis=1, keepdims=True) / counts.sum()
    if subject.partial:
        yield tag("p", "Only the sites that answered the last round are here.")
    elif remarks := list(_remarks(counts, cells, list(sites), subject.floor)):
        yield tag("p", " ".join(remarks))
    rows = (
        [clusters.name(clusters.place(cell))]
        + [
            Shaded(HIDDEN, 0.0)
            if hidden[at, site]
            else Shaded(f"{counts[at, site]:,} ({of_site[at, site]:.0%})", excess[at, site])
            for site in range(len(sites))
        ]
        for at, cell in enumerate(cells)
    )
    yield table(["Cluster", *sites], rows, "sites")
    some = f" These are the largest {len(sites)} of {len(sizes):,} sites."
    suppressed = (
        f" {HIDDEN} stands for a count under {subject.floor}, or one that would give such a count "
        "away. The server still saw them, and site_clusters.csv has them."
    )
    yield aside(
        "Each site's rows in each cluster, and their share of that site's rows. Orange is more "
        "than the cluster's share of all the rows, and blue less.",
        some if len(sites) < len(sizes) else "",
        suppressed if hidden[:-1, :-1].any() else "",
    )


def _remarks(counts: np.ndarray, cells: list[int], sites: list[str], floor: int) -> Iterator[str]:
    """A share is judged against the one that the site, or the cluster, has of all the rows."""
    of_cells, of_sites = counts.sum(axis=1, keepdims=True), counts.sum(axis=0, keepdims=True)
    enough = counts >= max(floor, 5)
    owned = enough & (counts >= _NEARLY_ALL * of_cells) & (of_sites < _USUAL * counts.sum())
    within = enough & (counts >= _NEARLY_ALL * of_sites) & (of_cells < _USUAL * counts.sum())
    if names := [f"{cells[at]} ({sites[site]})" for at, site in np.argwhere(owned[:-1, :-1])]:
        yield f"One site holds {_NEARLY_ALL:.0%} or more of these clusters: {listing(names)}."
    if names := [
        f"{sites[site]} (cluster {cells[at]})" for at, site in np.argwhere(within[:-1, :-1])
    ]:
        yield f"These sites lie almost wholly in one cluster: {listing(names)}."


def _why_unknown(subject: Subject) -> str:
    settings = subject.config.get("settings", {})
    if settings.get("secure"):
        return "Each site's own clusters are not known, by design: the server saw only totals."
    if not settings or subject.other_size:
        return "This page is drawn from pooled figures, and has no site's own."
    if settings.get("score") == "inertia":
        return "Each site's own clusters are not known: --score inertia asks for no sizes."
    return "The run folder does not say how each site's rows fall. Run it again to record that."
