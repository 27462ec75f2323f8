"""Lay out a table with a column for each cluster, cut into blocks that fit a page."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simulations.reporting.report.markup import Html, collapsible, html_table, join_html, minor_line
from simulations.reporting.report.reported_clusters import ReportedClusters

# So many clusters fit side by side on a page.
_MAX_CLUSTERS_PER_BLOCK = 6
# Further blocks are folded away, to keep the page short.
_MAX_OPEN_BLOCKS = 2


class ClusterTableRow(NamedTuple):
    """A row has an entry for all the data, and one for each cluster. A heading has neither."""

    title: object
    overall: object = ""
    by_cluster: Sequence[object] = ()


def cluster_table_blocks(
    clusters: ReportedClusters, cells: list[int], rows: Sequence[ClusterTableRow]
) -> Iterator[Html]:
    """Yield the table as blocks of like width.

    `cells` has the clusters' numbers, in the order of each row's `by_cluster`.
    """
    n_blocks = math.ceil(len(cells) / _MAX_CLUSTERS_PER_BLOCK)
    width = math.ceil(len(cells) / n_blocks)
    spans = [slice(start, start + width) for start in range(0, len(cells), width)]
    blocks = [_block(clusters, cells, rows, span) for span in spans]

    yield from blocks[:_MAX_OPEN_BLOCKS]
    if folded := blocks[_MAX_OPEN_BLOCKS:]:
        n_others = len(cells) - _MAX_OPEN_BLOCKS * width
        yield collapsible(f"The other {n_others} clusters", *folded)


def _block(
    clusters: ReportedClusters, cells: list[int], rows: Sequence[ClusterTableRow], span: slice
) -> Html:
    """Return the table of the clusters in `cells[span]`."""
    header = _header(clusters, cells[span])
    body = []
    for row in rows:
        if row.by_cluster:
            body.append([row.title, row.overall, *row.by_cluster[span]])
        else:
            body.append([row.title])
    return html_table(header, body, "profile")


def _header(clusters: ReportedClusters, cells: list[int]) -> list[str]:
    """Return the columns' titles, each with its number of rows where the sizes are known."""
    if clusters.has_counts:
        overall = join_html(["All", minor_line(f"n = {clusters.counts.sum():,.0f}")])
    else:
        overall = join_html(["Middle", minor_line("")])

    header = ["", overall]
    for cell in cells:
        index = clusters.index_of_cell(cell)
        size = f"n = {clusters.describe_row_count(index)}" if clusters.has_counts else ""
        header.append(join_html(["Cluster ", clusters.label_html(index), minor_line(size)]))
    return header
