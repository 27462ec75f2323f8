"""The exact search: a float32 scan of all cells, then float64 for the near ties.

A cell is a head (a combination from the first sets) and a tail (one from the rest). Its score
for a row is head + tail + table[head, tail]. The scan takes a strip of WIDTH rows at a time,
one to a lane.

    scores        protocentroids × padded rows  float32; rows are padded to whole strips
    head_members  first sets × heads            each head's lines of `scores`
    tail_members  other sets × tails
    table         heads × tails                 float32
"""

from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import WIDTH, add, if_less, load, splat, store
from fedkr.core.search.kernels.passes import square


@kernel()
def _gather(scores: Array, strip: int, members: Array, out: Array) -> None:
    """Fill `out` (heads or tails × WIDTH) with their protocentroids' scores, added up."""
    strips = scores.shape[1] // WIDTH
    for i in range(members.shape[1]):
        total = splat(0)
        for s in range(members.shape[0]):
            total = add(total, load(scores, members[s, i] * strips + strip))
        store(out, i, total)


@kernel(inline=True)
def _rank(value: Any, index: int, best: Any, second: Any, won: Any) -> tuple[Any, Any, Any]:
    """Fold a value into each lane's two lowest, and note who holds the lowest."""
    loser = if_less(value, best, best, value)
    second = if_less(loser, second, loser, second)
    return if_less(value, best, value, best), second, if_less(value, best, splat(index), won)


@kernel()
def scan(scores: Array, head_members: Array, tail_members: Array, table: Array, out: Array) -> None:
    """Fill `out` (4 × padded rows): the lowest score, the runner-up's, the best head and tail."""
    count, width = table.shape
    heads, tails = np.empty((count, WIDTH), np.float32), np.empty((width, WIDTH), np.float32)
    chosen, own = np.empty((width, WIDTH), np.float32), np.empty(WIDTH, np.float32)
    strips = scores.shape[1] // WIDTH
    for strip in range(strips):
        _gather(scores, strip, head_members, heads)
        _gather(scores, strip, tail_members, tails)
        best, second, head, tail = splat(np.inf), splat(np.inf), splat(0), splat(0)
        if width == 1:
            for i in range(count):
                value = add(load(heads, i), add(load(tails, 0), splat(table[i, 0])))
                best, second, head = _rank(value, i, best, second, head)
        else:
            for i in range(0, count, 2):  # two heads share each load of a tail
                other, low, also = min(i + 1, count - 1), splat(np.inf), splat(np.inf)
                for j in range(width):
                    scored = load(tails, j)
                    one, two = add(scored, splat(table[i, j])), add(scored, splat(table[other, j]))
                    low, also = if_less(low, one, low, one), if_less(also, two, also, two)
                best, second, head = _rank(add(load(heads, i), low), i, best, second, head)
                if other > i:
                    value = add(load(heads, other), also)
                    best, second, head = _rank(value, other, best, second, head)
            # Only the winning head's tails need ranking.
            store(own, 0, head)
            for lane in range(WIDTH):
                winner = np.uint32(own[lane])
                own[lane] = heads[winner, lane]
                for j in range(width):
                    chosen[j, lane] = table[winner, j]
            best = splat(np.inf)
            for j in range(width):
                value = add(load(own, 0), add(load(tails, j), load(chosen, j)))
                best, second, tail = _rank(value, j, best, second, tail)
        store(out, strip, best)
        store(out, strips + strip, second)
        store(out, 2 * strips + strip, head)
        store(out, 3 * strips + strip, tail)


@kernel()
def _row_scores(scores: Array, row: int, members: Array, out: Array) -> None:
    """`_gather` for one row, into `out` (heads or tails)."""
    for i in range(members.shape[1]):
        total = np.float32(0)
        for s in range(members.shape[0]):
            total += scores[members[s, i], row]
        out[i] = total


@kernel()
def _subtract(vectors: Array, members: Array, index: int, gap: Array) -> None:
    """Take head or tail `index` from `gap` (features)."""
    for s in range(len(members)):
        part = vectors[members[s, index]]
        for f in range(len(gap)):
            gap[f] -= part[f]


@kernel()
def settle(
    raw: Array,
    shift: Array,
    gain: Array,
    vectors: Array,
    scores: Array,
    head_members: Array,
    tail_members: Array,
    table: Array,
    scanned: Array,
    slack: Array,
    cells: Array,
) -> None:
    """Where cells score within a row's slack of the best, measure each. The first wins a tie.

    raw, shift, gain, vectors  as in passes.py
    scanned  4 × padded rows   what `scan` found
    slack    rows              how far float32 can put two scores out
    cells    rows              filled with each row's cell
    """
    count, width = table.shape
    heads, tails = np.empty(count, np.float32), np.empty(width, np.float32)
    gap = np.empty(raw.shape[1])
    for r in range(len(cells)):
        cells[r] = np.int32(scanned[2, r]) * width + np.int32(scanned[3, r])
        ceiling, nearest = scanned[0, r] + slack[r], np.inf
        if scanned[1, r] > ceiling:
            continue
        _row_scores(scores, r, head_members, heads)
        _row_scores(scores, r, tail_members, tails)
        for i in range(count):
            for j in range(width):
                if heads[i] + (tails[j] + table[i, j]) > ceiling:
                    continue
                row = raw[r]
                for f in range(len(gap)):
                    gap[f] = (row[f] - shift[f]) * gain[f]
                _subtract(vectors, head_members, i, gap)
                _subtract(vectors, tail_members, j, gap)
                distance = square(gap)
                if distance < nearest:
                    nearest, cells[r] = distance, i * width + j
