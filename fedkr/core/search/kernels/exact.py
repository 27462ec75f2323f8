"""Find each row's nearest cell exactly: scan all cells in float32, and measure the near ties.

The search takes a *strip* of N_LANES rows at a time, one to a lane. It scores the protocentroids,
scans the cells for the best two scores, and settles in float64 where those are too close to call.
records.py explains scores, heads, tails and the slack.
"""

from typing import Any, NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.bounds import store_cell_bounds, store_leads
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import N_LANES, add, if_less, load, splat, store
from fedkr.core.search.kernels.matmul import multiply_across_rows, multiply_along_rows, prefetch
from fedkr.core.search.kernels.passes import scale_row, squared_norm
from fedkr.core.search.kernels.records import (
    BEST_HEAD,
    BEST_SCORE,
    BEST_TAIL,
    SECOND_SCORE,
    DistanceBounds,
    KernelRows,
    ScoreTables,
)
from fedkr.core.search.kernels.score_layout import empty_aligned


class StripBuffers(NamedTuple):
    """The search of a strip works in these arrays, which are float32 unless stated."""

    row_indices: Array  # (2 * N_LANES,), integers: the strip's rows, then the next strip's
    lane_indices: Array  # (2 * N_LANES,), integers: 0 to N_LANES - 1 twice, to index `framed_rows`
    framed_rows: Array  # (N_LANES, n_features): the strip's rows in their frame
    columns: Array  # (n_features, N_LANES): the same rows, transposed
    scores: Array  # (n_padded_protocentroids, N_LANES)
    head_scores: Array  # (n_heads, N_LANES): the scores of each head's protocentroids, added up
    tail_scores: Array  # (n_tails, N_LANES)
    best_head_table: Array  # (n_tails, N_LANES): the table's entries for each lane's best head
    ranking: Array  # (4, N_LANES): the best score, the runner-up's, and the best head and tail
    residual: Array  # (n_features,), float64


@kernel()
def search(
    rows: KernelRows, tables: ScoreTables, bounds: DistanceBounds, row_indices: Array, cells: Array
) -> None:
    """Write the nearest cell of each row in `row_indices` into `cells`, and renew its bounds.

    `cells` has shape (n_rows,). Its entries for other rows are left alone.
    """
    n_heads, n_tails = tables.table.shape
    n_features = rows.raw.shape[1]
    strip = StripBuffers(
        row_indices=np.empty(2 * N_LANES, np.intp),
        lane_indices=np.empty(2 * N_LANES, np.intp),
        framed_rows=empty_aligned(N_LANES, n_features),
        columns=empty_aligned(n_features, N_LANES),
        scores=empty_aligned(len(tables.factors), N_LANES),
        head_scores=empty_aligned(n_heads, N_LANES),
        tail_scores=empty_aligned(n_tails, N_LANES),
        best_head_table=empty_aligned(n_tails, N_LANES),
        ranking=empty_aligned(4, N_LANES),
        residual=np.empty(n_features),
    )

    for start in range(0, len(row_indices), N_LANES):
        for lane in range(2 * N_LANES):  # the last row is repeated to fill the last strip
            strip.row_indices[lane] = row_indices[min(start + lane, len(row_indices) - 1)]
            strip.lane_indices[lane] = lane % N_LANES
        n_rows = min(N_LANES, len(row_indices) - start)

        _score_protocentroids(rows, tables, strip)
        _scan_cells(tables, strip)
        _settle_cells(rows, tables, strip, n_rows, cells)

        if len(bounds.leads):
            store_leads(rows, bounds, strip.row_indices, n_rows, strip.ranking, cells)
        elif len(bounds.upper):
            store_cell_bounds(
                rows, tables, bounds, strip.row_indices, n_rows, strip.scores, strip.ranking, cells
            )


@kernel(allocates=False)
def _score_protocentroids(rows: KernelRows, tables: ScoreTables, strip: StripBuffers) -> None:
    """Multiply the strip's rows with the factors, into `strip.scores`."""
    row_indices = strip.row_indices
    framed = strip.framed_rows
    columns = strip.columns
    n_factors = len(tables.vectors)
    if tables.along_rows and len(rows.unconverted):
        multiply_along_rows(rows.unconverted, row_indices, tables.factors, n_factors, strip.scores)
    elif tables.along_rows:
        for lane in range(N_LANES):
            prefetch(rows.raw, row_indices[lane + 1])
            raw_row = rows.raw[row_indices[lane]]
            scale_row(raw_row, rows.frame_shift, rows.frame_factor, framed[lane])
        multiply_along_rows(framed, strip.lane_indices, tables.factors, n_factors, strip.scores)
    else:
        for lane in range(N_LANES):
            if len(rows.unconverted):
                values = rows.unconverted[row_indices[lane]]
                prefetch(rows.unconverted, row_indices[N_LANES + lane])
                for feature in range(len(values)):
                    columns[feature, lane] = values[feature]
            else:
                prefetch(rows.raw, row_indices[N_LANES + lane])
                raw_row = rows.raw[row_indices[lane]]
                scale_row(raw_row, rows.frame_shift, rows.frame_factor, framed[0])
                for feature in range(len(columns)):
                    columns[feature, lane] = framed[0, feature]
        multiply_across_rows(columns, tables.factors, n_factors, strip.scores)


