"""Go over the rows once in float64, for their distances and their sums.

A scaled value is (raw - shift) * inverse_scale. The kernels share these arrays:

    raw            (n_rows, n_features)            as read: uint8, float32 or float64
    shift          (n_features,)
    inverse_scale  (n_features,)
    weights        (n_rows,)
    vectors        (n_protocentroids, n_features)  every set, stacked, in scaled units
    stacked_codes  (n_sets, n_rows)                each row's protocentroids, as indices of those
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.matmul import prefetch

_PREFETCH_ROWS = 8  # how far ahead a row is asked for; it must arrive in time, and stay until used


@kernel(allocates=False)
def scale_row(raw_row: Array, shift: Array, inverse_scale: Array, out: Array) -> None:
    """Scale one raw row into `out`, of shape (n_features,)."""
    for feature in range(len(raw_row)):
        out[feature] = (raw_row[feature] - shift[feature]) * inverse_scale[feature]


@kernel(allocates=False)
def scale_rows(raw: Array, shift: Array, inverse_scale: Array, out: Array) -> None:
    """Scale the raw rows into the first `len(raw)` rows of `out`."""
    for row in range(len(raw)):
        scale_row(raw[row], shift, inverse_scale, out[row])


@kernel(reorder=True, allocates=False)
def dot(left: Array, right: Array) -> float:
    """Return the dot product of two vectors."""
    total = 0.0
    for feature in range(len(left)):
        total += left[feature] * right[feature]
    return total


@kernel(inline=True)
def squared_norm(vector: Array) -> float:
    """Return a vector's squared Euclidean length."""
    return dot(vector, vector)


@kernel(allocates=False)
def lengths_and_total(
    raw: Array,
    shift: Array,
    inverse_scale: Array,
    weights: Array,
    scaled_row: Array,
    lengths: Array,
    total: Array,
) -> None:
    """Write each scaled row's length into `lengths`, and add the weighted rows to `total`.

    `lengths` has shape (n_rows,). `total` and the scratch array `scaled_row` have shape
    (n_features,).
    """
    for row in range(len(raw)):
        raw_row = raw[row]
        weight = weights[row]
        for feature in range(len(scaled_row)):
            value = (raw_row[feature] - shift[feature]) * inverse_scale[feature]
            scaled_row[feature] = value
            total[feature] += weight * value
        lengths[row] = np.sqrt(squared_norm(scaled_row))


@kernel(allocates=False)
def compose(
    vectors: Array, stacked_codes: Array, row: int, skipped_set: int, is_product: bool, out: Array
) -> None:
    """Fill `out`, of shape (n_features,), with a row's centroid less the part of one set.

    A `skipped_set` of -1 gives the whole centroid.
    """
    for feature in range(len(out)):
        out[feature] = 1.0 if is_product else 0.0
    for set_index in range(stacked_codes.shape[0]):
        if set_index != skipped_set:
            protocentroid = vectors[stacked_codes[set_index, row]]
            for j in range(len(out)):
                out[j] = out[j] * protocentroid[j] if is_product else out[j] + protocentroid[j]


@kernel(allocates=False)
def residuals(
    raw: Array,
    shift: Array,
    inverse_scale: Array,
    weights: Array,
    vectors: Array,
    stacked_codes: Array,
    is_product: bool,
    sums: Array,
    residual: Array,
    distances: Array,
) -> None:
    """Fill `distances`, of shape (n_rows,), with each row's squared distance to its centroid.

    Unless `sums` is empty, it has the shape of `vectors`, and each protocentroid's entry gains its
    weighted rows less their centroids. `residual` is a scratch array of shape (n_features,).
    """
    for row in range(raw.shape[0]):
        raw_row = raw[row]
        first = vectors[stacked_codes[0, row]]
        last = vectors[stacked_codes[-1, row]]
        # One set, and a sum of two, need no centroid to be written out first.
        if len(stacked_codes) == 1:
            for j in range(len(residual)):
                residual[j] = (raw_row[j] - shift[j]) * inverse_scale[j] - first[j]
        elif len(stacked_codes) == 2 and not is_product:
            for j in range(len(residual)):
                residual[j] = (raw_row[j] - shift[j]) * inverse_scale[j] - (first[j] + last[j])
        else:
            compose(vectors, stacked_codes, row, np.int64(-1), is_product, residual)
            for j in range(len(residual)):
                residual[j] = (raw_row[j] - shift[j]) * inverse_scale[j] - residual[j]
        distances[row] = squared_norm(residual)

        n_summed_sets = len(stacked_codes) if len(sums) else 0
        for set_index in range(n_summed_sets):
            total = sums[stacked_codes[set_index, row]]
            weight = weights[row]
            for j in range(len(residual)):
                total[j] += weight * residual[j]


@kernel(allocates=False)
def move_rows(
    raw: Array,
    shift: Array,
    inverse_scale: Array,
    weights: Array,
    row_indices: Array,
    old_groups: Array,
    new_groups: Array,
    sums: Array,
    start: int,
    weighted_row: Array,
) -> None:
    """Take some weighted rows out of their old sums and into their new, for a span of features.

    `row_indices` has shape (n_moved,). `old_groups` and `new_groups` have shape (n_sets, n_moved),
    and index `sums`, of shape (n_groups, n_features). An old group of -1 means that the row was in
    no sum. The span begins at feature `start`, and is as long as the scratch array `weighted_row`.
    """
    stop = start + len(weighted_row)
    span_shift = shift[start:stop]
    span_inverse_scale = inverse_scale[start:stop]
    for i in range(len(row_indices)):
        prefetch(raw, row_indices[min(i + _PREFETCH_ROWS, len(row_indices) - 1)])
        raw_row = raw[row_indices[i], start:stop]
        weight = weights[row_indices[i]]
        for j in range(len(weighted_row)):
            weighted_row[j] = (raw_row[j] - span_shift[j]) * span_inverse_scale[j] * weight

        for set_index in range(new_groups.shape[0]):
            if old_groups[set_index, i] == new_groups[set_index, i]:
                continue
            new_sum = sums[new_groups[set_index, i], start:stop]
            for j in range(len(weighted_row)):
                new_sum[j] += weighted_row[j]
            if old_groups[set_index, i] >= 0:
                old_sum = sums[old_groups[set_index, i], start:stop]
                for j in range(len(weighted_row)):
                    old_sum[j] -= weighted_row[j]


@kernel(allocates=False)
def product_terms(
    raw: Array,
    shift: Array,
    inverse_scale: Array,
    weights: Array,
    vectors: Array,
    stacked_codes: Array,
    set_index: int,
    numerators: Array,
    denominators: Array,
    partner: Array,
) -> None:
    """Add up the terms that update one set of a product, by the paper's Proposition 1.

    The numerators are of residuals, so the quotient is the change in a protocentroid. `numerators`
    and `denominators` have the shape of `vectors`, and only that set's entries are added to.
    `partner`, of shape (n_features,), is scratch space for the product of a row's other sets.
    """
    for row in range(raw.shape[0]):
        weight = weights[row]
        protocentroid = stacked_codes[set_index, row]
        if weight == 0:
            continue
        compose(vectors, stacked_codes, row, set_index, np.bool_(1), partner)
        raw_row = raw[row]
        vector = vectors[protocentroid]
        numerator = numerators[protocentroid]
        denominator = denominators[protocentroid]
        for j in range(len(partner)):
            residual = (raw_row[j] - shift[j]) * inverse_scale[j] - vector[j] * partner[j]
            numerator[j] += weight * partner[j] * residual
            denominator[j] += weight * partner[j] * partner[j]
