"""Choose which counts of a table to hide, so that none under `min_published` can be worked out.

Here a row and a column are those of a table of counts, and not of the data.
"""

import numpy as np

from fedkr.core.model import Array

# The cost of hiding a count that is hidden already. It is not zero, which would mean no edge.
_ALREADY_HIDDEN_COST = 1e-3


def is_small_count(counts: Array, min_published: int) -> Array:
    """Mark the counts that are too small to be shown. A zero is nobody's, and so is not small."""
    return (counts > 0) & (counts < min_published)


def average_hidden_counts(counts: Array, is_hidden: Array) -> Array:
    """Replace each hidden count by the mean of them all, which their shown total tells anyway."""
    if not is_hidden.any():
        return counts
    return np.where(is_hidden, counts[is_hidden].mean(), counts)


def suppressed_in_list(counts: Array, min_published: int, hidden: Array | None = None) -> Array:
    """Mark the counts to hide in a list whose total is shown, besides any already `hidden`.

    The small ones are hidden. The smallest others go too, until their sum tells little of each.
    """
    suppressed = is_small_count(counts, min_published)
    if hidden is not None:
        suppressed = suppressed | hidden

    n_small_or_zero = np.count_nonzero(counts < min_published)
    for index in np.argsort(counts, kind="stable")[n_small_or_zero:]:
        n_suppressed = suppressed.sum()
        if not n_suppressed:
            break
        if n_suppressed > 1 and counts[suppressed].sum() > max(min_published - 1, n_suppressed):
            break
        suppressed[index] = True
    return suppressed


def suppressed_in_table(
    counts: Array, min_published: int, hidden_rows: Array, hidden_columns: Array
) -> Array:
    """Mark the counts to hide in a table whose rows' and columns' totals are shown.

    `hidden_rows` and `hidden_columns` mark those that are hidden whole, with their totals. Any
    other count follows from the totals unless it lies on a cycle of hidden counts, along which a
    record could be moved. So each small one gets the cheapest such cycle (Cox 1980).
    """
    is_hidden_whole = hidden_rows[:, None] | hidden_columns
    is_small = is_small_count(counts, min_published) & ~is_hidden_whole
    hidden = is_hidden_whole | is_small
    for row, column in np.argwhere(is_small):
        for position in _cheapest_cycle(counts, hidden, row, column):
            hidden[position] = True
    return hidden


def suppressed_with_totals(
    counts: Array, min_published: int, hidden_rows: Array, hidden_columns: Array | None = None
) -> Array:
    """Mark the counts to hide in a table, and in a further last row of its columns' totals.

    The small totals are hidden too. The result has one row more than `counts`.
    """
    hidden_totals = suppressed_in_list(counts.sum(axis=0), min_published, hidden_columns)
    hidden_counts = suppressed_in_table(counts, min_published, hidden_rows, hidden_totals)
    return np.vstack([hidden_counts, hidden_totals])


def _cheapest_cycle(counts: Array, hidden: Array, row: int, column: int) -> list[tuple[int, int]]:
    """Return the row and column of each other count on the cheapest cycle through this one.

    They rise and fall in turn as this one falls, or else as it rises. In the graph, the table's
    rows and then its columns are the nodes. A count that rises is an edge from its row to its
    column, and one that falls is an edge back.
    """
    from scipy.sparse.csgraph import dijkstra  # slow to load

    # A zero can only rise, so it hides little. It is taken last.
    can_fall = counts > 0
    costs = np.where(can_fall, counts, counts.sum() + 1.0)
    costs = np.where(hidden, _ALREADY_HIDDEN_COST, costs)
    costs[row, column] = 0  # which is no edge

    n_rows, n_columns = counts.shape
    n_nodes = n_rows + n_columns
    graph = np.zeros((n_nodes, n_nodes))
    graph[:n_rows, n_rows:] = costs
    graph[n_rows:, :n_rows] = (costs * can_fall).T

    node = n_rows + column
    _, predecessors = dijkstra(graph, directed=True, indices=row, return_predecessors=True)
    if predecessors[node] < 0:  # zeros keep the count from falling
        _, predecessors = dijkstra(graph.T, directed=True, indices=row, return_predecessors=True)

    # With no cycle either way, the count is a total too, and is hidden as one.
    cycle = []
    while predecessors[node] >= 0:
        previous = predecessors[node]
        cycle.append((min(node, previous), max(node, previous) - n_rows))
        node = previous
    return cycle
