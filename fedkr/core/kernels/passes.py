"""Single passes over rows, in float64. A scaled value is (raw - shift) * gain.

`members` is sets × rows, and indexes the stacked protocentroids.
"""

import numpy as np

from fedkr.core.kernels.jit import kernel
from fedkr.core.model import Array


@kernel()
def convert(raw: Array, shift: Array, gain: Array, out: Array) -> None:
    for r in range(raw.shape[0]):
        row, target = raw[r], out[r]
        for f in range(len(row)):
            target[f] = (row[f] - shift[f]) * gain[f]


@kernel(reorder=True)
def square(vector: Array) -> float:
    total = 0.0
    for f in range(len(vector)):
        total += vector[f] * vector[f]
    return total


@kernel()
def _compose(vectors: Array, members: Array, r: int, skip: int, product: bool, out: Array) -> None:
    for f in range(len(out)):
        out[f] = 1.0 if product else 0.0
    for s in range(members.shape[0]):
        if s != skip:
            part = vectors[members[s, r]]
            for f in range(len(out)):
                out[f] = out[f] * part[f] if product else out[f] + part[f]


@kernel()
def distances(
    raw: Array,
    shift: Array,
    gain: Array,
    vectors: Array,
    members: Array,
    product: bool,
    out: Array,
) -> None:
    """Each row's squared distance to the centroid of its cell."""
    gap = np.empty(raw.shape[1])
    for r in range(raw.shape[0]):
        _compose(vectors, members, r, np.int64(-1), product, gap)
        row = raw[r]
        for f in range(len(gap)):
            gap[f] -= (row[f] - shift[f]) * gain[f]
        out[r] = square(gap)


@kernel()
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
    stop: int,
) -> None:
    """Take rows out of their old sums (if any) and into their new, for a span of features."""
    value, less, times = np.empty(stop - start), shift[start:stop], gain[start:stop]
    for i in range(len(which)):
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


@kernel()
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
) -> None:
    """Proposition 1 for one set, with residuals in the numerator."""
    rest = np.empty(raw.shape[1])
    for r in range(raw.shape[0]):
        weight, own = weights[r], members[which, r]
        if weight == 0:
            continue
        _compose(vectors, members, r, which, np.bool_(weight != 0), rest)
        row, vector, above, below = raw[r], vectors[own], numerators[own], denominators[own]
        for f in range(len(rest)):
            residual = (row[f] - shift[f]) * gain[f] - vector[f] * rest[f]
            above[f] += weight * rest[f] * residual
            below[f] += weight * rest[f] * rest[f]
