"""The steps of greedy k-means++; see starts/seedings.py."""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel


@kernel(reorder=True, allocates=False)
def best_pick(products: Array, squares: Array, weights: Array, picks: Array, nearest: Array) -> int:
    """The pick that leaves the least inertia, by which `nearest` (rows) is then lowered.

    products  picks × rows  with each row; used up
    """
    best, lowest = 0, np.inf
    for at in range(len(picks)):
        own, pick, cost = products[at], picks[at], 0.0
        own[pick] = np.inf  # so that its distance is 0
        for r in range(len(own)):
            own[r] = min(max(squares[r] + squares[pick] - 2 * own[r], 0), nearest[r])
            cost += weights[r] * own[r]
        if cost * (1 + 1e-9) < lowest:  # rounding must not pick
            best, lowest = at, cost
    for r in range(len(nearest)):
        nearest[r] = products[best, r]
    return int(picks[best])


@kernel()
def next_picks(weights: Array, nearest: Array, chances: Array, farthest: bool) -> Array:
    """As `draw`, by each row's part of the inertia; or else the farthest row."""
    picks, edges, total, far = np.zeros(len(chances), np.intp), np.empty(len(weights)), 0.0, 0
    for r in range(len(weights)):
        edges[r] = total = total + weights[r] * nearest[r]
        far = r if farthest and nearest[r] > nearest[far] else far
    for at in range(len(picks)):
        passed, mark = 0, chances[at] * total
        for r in range(len(edges) - 1):
            passed += edges[r] <= mark
        picks[at] = far if farthest else passed
    return picks


@kernel()
def pick_from_table(
    table: Array,
    squares: Array,
    weights: Array,
    picks: Array,
    nearest: Array,
    chances: Array,
    farthest: bool,
    chosen: Array,
) -> None:
    """Every step, into `chosen`, from the products of each two rows. `chances` go by step."""
    products = np.empty((chances.shape[1], len(table)), table.dtype)
    for step in range(len(chosen)):
        for at in range(len(picks)):
            for r in range(len(table)):
                products[at, r] = table[picks[at], r]
        chosen[step] = best_pick(products, squares, weights, picks, nearest)
        picks = next_picks(weights, nearest, chances[step], farthest)
