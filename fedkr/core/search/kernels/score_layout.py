"""Turn a sum model into the factors, the table and the slack with which it is searched.

`plan_scan` in compiled.py calls these kernels in turn, and records.py explains their results.
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.matmul import FACTOR_BLOCK
from fedkr.core.search.kernels.passes import dot, squared_norm
from fedkr.core.search.kernels.records import CentroidExtent

FLOAT32_EPS = float(np.finfo(np.float32).eps)
MIN_ERROR = 1e-30  # is added to a bound on rounding errors, so that the bound is never 0
_MIN_SCORE_RANGE = 1e-300  # keeps the score scale finite where all centroids coincide
_CACHE_LINE_VALUES = 16  # float32 values in a cache line of 64 bytes


@kernel()
def centre_protocentroids(
    protocentroids: Array,
    offsets: Array,
    origin: Array,
    unit: float,
    centred: bool,
    about_origin: bool,
) -> tuple[Array, Array, CentroidExtent]:
    """Shift the protocentroids so that they add up to the centroids less a centre, in units.

    `protocentroids` has shape (n_protocentroids, n_features), in scaled units, and `offsets` says
    where each set starts. The centre is the mean centroid, or with `about_origin` the rows'
    `origin`. `centred` says whether the rows will come with that origin subtracted.

    Return the shifted protocentroids, what each one adds to a cell's score by itself, of shape
    (n_protocentroids,), and their extent.
    """
    n_protocentroids, n_features = protocentroids.shape
    n_sets = len(offsets) - 1
    deviations = np.empty(protocentroids.shape)
    set_shifts = np.zeros((n_sets, n_features))
    centre = np.zeros(n_features)

    # Each set is shifted by its mean. About the origin, the first set takes up the difference.
    first_averaged_set = int(about_origin)
    for set_index in range(first_averaged_set, n_sets):
        set_shift = set_shifts[set_index]
        for protocentroid in range(offsets[set_index], offsets[set_index + 1]):
            for feature in range(n_features):
                set_shift[feature] += protocentroids[protocentroid, feature]
        for feature in range(n_features):
            set_shift[feature] /= offsets[set_index + 1] - offsets[set_index]
            centre[feature] += set_shift[feature]
    for feature in range(n_features):
        if about_origin:
            set_shifts[0, feature] = origin[feature] - centre[feature]
            centre[feature] = origin[feature]
        # The centre goes into the rows' frame. `centred` counts as 0 or 1, to spare a branch.
        centre[feature] = (centre[feature] - origin[feature] * centred) / unit

    single_terms = np.empty(n_protocentroids)
    min_square = np.inf
    max_square = 0.0
    for set_index in range(n_sets):
        for protocentroid in range(offsets[set_index], offsets[set_index + 1]):
            deviation = deviations[protocentroid]
            set_shift = set_shifts[set_index]
            vector = protocentroids[protocentroid]
            for feature in range(n_features):
                deviation[feature] = (vector[feature] - set_shift[feature]) * (1 / unit)
            square = squared_norm(deviation)
            single_terms[protocentroid] = square + 2 * dot(deviation, centre)
            min_square = min(min_square, square)
            max_square = max(max_square, square)

    offset = np.sqrt(squared_norm(centre))
    max_radius = n_sets * np.sqrt(max_square)
    score_scale = 1 / max(max_radius * (max_radius + 2 * offset + 1), _MIN_SCORE_RANGE)
    min_radius = np.sqrt(min_square) if n_sets == 1 else np.inf
    return deviations, single_terms, CentroidExtent(score_scale, max_radius, min_radius, offset)


@kernel()
def gram_matrix(vectors: Array) -> Array:
    """Return the dot product of each two vectors. For a few, this is quicker than BLAS."""
    gram = np.empty((len(vectors), len(vectors)))
    for i in range(len(gram)):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(vectors[i], vectors[j])
    return gram


@kernel()
def factors_and_table(
    deviations: Array,
    single_terms: Array,
    gram: Array,
    heads: Array,
    tails: Array,
    score_scale: float,
) -> tuple[Array, Array]:
    """Return the `factors` and the `table` of `ScoreTables`, both in float32.

    `deviations` and `single_terms` come from `centre_protocentroids`. `gram` has the dot product of
    each two deviations if there are several sets, and is empty otherwise. The factors are padded
    with zeros, to whole blocks of protocentroids and whole cache lines of features.
    """
    n_protocentroids, n_features = deviations.shape
    n_padded_protocentroids = n_protocentroids + -n_protocentroids % FACTOR_BLOCK
    n_padded_features = n_features + -n_features % _CACHE_LINE_VALUES
    factors = empty_aligned(n_padded_protocentroids, n_padded_features)
    for protocentroid in range(len(factors)):
        factor = factors[protocentroid]
        n_filled = n_features if protocentroid < n_protocentroids else 0
        for feature in range(n_filled, len(factor)):
            factor[feature] = 0
        for feature in range(n_filled):
            factor[feature] = -2 * score_scale * deviations[protocentroid, feature]

    table = np.empty((heads.shape[1], tails.shape[1]), np.float32)
    tail_terms = np.empty(tails.shape[1])
    cross_terms = np.empty(len(gram))  # twice each protocentroid's dot product with the head
    for tail in range(len(tail_terms)):
        tail_terms[tail] = _combination_term(single_terms, gram, tails, tail)
    for head in range(len(table)):
        head_term = _combination_term(single_terms, gram, heads, head)
        for protocentroid in range(len(cross_terms)):
            cross_terms[protocentroid] = 0
            for head_set in range(len(heads)):
                cross_terms[protocentroid] += 2 * gram[heads[head_set, head], protocentroid]
        for tail in range(len(tail_terms)):
            total = head_term + tail_terms[tail]
            for tail_set in range(len(tails)):
                total += cross_terms[tails[tail_set, tail]]
            table[head, tail] = score_scale * total
    return factors, table


@kernel()
def rounding_slack(
    extent: CentroidExtent, band_radii: Array, row_offset: float, addition_depth: int, n_sets: int
) -> Array:
    """Return how far float32 can put two scores out, for rows of each of the `band_radii`.

    A row, as it is multiplied, is at most `row_offset` longer than its radius. A dot product's
    terms pass through at most `addition_depth` additions. On rows of equal values their errors all
    go one way, so this is the worst case.
    """
    slack = np.empty(len(band_radii))
    growth = addition_depth / 2 + n_sets + 2
    for band in range(len(band_radii)):
        row_length = band_radii[band] + row_offset
        error_per_length = 4 * FLOAT32_EPS * (growth * row_length + 2 * extent.offset)
        # No cell that could be the nearest lies farther out than this.
        reach = 2 * (band_radii[band] + error_per_length) + extent.min_radius
        reach = min(extent.max_radius, reach)
        error = extent.score_scale * reach * (error_per_length + 4 * FLOAT32_EPS * reach)
        slack[band] = error + MIN_ERROR
    return slack


@kernel()
def empty_aligned(height: int, width: int) -> Array:
    """Return an empty float32 matrix that starts on a cache line."""
    buffer = np.empty(height * width + _CACHE_LINE_VALUES, np.float32)
    start = -np.int64(buffer.ctypes.data) // 4 % _CACHE_LINE_VALUES  # a value has 4 bytes
    return buffer[start : start + height * width].reshape(height, width)


@kernel(allocates=False)
def _combination_term(single_terms: Array, gram: Array, combinations: Array, index: int) -> float:
    """Return what one head or tail adds to a score by itself.

    `combinations` is the heads or the tails, and `index` picks one of them.
    """
    total = 0.0
    for i in range(len(combinations)):
        total += single_terms[combinations[i, index]]
        for j in range(i):
            total += 2 * gram[combinations[i, index], combinations[j, index]]
    return total
