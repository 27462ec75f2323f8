"""How the clusters spread over the sites."""

from collections.abc import Iterator

import pandas as pd

from fedkr.errors import listing
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, Shaded, aside, table, tag
from simulations.reporting.report.subject import Subject

_MOST_SITES, _MOST_CLUSTERS, _OWNED = 12, 30, 0.9


def spread_over_sites(subject: Subject, clusters: Clusters) -> Iterator[Html]:
    if not subject.config or subject.config["clients"] < 2:
        return
    yield tag("h3", "Where the clusters lie")
    if subject.by_site is None:
        yield tag("p", _why_unknown(subject))
        return
    shown = clusters.order[:_MOST_CLUSTERS]
    counts = _table_of(subject.by_site, clusters.cells[shown].tolist())
    parts = counts.div(counts.sum(axis=1), axis=0)
    if subject.partial:
        yield tag("p", "Only the sites that answered the last round are here.")
    else:
        yield tag("p", _owners(parts, len(shown) < len(clusters.cells)))
    sites = counts.columns[:_MOST_SITES]
    rows = [
        [clusters.name(at), f"{(own > 0).sum():,}"]
        + [Shaded(f"{own[site]:,}", -part[site] / parts.max(axis=None)) for site in sites]
        for at, (_, own), (_, part) in zip(shown, counts.iterrows(), parts.iterrows(), strict=True)
    ]
    yield table(["Cluster", "Sites", *sites], rows, "heat")
    some = f" These are the largest {len(sites)} of {len(counts.columns):,} sites."
    yield aside(
        "Each site's rows in each cluster. The darker a cell, the more of that cluster the site "
        f"holds.{some * (len(sites) < len(counts.columns))}"
    )


def _table_of(by_site: pd.DataFrame, cells: list[int]) -> pd.DataFrame:
    """Those clusters × all the sites, of which the largest come first if not all can be shown."""
    sizes = by_site.groupby("client", sort=False).rows.sum()
    if len(sizes) > _MOST_SITES:
        sizes = sizes.sort_values(ascending=False, kind="stable")
    own = by_site[by_site.cluster.isin(cells)].groupby(["cluster", "client"]).rows.sum()
    return own.unstack(fill_value=0).reindex(index=cells, columns=sizes.index, fill_value=0)


def _owners(parts: pd.DataFrame, some: bool) -> str:
    owned = parts[parts.max(axis=1) >= _OWNED].idxmax(axis=1)
    which = f"these {len(parts)} clusters" if some else "the clusters"
    if owned.empty:
        return f"The sites share {which}: one holds at most {parts.max(axis=None):.0%} of any."
    names = listing([f"{cell} ({site})" for cell, site in owned.items()])
    return f"One site holds {_OWNED:.0%} or more of {len(owned)} of {which}: {names}."


def _why_unknown(subject: Subject) -> str:
    settings = subject.config["settings"]
    if settings.get("secure"):
        return "That is not known, by design: the server saw only totals over the sites."
    if settings.get("score") == "inertia":
        return "That is not known: under --score inertia the sites send no cluster sizes."
    return "The run folder does not say. Run it again to record that."
