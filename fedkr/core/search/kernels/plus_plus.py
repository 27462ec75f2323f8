"""Take the steps of greedy k-means++, for starts/seedings.py.

Each step draws a few rows as candidates, and picks the one that leaves the least inertia. The
kernels share these arrays:

    squared_norms  (n_rows,)        each row's squared length
    weights        (n_rows,)
    nearest        (n_rows,)        each row's squared distance to the nearest pick so far
    candidates     (n_candidates,)  the indices of the rows that a step chooses among
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel

# A later candidate must leave this share less inertia to win, so that rounding does not pick.
_MIN_GAIN_SHARE = 1e-9


@kernel(reorder=True, allocates=False)
def best_pick(
    products: Array, squared_norms: Array, weights: Array, candidates: Array, nearest: Array
) -> int:
    """Return the candidate that leaves the least inertia, and lower `nearest` by it in place.

    `products` has shape (n_candidates, n_rows), with each candidate's dot product with each row.
    It is overwritten.
    """
    best = 0
    lowest_inertia = np.inf
    for i in range(len(candidates)):
        distances = products[i]  # each product is replaced by a squared distance
        candidate = candidates[i]
        inertia = 0.0
        distances[candidate] = np.inf  # so that its distance from itself comes out as 0
        for row in range(len(distances)):
            distance = squared_norms[row] + squared_norms[candidate] - 2 * distances[row]
            distances[row] = min(max(distance, 0), nearest[row])
            inertia += weights[row] * distances[row]
        if inertia * (1 + _MIN_GAIN_SHARE) < lowest_inertia:
            best = i
            lowest_inertia = inertia

    for row in range(len(nearest)):
        nearest[row] = products[best, row]
    return int(candidates[best])


@kernel()
def next_picks(weights: Array, nearest: Array, uniforms: Array, farthest: bool) -> Array:
    """Draw the next step's candidates, in proportion to each row's part of the inertia.

    `uniforms` has a random number from [0, 1) for each candidate, used as `draw_indices` in
    starts/seedings.py uses its own. With `farthest`, every candidate is the farthest row instead.
    """
    candidates = np.zeros(len(uniforms), np.intp)
    running_totals = np.empty(len(weights))
    inertia = 0.0
    farthest_row = 0
    for row in range(len(weights)):
        inertia = inertia + weights[row] * nearest[row]
        running_totals[row] = inertia
        farthest_row = row if farthest and nearest[row] > nearest[farthest_row] else farthest_row

    for i in range(len(candidates)):
        n_passed = 0
        target = uniforms[i] * inertia
        for row in range(len(running_totals) - 1):
            n_passed += running_totals[row] <= target  # counts as 0 or 1, to spare a branch
        candidates[i] = farthest_row if farthest else n_passed
    return candidates


@kernel()
def pick_from_table(
    gram: Array,
    squared_norms: Array,
    weights: Array,
    candidates: Array,
    nearest: Array,
    uniforms: Array,
    farthest: bool,
    picks: Array,
) -> None:
    """Take every step at once, and fill `picks`, of shape (n_steps,), with the rows picked.

    `gram` has shape (n_rows, n_rows), with the dot product of each two rows. `candidates` are the
    first step's, and `uniforms` has shape (n_steps, n_candidates).
    """
    products = np.empty((uniforms.shape[1], len(gram)), gram.dtype)
    for step in range(len(picks)):
        for i in range(len(candidates)):
            for row in range(len(gram)):
                products[i, row] = gram[candidates[i], row]
        picks[step] = best_pick(products, squared_norms, weights, candidates, nearest)
        candidates = next_picks(weights, nearest, uniforms[step], farthest)
