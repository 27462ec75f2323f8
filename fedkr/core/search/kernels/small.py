"""Whole iterations of lloyd.py on small data, where Python would take most of the time.

vectors  protocentroids × features  changed in place, as are the next two
cells    rows                       each row's cell
lines    sets × rows                each row's lines of `vectors`
"""

from typing import NamedTuple

import numpy as np

from fedkr.core.model import MIN_DENOMINATOR, MIN_DENOMINATOR_SHARE, Array
from fedkr.core.search.kernels import exact, passes, score_layout
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.records import DistanceBounds, KernelRows, ScoreTables

_SINGULAR = 1e-6  # the least share of a protocentroid's weight that its pivot may be


class LloydProblem(NamedTuple):
    weights: Array  # rows
    origin: Array  # features; this and the next two are the rows' frame and bands
    unit: float
    band_radii: Array
    offsets: Array  # where each set starts
    is_product: bool
    sweeps: int  # over a product's sets, in one update
    searched_offsets: (
        Array  # the offsets of the sum that is searched: for a product, one set of all cells
    )
    heads_and_tails: tuple[Array, Array]  # that sum's heads and tails, as in Tables
    along: bool
    addition_depth: int  # as in layout.slack


@kernel()
def lloyd_iterations(
    source: KernelRows,
    problem: LloydProblem,
    no_bounds: DistanceBounds,
    vectors: Array,
    cells: Array,
    lines: Array,
    most: int,
    threshold: float,
) -> tuple[int, bool]:
    """Returns the iterations done, and whether the model rests. Cells of -1 are searched first.

    It stops where a protocentroid is unused, or a sum's update has more than one solution.
    """
    searched, moved, shift = _as_searched(problem, vectors), True, np.inf
    for done in range(most + 1):
        if done or cells[0] < 0:
            moved = _search(source, problem, no_bounds, searched, cells) or not done
        _find_lines(problem.offsets, cells, lines)
        # A product's sweeps can still gain when no row moves.
        if not (moved or problem.is_product) or (done > 0 and shift <= threshold):
            return done, True
        counts = _count(problem.weights, lines, len(vectors))
        if done == most or not len(counts):
            return done, False
        if problem.is_product:
            _update_product(source, problem, searched, cells, vectors)
            before, searched = searched, _as_searched(problem, vectors)
            shift = _squared_gap(before, searched) * len(vectors) / len(searched)
        else:
            shift = _update_sum(source, problem, lines, counts, vectors)
        if shift < 0:
            return done, False
    return most, False


