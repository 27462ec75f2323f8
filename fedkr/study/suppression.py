"""Which counts of a table to hide, so that none under the floor can be worked out from it."""

import numpy as np

from fedkr.core.model import Array


def hidden_in_list(counts: Array, floor: int) -> Array:
    """For counts whose total is shown. The smallest others go too, until the rest tells little."""
    hidden = (counts > 0) & (counts < floor)
    for at in np.argsort(counts, kind="stable")[np.count_nonzero(counts < floor) :]:
        count = hidden.sum()
        if not count or (count > 1 and counts[hidden].sum() > max(floor - 1, count)):
            break
        hidden[at] = True
    return hidden


def hidden_in_table(counts: Array, floor: int, hidden: Array | None = None) -> Array:
    """For a table whose lines' and columns' totals are known. Some of it may be `hidden` already.

    Take each line and column for a node, and each hidden count for an edge between its two. A count
    follows from the totals unless it lies on a cycle, so each gets the cheapest one (Cox 1980).
    """
    from scipy.sparse.csgraph import dijkstra  # slow to load

    small = (counts > 0) & (counts < floor)
    hidden, lines = small if hidden is None else small | hidden, len(counts)
    if min(counts.shape) < 2:
        return hidden_in_list(counts.ravel(), floor).reshape(counts.shape) | hidden
    # A zero can only rise, so it hides little. It is taken last.
    prices, hidden = np.where(counts > 0, counts, counts.sum() + 1.0), hidden.copy()
    for line, column in np.argwhere(small):
        graph = np.zeros((sum(counts.shape),) * 2)
        graph[:lines, lines:] = np.where(hidden, 1e-3, prices)
        graph[line, lines + column] = 0
        before = dijkstra(graph, False, line, return_predecessors=True)[1]
        node = lines + column
        while node != line:
            hidden[min(node, before[node]), max(node, before[node]) - lines] = True
            node = before[node]
    return hidden
