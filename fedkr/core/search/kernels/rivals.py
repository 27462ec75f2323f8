"""The search of one set with a lower bound for each row and cell (Elkan 2003).

A *rival* is a cell whose bound does not rule it out. A row's few rivals are measured here. Where
there are many, the rows' sketch first raises the bounds; see sketch.py.

    drift   padded cells  how far each centroid has moved since the last search, in steps
    cells   rows          each row's cell
    unsure                filled from the start with the rows that need a full search
"""

from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.bounds import (
    ROUND_UP,
    bound_in_steps,
    lower_distance,
    upper_distance,
)
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import N_LANES, add, load, splat
from fedkr.core.search.kernels.matmul import (
    DOTS_AT_ONCE,
    FACTOR_BLOCK,
    multiply_across_rows,
    row_dot_products,
)
from fedkr.core.search.kernels.passes import scale_row, squared_norm
from fedkr.core.search.kernels.records import DistanceBounds, KernelRows, ScoreTables, Sketch
from fedkr.core.search.kernels.score_layout import empty_aligned
from fedkr.core.search.kernels.uint16_lanes import (
    MAX_BOUND,
    count_set_bits,
    first_set_bit,
    lower_by,
    mask_at_most,
    raise_to_roots,
)

BATCH_ROWS = 16 * FACTOR_BLOCK  # that are worked on at a time
_DEAR = 6  # products of a full search, which also renews every bound, for one on its own


class RivalBuffers(NamedTuple):
    contested: Array  # ROWS: the rows that have rivals
    lines: Array  # ROWS: their lines of the lower bounds
    crowded: Array  # ROWS: the places, among those, of the rows with many
    sketches: Array  # ROWS × sketched features
    scores: Array  # ROWS × WIDTH
    row: Array  # 1 × features
    ids: Array  # TOGETHER
    products: Array
    gap: Array  # features, float64


@kernel()
def sift_by_cell(
    source: KernelRows,
    tables: ScoreTables,
    bounds: DistanceBounds,
    sketch: Sketch,
    drift: Array,
    cells: Array,
    which: Array,
    unsure: Array,
) -> int:
    """Settle the rows in `which`, and return how many are unsure.

    With no `drift` the bounds are made afresh from the sketch, and a cell of -1 is none yet.
    `bounds.lower` may then have just ROWS lines, to work in.
    """
    room = RivalBuffers(
        np.empty(BATCH_ROWS, np.intp),
        np.empty(BATCH_ROWS, np.intp),
        np.empty(BATCH_ROWS, np.intp),
        np.zeros((BATCH_ROWS, sketch.rows.shape[1]), np.float32),
        empty_aligned(BATCH_ROWS, N_LANES),
        np.empty((1, source.raw.shape[1]), np.float32),
        np.empty(DOTS_AT_ONCE, np.intp),
        np.empty(DOTS_AT_ONCE, np.float32),
        np.empty(source.raw.shape[1]),
    )
    count = 0
    for start in range(0, len(which), BATCH_ROWS):
        some, many = _find_rivals(
            bounds, sketch, drift, cells, which[start : start + BATCH_ROWS], room
        )
        if many:
            _raise_bounds(bounds, sketch, not len(drift), room, many)
        count = _measure(source, tables, bounds, room, some, cells, unsure, count)
    return count


@kernel(inline=True)
def _limit(upper: float, steps: float) -> int:
    """The highest bound, in steps, that a rival can have."""
    limit: float = upper * steps * (1 + 2**-20)
    return int(min(limit, MAX_BOUND))


