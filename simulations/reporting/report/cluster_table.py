"""A table with a column for each cluster, cut into blocks that fit a page."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simulations.reporting.report.markup import Html, collapsible, html_table, join_html, tag
from simulations.reporting.report.reported_clusters import ReportedClusters

_A_BLOCK, _OPEN_BLOCKS = 6, 2


class ClusterTableRow(NamedTuple):
    """Without `cells` it is a heading."""

    title: object
    overall: object = ""  # of all the rows
    by_cluster: Sequence[object] = ()  # of each cluster


def cluster_table_blocks(
    clusters: ReportedClusters, cells: list[int], rows: Sequence[ClusterTableRow]
) -> Iterator[Html]:
    count = -(-len(cells) // _A_BLOCK)
    step = -(-len(cells) // count)  # blocks of like width
    blocks = [
        _block(clusters, cells, rows, slice(at, at + step)) for at in range(0, len(cells), step)
    ]
    yield from blocks[:_OPEN_BLOCKS]
    if blocks[_OPEN_BLOCKS:]:
        others = len(cells) - _OPEN_BLOCKS * step
        yield collapsible(f"The other {others} clusters", *blocks[_OPEN_BLOCKS:])


def _block(
    clusters: ReportedClusters, cells: list[int], rows: Sequence[ClusterTableRow], part: slice
) -> Html:
    def heading(name: object, size: str) -> Html:
        return join_html([name, tag("div", size, class_="minor")])

    whole = f"n = {clusters.counts.sum():,.0f}" if clusters.has_counts else ""
    header = ["", heading("All" if clusters.has_counts else "Middle", whole)]
    for at in map(clusters.index_of_cell, cells[part]):
        size = f"n = {clusters.describe_row_count(at)}" if clusters.has_counts else ""
        header.append(heading(join_html(["Cluster ", clusters.label_html(at)]), size))
    lines = (
        [row.title, row.overall, *row.by_cluster[part]] if row.by_cluster else [row.title]
        for row in rows
    )
    return html_table(header, lines, "profile")
