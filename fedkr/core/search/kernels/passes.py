"""Single passes over rows, in float64. A scaled value is (raw - shift) * gain.

The arrays that these kernels share:

    raw          rows × features             as read: uint8, float32 or float64
    shift, gain  features
    weights      rows
    vectors      protocentroids × features   every set, stacked
    members      sets × rows                 each row's lines of `vectors`
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.matmul import prefetch

_AHEAD = 8  # rows


@kernel(allocates=False)
def scale_row(row: Array, shift: Array, gain: Array, out: Array) -> None:
    """Scale one raw row into `out` (features)."""
    for f in range(len(row)):
        out[f] = (row[f] - shift[f]) * gain[f]


@kernel(allocates=False)
def scale_rows(raw: Array, shift: Array, gain: Array, out: Array) -> None:
    for r in range(len(raw)):
        scale_row(raw[r], shift, gain, out[r])


@kernel(reorder=True, allocates=False)
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for f in range(len(a)):
        total += a[f] * b[f]
    return total


@kernel(inline=True)
def squared_norm(vector: Array) -> float:
    return dot(vector, vector)


@kernel(allocates=False)
def lengths_and_total(
    raw: Array, shift: Array, gain: Array, weights: Array, gap: Array, lengths: Array, total: Array
) -> None:
    """Fill `lengths` (rows), and add the weighted rows to `total` (features). `gap` is room."""
    for r in range(len(raw)):
        row, weight = raw[r], weights[r]
        for f in range(len(gap)):
            gap[f] = value = (row[f] - shift[f]) * gain[f]
            total[f] += weight * value
        lengths[r] = np.sqrt(squared_norm(gap))


@kernel(allocates=False)
def compose(vectors: Array, members: Array, r: int, skip: int, product: bool, out: Array) -> None:
    """Fill `out` (features) with the centroid of row `r`, without the part of set `skip`."""
    for f in range(len(out)):
        out[f] = 1.0 if product else 0.0
    for s in range(members.shape[0]):
        if s != skip:
            part = vectors[members[s, r]]
            for f in range(len(out)):
                out[f] = out[f] * part[f] if product else out[f] + part[f]


@kernel(allocates=False)
def residuals(
    raw: Array,
    shift: Array,
    gain: Array,
    weights: Array,
    vectors: Array,
    members: Array,
    product: bool,
    sums: Array,
    gap: Array,
    out: Array,
) -> None:
    """Fill `out` (rows) with each row's squared distance to the centroid of its cell.

    sums  protocentroids × features  unless empty, each gains its weighted rows less their centroids
    gap   features                   room to work in
    """
    for r in range(raw.shape[0]):
        row, first, last = raw[r], vectors[members[0, r]], vectors[members[-1, r]]
        if len(members) == 1:
            for f in range(len(gap)):
                gap[f] = (row[f] - shift[f]) * gain[f] - first[f]
        elif len(members) == 2 and not product:
            for f in range(len(gap)):
                gap[f] = (row[f] - shift[f]) * gain[f] - (first[f] + last[f])
        else:
            compose(vectors, members, r, np.int64(-1), product, gap)
            for f in range(len(gap)):
                gap[f] = (row[f] - shift[f]) * gain[f] - gap[f]
        out[r] = squared_norm(gap)
        for s in range(len(members) if len(sums) else 0):
            total, weight = sums[members[s, r]], weights[r]
            for f in range(len(gap)):
                total[f] += weight * gap[f]


@kernel(allocates=False)
def move_rows(
    raw: Array,
    shift: Array,
    gain: Array,
    weights: Array,
    which: Array,
    old: Array,
    new: Array,
    sums: Array,
    start: int,
    value: Array,
) -> None:
    """Take rows out of their old sums (if any) and into their new, for a span of features.

    which     moved              the rows that move
    old, new  sets × moved       their lines of `sums`; -1 in `old` is no line
    sums      lines × features   changed in place, in the span of features from `start` on
    value     span's features    room to work in
    """
    stop = start + len(value)
    less, times = shift[start:stop], gain[start:stop]
    for i in range(len(which)):
        prefetch(raw, which[min(i + _AHEAD, len(which) - 1)])
        row, weight = raw[which[i], start:stop], weights[which[i]]
        for f in range(len(value)):
            value[f] = (row[f] - less[f]) * times[f] * weight
        for s in range(new.shape[0]):
            if old[s, i] == new[s, i]:
                continue
            target = sums[new[s, i], start:stop]
            for f in range(len(value)):
                target[f] += value[f]
            if old[s, i] >= 0:
                target = sums[old[s, i], start:stop]
                for f in range(len(value)):
                    target[f] -= value[f]


@kernel(allocates=False)
def product_terms(
    raw: Array,
    shift: Array,
    gain: Array,
    weights: Array,
    vectors: Array,
    members: Array,
    which: int,
    numerators: Array,
    denominators: Array,
    rest: Array,
) -> None:
    """Proposition 1 for one set, with residuals in the numerator.

    numerators, denominators  protocentroids × features  added to, in the lines of set `which`
    rest                      features                   room to work in
    """
    for r in range(raw.shape[0]):
        weight, own = weights[r], members[which, r]
        if weight == 0:
            continue
        compose(vectors, members, r, which, np.bool_(1), rest)
        row, vector, above, below = raw[r], vectors[own], numerators[own], denominators[own]
        for f in range(len(rest)):
            residual = (row[f] - shift[f]) * gain[f] - vector[f] * rest[f]
            above[f] += weight * rest[f] * residual
            below[f] += weight * rest[f] * rest[f]
