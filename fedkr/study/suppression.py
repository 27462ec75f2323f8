"""Which counts of a table to hide, so that none under the floor can be worked out from it."""

import numpy as np

from fedkr.core.model import Array

_FREE = 1e-3  # the price of a count that is hidden already


def is_small_count(counts: Array, floor: int) -> Array:
    """A zero is nobody's."""
    return (counts > 0) & (counts < floor)


def suppressed_in_list(counts: Array, floor: int, hidden: Array | None = None) -> Array:
    """For counts whose total is shown. The smallest others go too, until the rest tells little."""
    hidden = is_small_count(counts, floor) | (False if hidden is None else hidden)
    for at in np.argsort(counts, kind="stable")[np.count_nonzero(counts < floor) :]:
        count = hidden.sum()
        if not count or (count > 1 and counts[hidden].sum() > max(floor - 1, count)):
            break
        hidden[at] = True
    return hidden


def suppressed_in_table(counts: Array, floor: int, lines: Array, columns: Array) -> Array:
    """For a table whose totals are shown, but for those `lines` and `columns`, which are hidden.

    Any other count follows from the totals unless it lies on a cycle of hidden counts, along which
    a row could be moved. So each small one gets the cheapest such cycle (Cox 1980).
    """
    wholly = lines[:, None] | columns
    small = is_small_count(counts, floor) & ~wholly
    hidden = wholly | small
    for line, column in np.argwhere(small):
        for place in _cheapest_cycle(counts, hidden, line, column):
            hidden[place] = True
    return hidden


def suppressed_with_totals(
    counts: Array, floor: int, lines: Array, columns: Array | None = None
) -> Array:
    """The same with a last line for the columns' totals, of which the small ones are hidden too."""
    totals = suppressed_in_list(counts.sum(axis=0), floor, columns)
    return np.vstack([suppressed_in_table(counts, floor, lines, totals), totals])


def _cheapest_cycle(counts: Array, hidden: Array, line: int, column: int) -> list[tuple[int, int]]:
    """Its other counts, which rise and fall in turn as this one falls, or else as it rises.

    Lines and columns are nodes. A count that rises is an edge from its line to its column, and one
    that falls is an edge back.
    """
    from scipy.sparse.csgraph import dijkstra  # slow to load

    lines = len(counts)
    # A zero can only rise, so it hides little. It is taken last.
    prices = np.where(hidden, _FREE, np.where(counts > 0, counts, counts.sum() + 1.0))
    prices[line, column] = 0  # which is no edge
    graph = np.zeros((sum(counts.shape),) * 2)
    graph[:lines, lines:] = prices
    graph[lines:, :lines] = (prices * (counts > 0)).T
    node, cycle = lines + column, []
    before = dijkstra(graph, True, line, return_predecessors=True)[1]
    if before[node] < 0:  # zeros keep it from falling
        before = dijkstra(graph.T, True, line, return_predecessors=True)[1]
    while before[node] >= 0:  # with no cycle either way, it is a total too, and is hidden as one
        cycle.append((min(node, before[node]), max(node, before[node]) - lines))
        node = before[node]
    return cycle
