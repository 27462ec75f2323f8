"""Run whole iterations of lloyd.py on small data, where Python would take most of the time.

The kernels share these arrays, of which `lloyd_iterations` changes the first three in place:

    vectors        (n_protocentroids, n_features)  the model, in scaled units
    cells          (n_rows,)                       each row's cell
    stacked_codes  (n_sets, n_rows)                each row's indices into `vectors`
    counts         (n_protocentroids,)             the weight of each protocentroid's rows

devices.py looks for these kernels in the cache by this file's name.
"""

from typing import NamedTuple

import numpy as np

from fedkr.core.model import MIN_DENOMINATOR, MIN_DENOMINATOR_SHARE, Array
from fedkr.core.search.kernels import exact, passes, score_layout
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.records import DistanceBounds, KernelRows, ScoreTables

# With a pivot under this share of its protocentroid's weight, a sum's update counts as singular.
# Larger hands more updates back to lloyd.py.
_MIN_PIVOT_SHARE = 1e-6


class LloydProblem(NamedTuple):
    """A problem holds what stays the same from one iteration to the next.

    The search only takes sums. So a product is searched as one set of all its centroids.
    """

    weights: Array  # (n_rows,)
    origin: Array  # (n_features,): that of the rows' frame
    unit: float  # that of the rows' frame
    band_radii: Array  # (n_bands,): the largest radius in each band of rows
    offsets: Array  # (n_sets + 1,): where each set starts
    is_product: bool
    n_sweeps: int  # over a product's sets, in one update
    searched_offsets: Array  # where each set of the searched sum starts
    heads_and_tails: tuple[Array, Array]  # those of the searched sum, as in `ScoreTables`
    along_rows: bool  # as in `ScoreTables`
    addition_depth: int  # as in `score_layout.rounding_slack`


@kernel()
def lloyd_iterations(
    rows: KernelRows,
    problem: LloydProblem,
    no_bounds: DistanceBounds,
    vectors: Array,
    cells: Array,
    stacked_codes: Array,
    max_iter: int,
    threshold: float,
) -> tuple[int, bool]:
    """Update and assign up to `max_iter` times, and return how often, and whether that converged.

    If `cells` holds -1, the rows are assigned first. `threshold` is the `centroid_shift` at which
    the model counts as converged. The loop also stops where a protocentroid is unused, or where a
    sum's update has more than one solution, and leaves that iteration to lloyd.py.
    """
    searched = _searched_vectors(problem, vectors)
    any_moved = True
    centroid_shift = np.inf
    for n_iter in range(max_iter + 1):
        if n_iter or cells[0] < 0:
            any_moved = _assign(rows, problem, no_bounds, searched, cells) or not n_iter
        _fill_stacked_codes(problem.offsets, cells, stacked_codes)

        # A product's sweeps can still gain when no row moves.
        if not (any_moved or problem.is_product) or (n_iter > 0 and centroid_shift <= threshold):
            return n_iter, True
        counts = _protocentroid_counts(problem.weights, stacked_codes, len(vectors))
        if n_iter == max_iter or not len(counts):
            return n_iter, False

        if problem.is_product:
            _update_product(rows, problem, searched, cells, vectors)
            old_centroids = searched
            searched = _searched_vectors(problem, vectors)
            squared_change = _squared_difference(old_centroids, searched)
            centroid_shift = squared_change * len(vectors) / len(searched)
        else:
            centroid_shift = _update_sum(rows, problem, stacked_codes, counts, vectors)
        if centroid_shift < 0:  # the update was singular
            return n_iter, False
    return max_iter, False


@kernel()
def _searched_vectors(problem: LloydProblem, vectors: Array) -> Array:
    """Return the vectors that are searched: a sum's `vectors`, or a product's centroids."""
    if not problem.is_product:
        return vectors
    cell_codes = _stacked_codes_of_all_cells(problem)
    centroids = np.empty((cell_codes.shape[1], vectors.shape[1]))
    for cell in range(len(centroids)):
        passes.compose(vectors, cell_codes, cell, np.int64(-1), problem.is_product, centroids[cell])
    return centroids


