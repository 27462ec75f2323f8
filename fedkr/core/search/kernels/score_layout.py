"""From a sum model to the factors and the table of its search; see plan.py and records.py."""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.matmul import FACTOR_BLOCK
from fedkr.core.search.kernels.passes import dot, squared_norm
from fedkr.core.search.kernels.records import CentroidExtent

FLOAT32_EPS = float(np.finfo(np.float32).eps)
_LINE = 16  # values in a cache line


@kernel()
def empty_aligned(lines: int, width: int) -> Array:
    """Room for float32 values that starts on a cache line."""
    room = np.empty(lines * width + _LINE, np.float32)
    skip = -np.int64(room.ctypes.data) // 4 % _LINE
    return room[skip : skip + lines * width].reshape(lines, width)


@kernel()
def centre_protocentroids(
    given: Array, offsets: Array, origin: Array, unit: float, centred: bool, about_origin: bool
) -> tuple[Array, Array, CentroidExtent]:
    """Shift the protocentroids so that they add up to the centroids less a centre, in units.

    Returns them, each one's own part of a cell's score, and their extent.
    """
    (count, features), sets = given.shape, len(offsets) - 1
    vectors, means, middle = np.empty(given.shape), np.zeros((sets, features)), np.zeros(features)
    for s in range(int(about_origin), sets):
        mean = means[s]
        for line in range(offsets[s], offsets[s + 1]):
            for f in range(features):
                mean[f] += given[line, f]
        for f in range(features):
            mean[f] /= offsets[s + 1] - offsets[s]
            middle[f] += mean[f]
    for f in range(features):
        if about_origin:
            means[0, f], middle[f] = origin[f] - middle[f], origin[f]
        middle[f] = (middle[f] - origin[f] * centred) / unit
    own, shortest, longest = np.empty(count), np.inf, 0.0
    for s in range(sets):
        for line in range(offsets[s], offsets[s + 1]):
            vector, mean, source = vectors[line], means[s], given[line]
            for f in range(features):
                vector[f] = (source[f] - mean[f]) * (1 / unit)
            length = squared_norm(vector)
            own[line] = length + 2 * dot(vector, middle)
            shortest, longest = min(shortest, length), max(longest, length)
    offset, reach = np.sqrt(squared_norm(middle)), sets * np.sqrt(longest)
    shrink = 1 / max(reach * (reach + 2 * offset + 1), 1e-300)
    return (
        vectors,
        own,
        CentroidExtent(shrink, reach, np.sqrt(shortest) if sets == 1 else np.inf, offset),
    )


@kernel()
def rounding_slack(
    extent: CentroidExtent, radii: Array, beyond: float, chain: int, sets: int
) -> Array:
    """How far float32 can put two scores out, for rows of each of these radii.

    A row, as it is multiplied, is at most `beyond` longer than its radius. A product's terms pass
    through at most `chain` additions. On rows of equal values their errors all go one way, so
    this is the worst case.
    """
    out, growth = np.empty(len(radii)), chain / 2 + sets + 2
    for band in range(len(radii)):
        a_length = 4 * FLOAT32_EPS * (growth * (radii[band] + beyond) + 2 * extent.offset)
        reach = min(extent.max_radius, 2 * (radii[band] + a_length) + extent.min_radius)
        out[band] = extent.score_scale * reach * (a_length + 4 * FLOAT32_EPS * reach) + 1e-30
    return out


@kernel()
def gram_matrix(vectors: Array) -> Array:
    """Of each two vectors. For a few, this is quicker than BLAS."""
    out = np.empty((len(vectors), len(vectors)))
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = dot(vectors[i], vectors[j])
    return out


@kernel(allocates=False)
def _alone(own: Array, products: Array, members: Array, index: int) -> float:
    """What head or tail `index` adds to a score by itself."""
    total = 0.0
    for s in range(len(members)):
        total += own[members[s, index]]
        for t in range(s):
            total += 2 * products[members[s, index], members[t, index]]
    return total


@kernel()
def factors_and_table(
    vectors: Array, own: Array, products: Array, heads: Array, tails: Array, shrink: float
) -> tuple[Array, Array]:
    """The factors and the table. `products` holds each two vectors', if there are several sets."""
    count, features = vectors.shape
    factors = empty_aligned(count + -count % FACTOR_BLOCK, features + -features % _LINE)
    for line in range(len(factors)):
        factor = factors[line]
        for f in range(features if line < count else 0, len(factor)):
            factor[f] = 0
        for f in range(features if line < count else 0):
            factor[f] = -2 * shrink * vectors[line, f]
    table = np.empty((heads.shape[1], tails.shape[1]), np.float32)
    of_tails, with_head = np.empty(tails.shape[1]), np.empty(len(products))
    for j in range(len(of_tails)):
        of_tails[j] = _alone(own, products, tails, j)
    for i in range(len(table)):
        of_head = _alone(own, products, heads, i)
        for line in range(len(with_head)):
            with_head[line] = 0
            for s in range(len(heads)):
                with_head[line] += 2 * products[heads[s, i], line]
        for j in range(len(of_tails)):
            total = of_head + of_tails[j]
            for t in range(len(tails)):
                total += with_head[tails[t, j]]
            table[i, j] = shrink * total
    return factors, table