@kernel(allocates=False)
def _find_lines(offsets: Array, cells: Array, lines: Array) -> None:
    for r in range(len(cells)):
        rest = np.uint32(cells[r])
        for s in range(len(lines) - 1, -1, -1):
            size = np.uint32(offsets[s + 1] - offsets[s])
            lines[s, r], rest = offsets[s] + rest % size, np.uint32(rest // size)


@kernel()
def _count(weights: Array, lines: Array, count: int) -> Array:
    """The weight of each protocentroid's rows. Empty if one has none."""
    counts = np.zeros(count)
    for s in range(len(lines)):
        for r in range(len(weights)):
            counts[lines[s, r]] += weights[r]
    for line in range(count):
        if not counts[line]:
            return counts[:0]
    return counts


@kernel()
def _every_cell(problem: LloydProblem) -> Array:
    """The lines of each of a product's cells."""
    cells = np.empty(problem.searched_offsets[1], np.int32)
    for cell in range(len(cells)):
        cells[cell] = cell
    lines = np.empty((len(problem.offsets) - 1, len(cells)), np.int32)
    _find_lines(problem.offsets, cells, lines)
    return lines


@kernel()
def _as_searched(problem: LloydProblem, vectors: Array) -> Array:
    """A sum's own vectors, or a product's centroids."""
    if not problem.is_product:
        return vectors
    lines = _every_cell(problem)
    centroids = np.empty((lines.shape[1], vectors.shape[1]))
    for cell in range(len(centroids)):
        passes.compose(vectors, lines, cell, np.int64(-1), problem.is_product, centroids[cell])
    return centroids


@kernel(inline=True)
def _search(
    source: KernelRows,
    problem: LloydProblem,
    no_bounds: DistanceBounds,
    searched: Array,
    cells: Array,
) -> bool:
    """As plan.py and compiled.py do it. Returns whether any row has moved."""
    sets, (heads, tails) = len(problem.searched_offsets) - 1, problem.heads_and_tails
    frame = problem.origin, problem.unit, not len(source.unconverted)
    vectors, own, extent = score_layout.centre_protocentroids(
        searched, problem.searched_offsets, *frame, sets == 1
    )
    products = score_layout.gram_matrix(vectors[: len(vectors) * (sets > 1)])
    factors, table = score_layout.factors_and_table(
        vectors, own, products, heads, tails, extent.score_scale
    )
    slack = score_layout.rounding_slack(
        extent, problem.band_radii, np.float64(0), problem.addition_depth, sets
    )
    tables = ScoreTables(searched, factors, heads, tails, table, slack, problem.along)
    everyone, before = np.empty(len(cells), np.intp), np.empty(len(cells), np.int32)
    for r in range(len(cells)):
        everyone[r], before[r] = r, cells[r]
    exact.search(source, tables, no_bounds, everyone, cells)
    changes = 0
    for r in range(len(cells)):
        changes += before[r] != cells[r]
    return changes > 0


@kernel()
def _residual_sums(
    source: KernelRows, problem: LloydProblem, vectors: Array, lines: Array
) -> Array:
    sums, gap = np.zeros(vectors.shape), np.empty(vectors.shape[1])
    rows = source.raw, source.shift, source.inverse_scale, problem.weights
    passes.residuals(*rows, vectors, lines, np.bool_(0), sums, gap, np.empty(len(source.raw)))
    return sums


@kernel(allocates=False)
def _add(target: Array, factor: float, values: Array) -> None:
    for f in range(len(target)):
        target[f] += factor * values[f]


@kernel(allocates=False)
def _divide(values: Array, divisor: float) -> None:
    for f in range(len(values)):
        values[f] /= divisor


@kernel(reorder=True, allocates=False)
def _squared_gap(old: Array, new: Array) -> float:
    total = 0.0
    for line in range(len(old)):
        for f in range(old.shape[1]):
            total += (new[line, f] - old[line, f]) ** 2
    return total


@kernel(inline=True)
def _update_sum(
    source: KernelRows, problem: LloydProblem, lines: Array, counts: Array, vectors: Array
) -> float:
    """As `update_sum`. Returns the `movement`, or -1 where it has left the model alone."""
    step, offsets = _residual_sums(source, problem, vectors, lines), problem.offsets
    if len(lines) == 1:
        for line in range(len(step)):
            _divide(step[line], counts[line])
    elif not _solve(problem, lines, counts, step):
        return -1.0
    shift, drift = 0.0, np.zeros(step.shape[1])
    for s in range(len(lines)):
        mean, size = np.zeros(step.shape[1]), offsets[s + 1] - offsets[s]
        for line in range(offsets[s], offsets[s + 1]):
            _add(vectors[line], np.float64(1), step[line])
            _add(mean, 1 / size, step[line])
            shift += passes.squared_norm(step[line]) / size
        _add(drift, np.float64(1), mean)
        shift -= passes.squared_norm(mean)
    return max(shift + passes.squared_norm(drift), 0.0) * len(vectors)


@kernel()
def _solve(problem: LloydProblem, lines: Array, counts: Array, step: Array) -> bool:
    """Turn residual sums into the least-squares step, by elimination. False if it is singular.

    An offset can move between sets, so each later set's heaviest protocentroid stays put.
    """
    offsets, count = problem.offsets, len(counts)
    system, pinned = np.zeros((count, count)), np.zeros(count, np.bool_)
    for s in range(1, len(lines)):
        heaviest = offsets[s]
        for line in range(offsets[s], offsets[s + 1]):
            heaviest = line if counts[line] > counts[heaviest] else heaviest
        pinned[heaviest] = True
        for t in range(s):
            for r in range(lines.shape[1]):
                system[lines[t, r], lines[s, r]] += problem.weights[r]
    for i in range(count):  # only the upper half is kept
        system[i, i] += counts[i]
        if pinned[i]:
            continue
        if system[i, i] < _SINGULAR * counts[i]:
            return False
        for j in range(i + 1, count):
            factor = -system[i, j] / system[i, i]
            if factor != 0:
                _add(step[j], factor, step[i])
                for k in range(j, count):
                    system[j, k] += factor * system[i, k]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            _add(step[i], -system[i, j], step[j])
        _divide(step[i], np.inf if pinned[i] else system[i, i])
    return True


@kernel(inline=True)
def _update_product(
    source: KernelRows, problem: LloydProblem, centroids: Array, cells: Array, vectors: Array
) -> None:
    """As `update_product`, set after set, on the cells' means."""
    lines, features = _every_cell(problem), vectors.shape[1]
    means = _residual_sums(source, problem, centroids, cells.reshape(1, -1))
    weights = np.zeros(len(centroids))
    for r in range(len(cells)):
        weights[cells[r]] += problem.weights[r]
    for cell in range(len(means)):
        _divide(means[cell], weights[cell] or 1.0)
        _add(means[cell], np.float64(1), centroids[cell])
    points, room = (means, source.shift, source.inverse_scale, weights), np.empty(features)
    for turn in range(problem.sweeps * len(lines)):
        above, below, s = np.zeros(vectors.shape), np.zeros(vectors.shape), turn % len(lines)
        passes.product_terms(*points, vectors, lines, s, above, below, room)
        for f in range(features):
            largest = 0.0
            for line in range(problem.offsets[s], problem.offsets[s + 1]):
                largest = max(largest, below[line, f])
            for line in range(problem.offsets[s], problem.offsets[s + 1]):
                if below[line, f] > MIN_DENOMINATOR_SHARE * largest + MIN_DENOMINATOR:
                    vectors[line, f] += above[line, f] / below[line, f]