@kernel(inline=True)
def _assign(
    rows: KernelRows,
    problem: LloydProblem,
    no_bounds: DistanceBounds,
    searched: Array,
    cells: Array,
) -> bool:
    """Assign every row, as compiled.py does, and return whether any has changed its cell."""
    n_sets = len(problem.searched_offsets) - 1
    heads, tails = problem.heads_and_tails
    centred = not len(rows.unconverted)
    deviations, single_terms, extent = score_layout.centre_protocentroids(
        searched, problem.searched_offsets, problem.origin, problem.unit, centred, n_sets == 1
    )
    # One set has no pairs. The comparison counts as 0 or 1, to spare a branch.
    n_paired = len(deviations) * (n_sets > 1)
    gram = score_layout.gram_matrix(deviations[:n_paired])
    factors, table = score_layout.factors_and_table(
        deviations, single_terms, gram, heads, tails, extent.score_scale
    )
    slack = score_layout.rounding_slack(
        extent, problem.band_radii, np.float64(0), problem.addition_depth, n_sets
    )
    tables = ScoreTables(searched, factors, heads, tails, table, slack, problem.along_rows)

    all_rows = np.empty(len(cells), np.intp)
    old_cells = np.empty(len(cells), np.int32)
    for row in range(len(cells)):
        old_cells[row] = cells[row]
        all_rows[row] = row
    exact.search(rows, tables, no_bounds, all_rows, cells)

    n_moved = 0
    for row in range(len(cells)):
        n_moved += old_cells[row] != cells[row]  # counts as 0 or 1, to spare a branch
    return n_moved > 0


