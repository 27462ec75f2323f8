"""Go over sparse rows in float64, touching only the values that are stored.

The kernels take `rows` as (values, columns, row_starts), which are the `data`, `indices` and
`indptr` of scipy's CSR form.
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel

Csr = tuple[Array, Array, Array]

# Where a subtraction leaves no more than this share of a squared length, that is rounding.
_ROUNDING_SHARE = 1e-13


@kernel()
def nearest(
    rows: Csr, factors: Array, heads: Array, tails: Array, table: Array, first_row: int, out: Array
) -> None:
    """Fill `out` with the nearest cells of the rows from `first_row` on. The first wins a tie.

    `factors` has shape (n_features, n_protocentroids), and a row times it gives each
    protocentroid's score. `table` has shape (n_heads, n_tails), with each centroid's squared
    length. blocks.py explains `heads` and `tails`.
    """
    values, columns, row_starts = rows
    squared_norms = table.reshape(-1)
    scores = np.empty(factors.shape[1])
    tail_scores = np.empty(tails.shape[1])
    for i in range(len(out)):
        for protocentroid in range(len(scores)):
            scores[protocentroid] = 0
        for position in range(row_starts[first_row + i], row_starts[first_row + i + 1]):
            value = values[position]
            factor = factors[columns[position]]
            for protocentroid in range(len(scores)):
                scores[protocentroid] += value * factor[protocentroid]

        if len(heads) == 1 and not len(tails):
            out[i] = _best_of_one_set(scores, squared_norms)
            continue

        for tail in range(len(tail_scores)):
            tail_scores[tail] = 0
            for set_index in range(len(tails)):
                tail_scores[tail] += scores[tails[set_index, tail]]
        best_score = np.inf
        best_cell = 0
        for head in range(len(table)):
            head_score = 0.0
            for set_index in range(len(heads)):
                head_score += scores[heads[set_index, head]]
            for tail in range(len(tail_scores)):
                score = head_score + tail_scores[tail] + table[head, tail]
                if score < best_score:
                    best_score = score
                    best_cell = head * len(tail_scores) + tail
        out[i] = best_cell


@kernel(allocates=False)
def distances(rows: Csr, vectors: Array, stacked_codes: Array, out: Array) -> None:
    """Compute each row's squared distance to its centroid in a sum model, into `out`.

    `out` has shape (n_rows,), and must come with the squared length of each row's centroid.
    `stacked_codes` has shape (n_sets, n_rows), with each row's indices into `vectors`.
    """
    values, columns, row_starts = rows
    for row in range(len(out)):
        # The distance has a part from the row's zeros, and a part from its stored values.
        zeros_part = out[row]
        stored_part = 0.0
        for position in range(row_starts[row], row_starts[row + 1]):
            centroid_value = 0.0
            for set_index in range(len(stacked_codes)):
                centroid_value += vectors[stacked_codes[set_index, row], columns[position]]
            zeros_part -= centroid_value**2
            stored_part += (values[position] - centroid_value) ** 2
        out[row] = stored_part + (zeros_part if zeros_part > _ROUNDING_SHARE * out[row] else 0)


@kernel(allocates=False)
def move_rows(
    rows: Csr, weights: Array, row_indices: Array, old_groups: Array, new_groups: Array, sums: Array
) -> None:
    """Take some weighted rows out of their old sums and into their new.

    The arrays are those of `move_rows` in passes.py, which does this for dense rows.
    """
    values, columns, row_starts = rows
    for i in range(len(row_indices)):
        for set_index in range(len(new_groups)):
            start = row_starts[row_indices[i]]
            stop = row_starts[row_indices[i] + 1]
            has_moved = old_groups[set_index, i] != new_groups[set_index, i]
            # To spare a branch, `has_moved` counts as 0 or 1, and 0 leaves the range empty.
            for position in range(start, stop * has_moved):
                value = values[position] * weights[row_indices[i]]
                sums[new_groups[set_index, i], columns[position]] += value
                if old_groups[set_index, i] >= 0:
                    sums[old_groups[set_index, i], columns[position]] -= value


@kernel(allocates=False)
def _best_of_one_set(scores: Array, squared_norms: Array) -> int:
    """Return the first cell with the lowest sum of its score and its squared length."""
    best_score = np.inf
    best_cell = 0
    for cell in range(len(scores)):
        if scores[cell] + squared_norms[cell] < best_score:
            best_score = scores[cell] + squared_norms[cell]
            best_cell = cell
    return best_cell
