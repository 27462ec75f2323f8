"""Passes over sparse rows, in float64.

rows     (values, columns, starts)   as in scipy's CSR form
members  sets × rows                 each row's lines among the protocentroids
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel

Csr = tuple[Array, Array, Array]


@kernel(allocates=False)
def _lowest(scores: Array, squares: Array) -> int:
    best, cell = np.inf, 0
    for line in range(len(scores)):
        if scores[line] + squares[line] < best:
            best, cell = scores[line] + squares[line], line
    return cell


@kernel()
def nearest(
    rows: Csr, factors: Array, heads: Array, tails: Array, table: Array, first: int, out: Array
) -> None:
    """Fill `out` with the cells of the rows from `first` on. The first wins a tie.

    factors  features × protocentroids  times a row, each one's score
    table    heads × tails              each cell's squared length; see blocks.py
    """
    (values, columns, starts), squares = rows, table.reshape(-1)
    scores, of_tails = np.empty(factors.shape[1]), np.empty(tails.shape[1])
    for at in range(len(out)):
        for line in range(len(scores)):
            scores[line] = 0
        for place in range(starts[first + at], starts[first + at + 1]):
            value, factor = values[place], factors[columns[place]]
            for line in range(len(scores)):
                scores[line] += value * factor[line]
        if len(heads) == 1 and not len(tails):
            out[at] = _lowest(scores, squares)
            continue
        for j in range(len(of_tails)):
            of_tails[j] = 0
            for s in range(len(tails)):
                of_tails[j] += scores[tails[s, j]]
        best, cell = np.inf, 0
        for i in range(len(table)):
            of_head = 0.0
            for s in range(len(heads)):
                of_head += scores[heads[s, i]]
            for j in range(len(of_tails)):
                score = of_head + of_tails[j] + table[i, j]
                if score < best:
                    best, cell = score, i * len(of_tails) + j
        out[at] = cell


@kernel(allocates=False)
def distances(rows: Csr, vectors: Array, members: Array, out: Array) -> None:
    """`out` (rows) comes with each row's centroid's squared length, and gets the distance."""
    values, columns, starts = rows
    for r in range(len(out)):
        elsewhere, here = out[r], 0.0
        for place in range(starts[r], starts[r + 1]):
            centroid = 0.0
            for s in range(len(members)):
                centroid += vectors[members[s, r], columns[place]]
            elsewhere -= centroid**2
            here += (values[place] - centroid) ** 2
        out[r] = here + (elsewhere if elsewhere > 1e-13 * out[r] else 0)  # else it is rounding


@kernel(allocates=False)
def move_rows(rows: Csr, weights: Array, which: Array, old: Array, new: Array, sums: Array) -> None:
    """As in passes.py."""
    values, columns, starts = rows
    for i in range(len(which)):
        for s in range(len(new)):
            for place in range(starts[which[i]], starts[which[i] + 1] * (old[s, i] != new[s, i])):
                value = values[place] * weights[which[i]]
                sums[new[s, i], columns[place]] += value
                if old[s, i] >= 0:
                    sums[old[s, i], columns[place]] -= value
