"""A table with a column for each cluster, cut into blocks that fit a page."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, folded, join, table, tag

_A_BLOCK, _OPEN_BLOCKS = 6, 2


class Row(NamedTuple):
    """Without `cells` it is a heading."""

    title: object
    whole: object = ""  # of all the rows
    cells: Sequence[object] = ()  # of each cluster


def side_by_side(clusters: Clusters, cells: list[int], rows: Sequence[Row]) -> Iterator[Html]:
    count = -(-len(cells) // _A_BLOCK)
    step = -(-len(cells) // count)  # blocks of like width
    blocks = [
        _block(clusters, cells, rows, slice(at, at + step)) for at in range(0, len(cells), step)
    ]
    yield from blocks[:_OPEN_BLOCKS]
    if blocks[_OPEN_BLOCKS:]:
        others = len(cells) - _OPEN_BLOCKS * step
        yield folded(f"The other {others} clusters", *blocks[_OPEN_BLOCKS:])


def _block(clusters: Clusters, cells: list[int], rows: Sequence[Row], part: slice) -> Html:
    def heading(name: object, size: str) -> Html:
        return join([name, tag("div", size, class_="minor")])

    whole = f"n = {clusters.counts.sum():,.0f}" if clusters.counted else ""
    header = ["", heading("All" if clusters.counted else "Middle", whole)]
    for at in map(clusters.place, cells[part]):
        size = f"n = {clusters.rows_in_words(at)}" if clusters.counted else ""
        header.append(heading(join(["Cluster ", clusters.name(at)]), size))
    lines = ([row.title, row.whole, *row.cells[part]] if row.cells else [row.title] for row in rows)
    return table(header, lines, "profile")
