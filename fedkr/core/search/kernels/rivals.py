"""Search one set with a lower bound for each row and cell (Elkan 2003).

A *rival* of a row is a cell whose bound does not rule it out. A row that has any is *contested*,
and its few rivals are measured here. A row that has many is *crowded*, and its sketch first raises
its bounds; see sketch.py. If too many rivals remain, the row is *unsure*, and left to exact.py.

The kernels share these arrays:

    drift         (n_padded_cells,)  how far each centroid has moved since the last search, in steps
    cells         (n_rows,)          each row's cell, which is updated
    lower_bounds  (n_padded_cells,)  one row's entry in `DistanceBounds.lower`, in steps
    unsure                           filled from its beginning with the rows that need a full search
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

# Rows that are worked on at a time. Their sketches serve as factors, so they come in whole blocks.
BATCH_ROWS = 16 * FACTOR_BLOCK
# Scoring one rival on its own counts as this many dot products of a full search, which also renews
# every bound. Larger leaves more rows to the full search.
_RIVAL_COST = 6
_LIMIT_ROUND_UP = 1 + 2**-20  # so that rounding rules out no rival


class RivalBuffers(NamedTuple):
    """The search of a batch works in these arrays."""

    contested: Array  # (BATCH_ROWS,): the rows that have rivals
    bound_indices: Array  # (BATCH_ROWS,): each contested row's index into the lower bounds
    crowded: Array  # (BATCH_ROWS,): each crowded row's position among the contested ones
    sketches: Array  # (BATCH_ROWS, sketch_length): those of the crowded rows
    scores: Array  # (BATCH_ROWS, N_LANES): those sketches times a group of the cells' sketches
    framed_row: Array  # (1, n_features): one row in its frame
    queue: Array  # (DOTS_AT_ONCE,): the cells that are scored next
    products: Array  # (DOTS_AT_ONCE,): their factors times the row
    residual: Array  # (n_features,), float64


@kernel()
def sift_by_cell(
    rows: KernelRows,
    tables: ScoreTables,
    bounds: DistanceBounds,
    sketch: Sketch,
    drift: Array,
    cells: Array,
    row_indices: Array,
    unsure: Array,
) -> int:
    """Settle the cells of the rows in `row_indices`, and return how many rows are left unsure.

    With an empty `drift` the bounds are made afresh from the sketch, and a cell of -1 means that a
    row has none yet. `bounds.lower` may then be scratch space for just BATCH_ROWS rows.
    """
    buffers = RivalBuffers(
        contested=np.empty(BATCH_ROWS, np.intp),
        bound_indices=np.empty(BATCH_ROWS, np.intp),
        crowded=np.empty(BATCH_ROWS, np.intp),
        sketches=np.zeros((BATCH_ROWS, sketch.rows.shape[1]), np.float32),
        scores=empty_aligned(BATCH_ROWS, N_LANES),
        framed_row=np.empty((1, rows.raw.shape[1]), np.float32),
        queue=np.empty(DOTS_AT_ONCE, np.intp),
        products=np.empty(DOTS_AT_ONCE, np.float32),
        residual=np.empty(rows.raw.shape[1]),
    )
    n_unsure = 0
    for start in range(0, len(row_indices), BATCH_ROWS):
        batch = row_indices[start : start + BATCH_ROWS]
        n_contested, n_crowded = _find_contested(bounds, sketch, drift, cells, batch, buffers)
        if n_crowded:
            _raise_bounds(bounds, sketch, not len(drift), buffers, n_crowded)
        n_unsure = _score_rivals(
            rows, tables, bounds, buffers, n_contested, cells, unsure, n_unsure
        )
    return n_unsure


@kernel(allocates=False)
def _find_contested(
    bounds: DistanceBounds,
    sketch: Sketch,
    drift: Array,
    cells: Array,
    batch: Array,
    buffers: RivalBuffers,
) -> tuple[int, int]:
    """Widen a batch's bounds by the drift, and list its contested and its crowded rows.

    Return how many there are of each. With an empty `drift`, every cell is a rival.
    """
    n_contested = 0
    n_crowded = 0
    for position in range(len(batch)):
        row = batch[position]
        n_rivals = bounds.lower.shape[1]
        if len(drift):
            lower_bounds = bounds.lower[row]
            cell_drift = drift[cells[row]]
            for group in range(len(drift) // N_LANES):
                lower_by(lower_bounds, group, drift)
            if cell_drift < MAX_BOUND:
                upper = (bounds.upper[row] + cell_drift / bounds.steps_per_unit) * ROUND_UP
            else:
                upper = np.inf
            bounds.upper[row] = upper
            lower_bounds[cells[row]] = MAX_BOUND  # a row's own cell is no rival
            n_rivals = _count_rivals(lower_bounds, _rival_limit(upper, bounds.steps_per_unit))
        else:
            bounds.upper[row] = np.inf

        # To spare branches, every row is written, and the comparisons count as 0 or 1.
        buffers.contested[n_contested] = row
        buffers.crowded[n_crowded] = n_contested
        buffers.bound_indices[n_contested] = row if len(bounds.lower) == len(cells) else position
        n_contested += n_rivals > 0
        n_crowded += n_rivals > sketch.min_rivals
    return n_contested, n_crowded


@kernel(allocates=False)
def _raise_bounds(
    bounds: DistanceBounds, sketch: Sketch, replace: bool, buffers: RivalBuffers, n_crowded: int
) -> None:
    """Raise the crowded rows' lower bounds to the distances between the sketches.

    With `replace` the old bounds are ignored.
    """
    for i in range(n_crowded):
        source = sketch.rows[buffers.contested[buffers.crowded[i]]]
        target = buffers.sketches[i]
        for j in range(len(target)):
            target[j] = source[j]

    # In this product the cells take the lanes, and the rows' sketches serve as the factors.
    for group in range(len(sketch.cells)):
        multiply_across_rows(sketch.cells[group], buffers.sketches, n_crowded, buffers.scores)
        cell_squares = load(sketch.cell_squares, group)
        for i in range(n_crowded):
            position = buffers.crowded[i]
            row_square = splat(sketch.row_squares[buffers.contested[position]])
            squares = add(add(load(buffers.scores, i), cell_squares), row_square)
            raise_to_roots(bounds.lower[buffers.bound_indices[position]], group, squares, replace)


@kernel(allocates=False)
def _score_rivals(
    rows: KernelRows,
    tables: ScoreTables,
    bounds: DistanceBounds,
    buffers: RivalBuffers,
    n_contested: int,
    cells: Array,
    unsure: Array,
    n_unsure: int,
) -> int:
    """Score each contested row's cell and rivals in float32, and give the row the nearest.

    A row with too many rivals is put after the first `n_unsure` in `unsure` instead. Return how
    many are unsure then.
    """
    margin = bounds.margin
    steps_per_unit = bounds.steps_per_unit
    queue = buffers.queue
    n_cells = len(tables.table)
    for position in range(n_contested):
        row = buffers.contested[position]
        next_row = buffers.contested[min(position + 1, n_contested - 1)]
        squared_radius = rows.radii[row] ** 2
        error = bounds.dots_error[rows.bands[row]]
        lower_bounds = bounds.lower[buffers.bound_indices[position]]
        upper = bounds.upper[row]
        best = np.inf
        second = np.inf
        if not len(rows.unconverted):
            scale_row(rows.raw[row], rows.frame_shift, rows.frame_factor, buffers.framed_row[0])

        # The row's own cell is scored first, or else the cell with the lowest bound.
        first_cell = cells[row] if cells[row] >= 0 else _argmin(lower_bounds)
        queue[0] = first_cell
        lower_bounds[first_cell] = MAX_BOUND
        n_queued = 1
        group = -1  # the group of cells that is being read
        rival_mask = 0  # its rivals that are not yet queued
        # With many rivals that cell goes alone, and may rule them out.
        n_rivals = _count_rivals(lower_bounds, _rival_limit(upper, steps_per_unit))
        has_too_many = _RIVAL_COST * n_rivals > n_cells

        while True:
            # Fill the queue with the next rivals.
            limit = _rival_limit(upper, steps_per_unit)
            while (
                n_queued < DOTS_AT_ONCE
                and not has_too_many
                and (rival_mask or (group + 1) * N_LANES < n_cells)
            ):
                if not rival_mask:
                    group += 1
                    rival_mask = mask_at_most(lower_bounds, group, limit)
                    continue
                cell = group * N_LANES + first_set_bit(rival_mask)
                rival_mask = rival_mask & (rival_mask - 1)  # clears that bit
                # To spare a branch, every cell is written, and the test counts as 0 or 1.
                queue[n_queued] = cell
                n_queued += (cell != first_cell) & (cell < n_cells)
            if not n_queued:
                break
            for spare in range(n_queued, DOTS_AT_ONCE):
                queue[spare] = queue[0]

            # Score the queue, which renews those cells' bounds and may lower the row's own.
            products = buffers.products
            if len(rows.unconverted):
                row_dot_products(rows.unconverted, row, next_row, tables.factors, queue, products)
            else:
                row_dot_products(buffers.framed_row, 0, 0, tables.factors, queue, products)
            for i in range(n_queued):
                score = products[i] + tables.table[queue[i], 0]
                square = score * bounds.inverse_score_scale + squared_radius
                lower = lower_distance(square - error, margin)
                lower_bounds[queue[i]] = bound_in_steps(lower, steps_per_unit)
                second = min(second, max(best, square))
                if square < best:
                    best = square
                    cells[row] = queue[i]
            upper = min(upper, upper_distance(best + error, margin))
            n_queued = 0

            if has_too_many:
                # The cell that was just scored is within the limit, but is no rival.
                n_rivals = _count_rivals(lower_bounds, _rival_limit(upper, steps_per_unit)) - 1
                if _RIVAL_COST * n_rivals > n_cells:
                    break
            has_too_many = False

        if not has_too_many and lower_distance(second - error, margin) <= upper:  # a near tie
            limit = _rival_limit(upper, steps_per_unit)
            cells[row] = _measure_nearest(rows, tables, lower_bounds, limit, row, buffers.residual)
        bounds.upper[row] = upper
        lower_bounds[cells[row]] = MAX_BOUND
        # To spare a branch, every row is written, and the flag counts as 0 or 1.
        unsure[n_unsure] = row
        n_unsure += has_too_many
    return n_unsure


@kernel(allocates=False)
def _measure_nearest(
    rows: KernelRows,
    tables: ScoreTables,
    lower_bounds: Array,
    limit: int,
    row: int,
    residual: Array,
) -> int:
    """Return the nearest of the cells whose bounds are within `limit`, measured in float64.

    The first wins a tie. `residual` is a scratch array of shape (n_features,).
    """
    nearest_cell = 0
    min_distance = np.inf
    for group in range(len(lower_bounds) // N_LANES):
        rival_mask = mask_at_most(lower_bounds, group, limit)
        while rival_mask:
            cell = group * N_LANES + first_set_bit(rival_mask)
            rival_mask = rival_mask & (rival_mask - 1)  # clears that bit
            if cell < len(tables.vectors):  # the rest are padding
                scale_row(rows.raw[row], rows.shift, rows.inverse_scale, residual)
                centroid = tables.vectors[cell]
                for feature in range(len(residual)):
                    residual[feature] -= centroid[feature]
                distance = squared_norm(residual)
                if distance < min_distance:
                    nearest_cell = cell
                    min_distance = distance
    return nearest_cell


@kernel(inline=True)
def _rival_limit(upper: float, steps_per_unit: float) -> int:
    """Return the highest lower bound, in steps, that a rival can have, given a row's `upper`."""
    limit: float = upper * steps_per_unit * _LIMIT_ROUND_UP
    return int(min(limit, MAX_BOUND))


@kernel(allocates=False)
def _count_rivals(lower_bounds: Array, limit: int) -> int:
    """Count the cells whose bounds are at most `limit`."""
    n_rivals = 0
    for group in range(len(lower_bounds) // N_LANES):
        n_rivals += count_set_bits(mask_at_most(lower_bounds, group, limit))
    return n_rivals


@kernel(allocates=False)
def _argmin(lower_bounds: Array) -> int:
    """Return the first cell that has the lowest bound."""
    lowest = lower_bounds[0]
    for cell in range(len(lower_bounds)):
        lowest = min(lowest, lower_bounds[cell])
    cell = 0
    while lower_bounds[cell] != lowest:
        cell += 1
    return cell