@kernel(allocates=False)
def _scan_cells(tables: ScoreTables, strip: StripBuffers) -> None:
    """Find each lane's best cell and best two scores, from `strip.scores` into `strip.ranking`."""
    table = tables.table
    head_scores = strip.head_scores
    tail_scores = strip.tail_scores
    n_heads, n_tails = table.shape
    ranking = strip.ranking
    best_head_table = strip.best_head_table
    _add_up_scores(strip.scores, tables.heads, head_scores)
    _add_up_scores(strip.scores, tables.tails, tail_scores)

    best = splat(np.inf)
    second = splat(np.inf)
    best_head = splat(0)
    best_tail = splat(0)
    if n_tails == 1:
        for head in range(n_heads):
            score = add(load(head_scores, head), add(load(tail_scores, 0), splat(table[head, 0])))
            best, second, best_head = _rank(score, head, best, second, best_head)
    else:
        # Each head is ranked by its best tail. Two heads share each load of a tail.
        for head in range(0, n_heads, 2):
            next_head = min(head + 1, n_heads - 1)
            lowest = splat(np.inf)
            next_lowest = splat(np.inf)
            for tail in range(n_tails):
                tail_score = load(tail_scores, tail)
                partial = add(tail_score, splat(table[head, tail]))
                next_partial = add(tail_score, splat(table[next_head, tail]))
                lowest = if_less(lowest, partial, lowest, partial)
                next_lowest = if_less(next_lowest, next_partial, next_lowest, next_partial)
            score = add(load(head_scores, head), lowest)
            best, second, best_head = _rank(score, head, best, second, best_head)
            if next_head > head:
                score = add(load(head_scores, next_head), next_lowest)
                best, second, best_head = _rank(score, next_head, best, second, best_head)

        # Only the best head's tails need ranking. Until the end, `ranking[0]` is scratch space: it
        # holds each lane's best head, and then that head's score.
        store(ranking, 0, best_head)
        for lane in range(N_LANES):
            winner = np.uint32(ranking[0, lane])
            ranking[0, lane] = head_scores[winner, lane]
            for tail in range(n_tails):
                best_head_table[tail, lane] = table[winner, tail]
        best = splat(np.inf)
        for tail in range(n_tails):
            score = add(load(ranking, 0), add(load(tail_scores, tail), load(best_head_table, tail)))
            best, second, best_tail = _rank(score, tail, best, second, best_tail)

    store(ranking, BEST_SCORE, best)
    store(ranking, SECOND_SCORE, second)
    store(ranking, BEST_HEAD, best_head)
    store(ranking, BEST_TAIL, best_tail)


@kernel(allocates=False)
def _add_up_scores(scores: Array, combinations: Array, out: Array) -> None:
    """Fill `out` with the score of each head or tail, which is that of its protocentroids."""
    for index in range(combinations.shape[1]):
        total = splat(0)
        for set_index in range(combinations.shape[0]):
            total = add(total, load(scores, combinations[set_index, index]))
        store(out, index, total)


@kernel(inline=True)
def _rank(score: Any, index: int, best: Any, second: Any, best_index: Any) -> tuple[Any, Any, Any]:
    """Fold a score into each lane's two lowest, and return them with the index of the lowest."""
    loser = if_less(score, best, best, score)
    new_second = if_less(loser, second, loser, second)
    new_best = if_less(score, best, score, best)
    new_best_index = if_less(score, best, splat(index), best_index)
    return new_best, new_second, new_best_index


@kernel(allocates=False)
def _settle_cells(
    rows: KernelRows, tables: ScoreTables, strip: StripBuffers, n_rows: int, cells: Array
) -> None:
    """Write the cells of the strip's first `n_rows` rows into `cells`.

    Where several cells score within a row's slack of the best, each is measured in float64. The
    first wins a tie.
    """
    table = tables.table
    ranking = strip.ranking
    residual = strip.residual
    n_tails = table.shape[1]
    for lane in range(n_rows):
        row = strip.row_indices[lane]
        best_head = np.int32(ranking[BEST_HEAD, lane])
        cells[row] = best_head * n_tails + np.int32(ranking[BEST_TAIL, lane])
        max_score = ranking[BEST_SCORE, lane] + tables.slack[rows.bands[row]]
        if ranking[SECOND_SCORE, lane] > max_score:
            continue

        min_distance = np.inf
        for head in range(len(table)):
            for tail in range(n_tails):
                head_score = strip.head_scores[head, lane]
                score = head_score + (strip.tail_scores[tail, lane] + table[head, tail])
                if score > max_score:
                    continue
                scale_row(rows.raw[row], rows.shift, rows.inverse_scale, residual)
                _subtract_combination(tables.vectors, tables.heads, head, residual)
                _subtract_combination(tables.vectors, tables.tails, tail, residual)
                distance = squared_norm(residual)
                if distance < min_distance:
                    min_distance = distance
                    cells[row] = head * n_tails + tail


@kernel(allocates=False)
def _subtract_combination(vectors: Array, combinations: Array, index: int, residual: Array) -> None:
    """Subtract the protocentroids of one head or tail from `residual`, in place."""
    for set_index in range(len(combinations)):
        protocentroid = vectors[combinations[set_index, index]]
        for feature in range(len(residual)):
            residual[feature] -= protocentroid[feature]