@kernel(allocates=False)
def _rivals(line: Array, limit: int) -> int:
    count = 0
    for part in range(len(line) // N_LANES):
        count += count_set_bits(mask_at_most(line, part, limit))
    return count


@kernel(allocates=False)
def _find_rivals(
    bounds: DistanceBounds,
    sketch: Sketch,
    drift: Array,
    cells: Array,
    which: Array,
    room: RivalBuffers,
) -> tuple[int, int]:
    """Widen the bounds by the drift. Returns how many rows are contested, and how many crowded."""
    some = many = 0
    for at in range(len(which)):
        r, rivals = which[at], bounds.lower.shape[1]
        if len(drift):
            line, moved = bounds.lower[r], drift[cells[r]]
            for part in range(len(drift) // N_LANES):
                lower_by(line, part, drift)
            upper = (
                (bounds.upper[r] + moved / bounds.steps_per_unit) * ROUND_UP
                if moved < MAX_BOUND
                else np.inf
            )
            bounds.upper[r], line[cells[r]] = upper, MAX_BOUND
            rivals = _rivals(line, _limit(upper, bounds.steps_per_unit))
        else:
            bounds.upper[r] = np.inf
        room.contested[some], room.crowded[many] = r, some
        room.lines[some] = r if len(bounds.lower) == len(cells) else at
        some, many = some + (rivals > 0), many + (rivals > sketch.min_rivals)
    return some, many


@kernel(allocates=False)
def _raise_bounds(
    bounds: DistanceBounds, sketch: Sketch, fresh: bool, room: RivalBuffers, count: int
) -> None:
    """Those of the first `count` crowded rows, to the distances between the sketches."""
    for at in range(count):
        source, target = sketch.rows[room.contested[room.crowded[at]]], room.sketches[at]
        for f in range(len(target)):
            target[f] = source[f]
    for part in range(len(sketch.cells)):
        multiply_across_rows(sketch.cells[part], room.sketches, count, room.scores)
        squares = load(sketch.cell_squares, part)
        for at in range(count):
            place = room.crowded[at]
            own = splat(sketch.row_squares[room.contested[place]])
            total = add(add(load(room.scores, at), squares), own)
            raise_to_roots(bounds.lower[room.lines[place]], part, total, fresh)


@kernel(allocates=False)
def _lowest(line: Array) -> int:
    least = line[0]
    for j in range(len(line)):
        least = min(least, line[j])
    j = 0
    while line[j] != least:
        j += 1
    return j


@kernel(allocates=False)
def _nearest(
    source: KernelRows, tables: ScoreTables, line: Array, limit: int, r: int, gap: Array
) -> int:
    """Of the cells whose bounds are within the `limit`, in float64. The first wins a tie."""
    winner, least = 0, np.inf
    for part in range(len(line) // N_LANES):
        marks = mask_at_most(line, part, limit)
        while marks:
            j, marks = part * N_LANES + first_set_bit(marks), marks & (marks - 1)
            if j < len(tables.vectors):
                scale_row(source.raw[r], source.shift, source.inverse_scale, gap)
                centroid = tables.vectors[j]
                for f in range(len(gap)):
                    gap[f] -= centroid[f]
                distance = squared_norm(gap)
                if distance < least:
                    winner, least = j, distance
    return winner


@kernel(allocates=False)
def _measure(
    source: KernelRows,
    tables: ScoreTables,
    bounds: DistanceBounds,
    room: RivalBuffers,
    contested: int,
    cells: Array,
    unsure: Array,
    count: int,
) -> int:
    """Score each contested row's cell and rivals. Those with many join the `count` unsure."""
    margin, steps, ids, size = bounds.margin, bounds.steps_per_unit, room.ids, len(tables.table)
    for at in range(contested):
        r, ahead = room.contested[at], room.contested[min(at + 1, contested - 1)]
        base, error = source.radii[r] ** 2, bounds.dots_error[source.bands[r]]
        line, upper, best, second = bounds.lower[room.lines[at]], bounds.upper[r], np.inf, np.inf
        if not len(source.unconverted):
            scale_row(source.raw[r], source.frame_shift, source.frame_factor, room.row[0])
        own = ids[0] = cells[r] if cells[r] >= 0 else _lowest(line)
        line[own], taken, part, marks = MAX_BOUND, 1, -1, 0
        # With many rivals the row's own cell goes first and alone, and may rule them out.
        crowded = _DEAR * _rivals(line, _limit(upper, steps)) > size
        while True:
            limit = _limit(upper, steps)
            while taken < DOTS_AT_ONCE and not crowded and (marks or (part + 1) * N_LANES < size):
                if not marks:
                    part += 1
                    marks = mask_at_most(line, part, limit)
                    continue
                j, marks = part * N_LANES + first_set_bit(marks), marks & (marks - 1)
                ids[taken] = j
                taken += (j != own) & (j < size)
            if not taken:
                break
            for spare in range(taken, DOTS_AT_ONCE):
                ids[spare] = ids[0]
            if len(source.unconverted):
                row_dot_products(source.unconverted, r, ahead, tables.factors, ids, room.products)
            else:
                row_dot_products(room.row, 0, 0, tables.factors, ids, room.products)
            for i in range(taken):
                found = (
                    room.products[i] + tables.table[ids[i], 0]
                ) * bounds.inverse_score_scale + base
                line[ids[i]] = bound_in_steps(lower_distance(found - error, margin), steps)
                second = min(second, max(best, found))
                if found < best:
                    best, cells[r] = found, ids[i]
            upper, taken = min(upper, upper_distance(best + error, margin)), 0
            if crowded and _DEAR * (_rivals(line, _limit(upper, steps)) - 1) > size:
                break
            crowded = False
        if not crowded and lower_distance(second - error, margin) <= upper:
            cells[r] = _nearest(source, tables, line, _limit(upper, steps), r, room.gap)
        bounds.upper[r], line[cells[r]] = upper, MAX_BOUND
        unsure[count] = r
        count += crowded
    return count