@kernel(allocates=False)
def _fill_stacked_codes(offsets: Array, cells: Array, stacked_codes: Array) -> None:
    """Take each cell's number apart into its protocentroids, from the last set to the first."""
    for row in range(len(cells)):
        quotient = np.uint32(cells[row])
        for set_index in range(len(stacked_codes) - 1, -1, -1):
            size = np.uint32(offsets[set_index + 1] - offsets[set_index])
            protocentroid = offsets[set_index] + quotient % size
            quotient = np.uint32(quotient // size)
            stacked_codes[set_index, row] = protocentroid


@kernel()
def _stacked_codes_of_all_cells(problem: LloydProblem) -> Array:
    """Return the protocentroids of each of a product's cells, with shape (n_sets, n_cells)."""
    cells = np.empty(problem.searched_offsets[1], np.int32)
    for cell in range(len(cells)):
        cells[cell] = cell
    cell_codes = np.empty((len(problem.offsets) - 1, len(cells)), np.int32)
    _fill_stacked_codes(problem.offsets, cells, cell_codes)
    return cell_codes


@kernel()
def _protocentroid_counts(weights: Array, stacked_codes: Array, n_protocentroids: int) -> Array:
    """Return the weight of each protocentroid's rows, or an empty array if one has none."""
    counts = np.zeros(n_protocentroids)
    for set_index in range(len(stacked_codes)):
        for row in range(len(weights)):
            counts[stacked_codes[set_index, row]] += weights[row]
    for protocentroid in range(n_protocentroids):
        if not counts[protocentroid]:
            return counts[:0]
    return counts


@kernel(inline=True)
def _update_sum(
    rows: KernelRows, problem: LloydProblem, stacked_codes: Array, counts: Array, vectors: Array
) -> float:
    """Update a sum in place, as `update_sum` in update.py does, and return the `centroid_shift`.

    If the update is singular, leave the model alone and return -1.
    """
    step = _residual_sums(rows, problem, vectors, stacked_codes)
    offsets = problem.offsets
    if len(stacked_codes) == 1:
        for protocentroid in range(len(step)):
            _divide(step[protocentroid], counts[protocentroid])
    elif not _solve_for_step(problem, stacked_codes, counts, step):
        return -1.0

    # The centroids' mean squared shift is the variance of the steps within each set, plus the
    # squared shift of the mean centroid.
    variance = 0.0
    centre_step = np.zeros(step.shape[1])
    for set_index in range(len(stacked_codes)):
        mean_step = np.zeros(step.shape[1])
        size = offsets[set_index + 1] - offsets[set_index]
        for protocentroid in range(offsets[set_index], offsets[set_index + 1]):
            _add_multiple(vectors[protocentroid], np.float64(1), step[protocentroid])
            _add_multiple(mean_step, 1 / size, step[protocentroid])
            variance += passes.squared_norm(step[protocentroid]) / size
        _add_multiple(centre_step, np.float64(1), mean_step)
        variance -= passes.squared_norm(mean_step)
    return max(variance + passes.squared_norm(centre_step), 0.0) * len(vectors)


@kernel()
def _solve_for_step(
    problem: LloydProblem, stacked_codes: Array, counts: Array, step: Array
) -> bool:
    """Turn the residual sums in `step` into the least-squares step, by Gaussian elimination.

    Return False if the system is singular. An offset can move between sets without changing a
    centroid, so the heaviest protocentroid of each set after the first is pinned where it is.
    """
    offsets = problem.offsets
    n_protocentroids = len(counts)
    # The weight of the rows that use each two protocentroids. Only the upper half is kept.
    system = np.zeros((n_protocentroids, n_protocentroids))
    is_pinned = np.zeros(n_protocentroids, np.bool_)
    for set_index in range(1, len(stacked_codes)):
        heaviest = offsets[set_index]
        for protocentroid in range(offsets[set_index], offsets[set_index + 1]):
            heaviest = protocentroid if counts[protocentroid] > counts[heaviest] else heaviest
        is_pinned[heaviest] = True
        for earlier_set in range(set_index):
            for row in range(stacked_codes.shape[1]):
                earlier = stacked_codes[earlier_set, row]
                later = stacked_codes[set_index, row]
                system[earlier, later] += problem.weights[row]

    # Eliminate forwards.
    for i in range(n_protocentroids):
        system[i, i] += counts[i]
        if is_pinned[i]:
            continue
        if system[i, i] < _MIN_PIVOT_SHARE * counts[i]:
            return False
        for j in range(i + 1, n_protocentroids):
            factor = -system[i, j] / system[i, i]
            if factor != 0:
                _add_multiple(step[j], factor, step[i])
                for k in range(j, n_protocentroids):
                    system[j, k] += factor * system[i, k]

    # Substitute backwards. Dividing by infinity gives a pinned protocentroid a step of 0.
    for i in range(n_protocentroids - 1, -1, -1):
        for j in range(i + 1, n_protocentroids):
            _add_multiple(step[i], -system[i, j], step[j])
        _divide(step[i], np.inf if is_pinned[i] else system[i, i])
    return True


@kernel(inline=True)
def _update_product(
    rows: KernelRows, problem: LloydProblem, centroids: Array, cells: Array, vectors: Array
) -> None:
    """Update a product in place, set after set, as `update_product` in update.py does.

    The cells' weighted means stand in for the rows. They are in scaled units, which is right only
    because small_data.py passes rows whose `shift` is 0 and whose `inverse_scale` is 1.
    """
    cell_codes = _stacked_codes_of_all_cells(problem)
    n_features = vectors.shape[1]
    cell_means = _residual_sums(rows, problem, centroids, cells.reshape(1, -1))
    cell_weights = np.zeros(len(centroids))
    for row in range(len(cells)):
        cell_weights[cells[row]] += problem.weights[row]
    for cell in range(len(cell_means)):
        _divide(cell_means[cell], cell_weights[cell] or 1.0)
        _add_multiple(cell_means[cell], np.float64(1), centroids[cell])

    partner = np.empty(n_features)
    for turn in range(problem.n_sweeps * len(cell_codes)):
        numerators = np.zeros(vectors.shape)
        denominators = np.zeros(vectors.shape)
        set_index = turn % len(cell_codes)
        passes.product_terms(
            cell_means,
            rows.shift,
            rows.inverse_scale,
            cell_weights,
            vectors,
            cell_codes,
            set_index,
            numerators,
            denominators,
            partner,
        )
        for j in range(n_features):
            largest = 0.0
            for i in range(problem.offsets[set_index], problem.offsets[set_index + 1]):
                largest = max(largest, denominators[i, j])
            for i in range(problem.offsets[set_index], problem.offsets[set_index + 1]):
                if denominators[i, j] > MIN_DENOMINATOR_SHARE * largest + MIN_DENOMINATOR:
                    vectors[i, j] += numerators[i, j] / denominators[i, j]


@kernel()
def _residual_sums(
    rows: KernelRows, problem: LloydProblem, vectors: Array, stacked_codes: Array
) -> Array:
    """Return each protocentroid's weighted sum of its rows less their centroids, for a sum."""
    sums = np.zeros(vectors.shape)
    residual = np.empty(vectors.shape[1])
    is_product = np.bool_(0)
    unused_distances = np.empty(len(rows.raw))
    passes.residuals(
        rows.raw,
        rows.shift,
        rows.inverse_scale,
        problem.weights,
        vectors,
        stacked_codes,
        is_product,
        sums,
        residual,
        unused_distances,
    )
    return sums


@kernel(allocates=False)
def _add_multiple(target: Array, factor: float, values: Array) -> None:
    """Add `factor` times `values` to `target`, in place."""
    for feature in range(len(target)):
        target[feature] += factor * values[feature]


@kernel(allocates=False)
def _divide(values: Array, divisor: float) -> None:
    """Divide `values` in place."""
    for feature in range(len(values)):
        values[feature] /= divisor


@kernel(reorder=True, allocates=False)
def _squared_difference(old: Array, new: Array) -> float:
    """Return the sum of the squared differences between two matrices."""
    total = 0.0
    for i in range(len(old)):
        for j in range(old.shape[1]):
            total += (new[i, j] - old[i, j]) ** 2
    return total
