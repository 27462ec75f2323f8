"""The exact search: a float32 scan of all cells, then float64 for the near ties.

It takes a strip of WIDTH rows at a time, one to a lane.
"""

from typing import Any, NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.bounds import store_cell_bounds, store_leads
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import N_LANES, add, if_less, load, splat, store
from fedkr.core.search.kernels.matmul import multiply_across_rows, multiply_along_rows, prefetch
from fedkr.core.search.kernels.passes import scale_row, squared_norm
from fedkr.core.search.kernels.records import DistanceBounds, KernelRows, ScoreTables
from fedkr.core.search.kernels.score_layout import empty_aligned


class StripBuffers(NamedTuple):
    """Room to work in, float32 unless stated."""

    ids: Array  # 2 × WIDTH, whole numbers: the strip's rows, then the next one's
    places: Array  # likewise, in `rows`
    rows: Array  # WIDTH × features
    columns: Array  # features × WIDTH
    scores: Array  # padded protocentroids × WIDTH
    heads: Array  # heads × WIDTH: their protocentroids' scores, added up
    tails: Array  # tails × WIDTH
    chosen: Array  # tails × WIDTH: the winning heads' lines of the table
    found: Array  # 4 × WIDTH: the lowest score, the runner-up's, and the best head and tail
    gap: Array  # features, float64


@kernel()
def search(
    source: KernelRows, tables: ScoreTables, bounds: DistanceBounds, which: Array, cells: Array
) -> None:
    """Put the nearest cell of each row in `which` into `cells` (rows), and renew its bounds."""
    (heads, tails), features = tables.table.shape, source.raw.shape[1]
    strip = StripBuffers(
        np.empty(2 * N_LANES, np.intp),
        np.empty(2 * N_LANES, np.intp),
        empty_aligned(N_LANES, features),
        empty_aligned(features, N_LANES),
        empty_aligned(len(tables.factors), N_LANES),
        empty_aligned(heads, N_LANES),
        empty_aligned(tails, N_LANES),
        empty_aligned(tails, N_LANES),
        empty_aligned(4, N_LANES),
        np.empty(features),
    )
    for start in range(0, len(which), N_LANES):
        for lane in range(2 * N_LANES):  # the last row fills the last strip
            strip.ids[lane] = which[min(start + lane, len(which) - 1)]
            strip.places[lane] = lane % N_LANES
        count = min(N_LANES, len(which) - start)
        _score(source, tables, strip)
        _scan(tables, strip)
        _settle(source, tables, strip, count, cells)
        if len(bounds.leads):
            store_leads(source, bounds, strip.ids, count, strip.found, cells)
        elif len(bounds.upper):
            store_cell_bounds(
                source, tables, bounds, strip.ids, count, strip.scores, strip.found, cells
            )


@kernel(allocates=False)
def _score(source: KernelRows, tables: ScoreTables, strip: StripBuffers) -> None:
    ids, rows, columns, count = strip.ids, strip.rows, strip.columns, len(tables.vectors)
    if tables.along and len(source.unconverted):
        multiply_along_rows(source.unconverted, ids, tables.factors, count, strip.scores)
    elif tables.along:
        for lane in range(N_LANES):
            prefetch(source.raw, ids[lane + 1])
            scale_row(source.raw[ids[lane]], source.frame_shift, source.frame_factor, rows[lane])
        multiply_along_rows(rows, strip.places, tables.factors, count, strip.scores)
    else:
        for lane in range(N_LANES):
            if len(source.unconverted):
                row = source.unconverted[ids[lane]]
                prefetch(source.unconverted, ids[N_LANES + lane])
                for f in range(len(row)):
                    columns[f, lane] = row[f]
            else:
                prefetch(source.raw, ids[N_LANES + lane])
                scale_row(source.raw[ids[lane]], source.frame_shift, source.frame_factor, rows[0])
                for f in range(len(columns)):
                    columns[f, lane] = rows[0, f]
        multiply_across_rows(columns, tables.factors, count, strip.scores)


@kernel(allocates=False)
def _gather(scores: Array, members: Array, out: Array) -> None:
    for i in range(members.shape[1]):
        total = splat(0)
        for s in range(members.shape[0]):
            total = add(total, load(scores, members[s, i]))
        store(out, i, total)


@kernel(inline=True)
def _rank(value: Any, index: int, best: Any, second: Any, won: Any) -> tuple[Any, Any, Any]:
    """Fold a value into each lane's two lowest, and note who holds the lowest."""
    loser = if_less(value, best, best, value)
    second = if_less(loser, second, loser, second)
    return if_less(value, best, value, best), second, if_less(value, best, splat(index), won)


@kernel(allocates=False)
def _scan(tables: ScoreTables, strip: StripBuffers) -> None:
    """From the strip's scores to what it has `found`."""
    table, heads, tails = tables.table, strip.heads, strip.tails
    count, width = table.shape
    found, chosen = strip.found, strip.chosen
    _gather(strip.scores, tables.heads, heads)
    _gather(strip.scores, tables.tails, tails)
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
                best, second, head = _rank(add(load(heads, other), also), other, best, second, head)
        # Only the winning head's tails need ranking.
        store(found, 0, head)
        for lane in range(N_LANES):
            winner = np.uint32(found[0, lane])
            found[0, lane] = heads[winner, lane]
            for j in range(width):
                chosen[j, lane] = table[winner, j]
        best = splat(np.inf)
        for j in range(width):
            value = add(load(found, 0), add(load(tails, j), load(chosen, j)))
            best, second, tail = _rank(value, j, best, second, tail)
    store(found, 0, best)
    store(found, 1, second)
    store(found, 2, head)
    store(found, 3, tail)


@kernel(allocates=False)
def _subtract(vectors: Array, members: Array, index: int, gap: Array) -> None:
    """Take head or tail `index` from `gap`."""
    for s in range(len(members)):
        part = vectors[members[s, index]]
        for f in range(len(gap)):
            gap[f] -= part[f]


@kernel(allocates=False)
def _settle(
    source: KernelRows, tables: ScoreTables, strip: StripBuffers, count: int, cells: Array
) -> None:
    """Where cells score within a row's slack of the best, measure each. The first wins a tie."""
    table, found, gap = tables.table, strip.found, strip.gap
    width = table.shape[1]
    for lane in range(count):
        r = strip.ids[lane]
        cells[r] = np.int32(found[2, lane]) * width + np.int32(found[3, lane])
        ceiling, nearest = found[0, lane] + tables.slack[source.bands[r]], np.inf
        if found[1, lane] > ceiling:
            continue
        for i in range(len(table)):
            for j in range(width):
                if strip.heads[i, lane] + (strip.tails[j, lane] + table[i, j]) > ceiling:
                    continue
                scale_row(source.raw[r], source.shift, source.inverse_scale, gap)
                _subtract(tables.vectors, tables.heads, i, gap)
                _subtract(tables.vectors, tables.tails, j, gap)
                distance = squared_norm(gap)
                if distance < nearest:
                    nearest, cells[r] = distance, i * width + j
