"""The exact search: a float32 scan of all cells, then float64 for the near ties.

A cell is a head (a combination from the first sets) and a tail (one from the rest). Its score
for a row is head + tail + table[head, tail]. Rows lie along the last axis, so that the inner
loops run on vector registers.
"""

import numpy as np

from fedkr.core.kernels.jit import kernel
from fedkr.core.model import Array


@kernel()
def combine(scores: Array, members: Array, out: Array) -> None:
    """Add up the protocentroids' scores for each head, or for each tail."""
    for i in range(members.shape[1]):
        total = out[i]
        for r in range(len(total)):
            total[r] = 0
        for s in range(members.shape[0]):
            part = scores[members[s, i]]
            for r in range(len(total)):
                total[r] += part[r]


@kernel()
def _lowest_tails(tails: Array, first: Array, second: Array, low: Array, other: Array) -> None:
    """The min-plus pass for two heads, four tails at a time, to spare loads and stores."""
    last = len(tails) - 1
    for r in range(len(low)):
        low[r] = np.inf
        other[r] = np.inf
    for j in range(0, last + 1, 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        t0, t1, t2, t3 = tails[j], tails[j1], tails[j2], tails[j3]
        a0, a1, a2, a3 = first[j], first[j1], first[j2], first[j3]
        b0, b1, b2, b3 = second[j], second[j1], second[j2], second[j3]
        for r in range(len(low)):
            v0, v1, v2, v3 = t0[r], t1[r], t2[r], t3[r]
            low[r] = min(low[r], min(min(v0 + a0, v1 + a1), min(v2 + a2, v3 + a3)))
            other[r] = min(other[r], min(min(v0 + b0, v1 + b1), min(v2 + b2, v3 + b3)))


@kernel()
def _rank(left: Array, right: Array, index: int, best: Array, second: Array, won: Array) -> None:
    """Fold left + right into each row's two lowest scores, and note who holds the lowest."""
    mark = np.int32(index)
    for r in range(len(best)):
        value, lowest = left[r] + right[r], best[r]
        second[r] = min(second[r], max(value, lowest))
        won[r] = mark if value < lowest else won[r]
        best[r] = min(lowest, value)


@kernel()
def scan(heads: Array, tails: Array, table: Array, cells: Array, best: Array, second: Array) -> None:
    """Each row's lowest-scoring cell, its score, and the runner-up's score."""
    count, width = table.shape
    rows = len(cells)
    low, other = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for r in range(rows):
        best[r], second[r], cells[r] = np.inf, np.inf, 0
    if width == 1:
        for i in range(count):
            bias, tail = table[i, 0], tails[0]
            for r in range(rows):
                low[r] = tail[r] + bias
            _rank(heads[i], low, i, best, second, cells)
        return
    for i in range(0, count, 2):
        _lowest_tails(tails, table[i], table[min(i + 1, count - 1)], low, other)
        _rank(heads[i], low, i, best, second, cells)
        if i + 1 < count:
            _rank(heads[i + 1], other, i + 1, best, second, cells)
    # Only the winning head's tails need ranking.
    head, won = np.empty(rows, np.float32), np.empty(rows, np.int32)
    for r in range(rows):
        head[r], best[r], won[r] = heads[cells[r], r], np.inf, 0
    flat = table.reshape(-1)
    for j in range(width):
        tail = tails[j]
        for r in range(rows):
            low[r] = tail[r] + flat[np.uint32(cells[r] * width + j)]
        _rank(head, low, j, best, second, won)
    for r in range(rows):
        cells[r] = cells[r] * width + won[r]


@kernel()
def settle(
    raw: Array,
    shift: Array,
    gain: Array,
    head_vectors: Array,
    tail_vectors: Array,
    heads: Array,
    tails: Array,
    table: Array,
    ceiling: Array,
    second: Array,
    cells: Array,
) -> None:
    """Where several cells score under a row's ceiling, measure each. The first wins a tie."""
    count, width = table.shape
    for r in range(len(cells)):
        if second[r] > ceiling[r]:
            continue
        nearest = np.inf
        for i in range(count):
            for j in range(width):
                if heads[i, r] + (tails[j, r] + table[i, j]) > ceiling[r]:
                    continue
                distance = 0.0
                for f in range(raw.shape[1]):
                    centroid = head_vectors[i, f] + tail_vectors[j, f]
                    gap = (raw[r, f] - shift[f]) * gain[f] - centroid
                    distance += gap * gap
                if distance < nearest:
                    nearest, cells[r] = distance, i * width + j
