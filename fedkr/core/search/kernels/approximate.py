"""Search models whose cells are too many to list, by choosing from one set at a time.

The kernels share these arrays, in which n is the number of protocentroids:

    offsets     (n_sets + 1,)     where each set starts among the protocentroids
    pair_terms  (n, n)            twice the dot product of each two; 0 within a set
    path        (n_sets,)         the protocentroid that is chosen in each set
    increments  (n,)              what each protocentroid would add to a path's score
    out         (n_rows, n_sets)  filled with each row's index in each set
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import N_LANES, if_less, load, lowest_lane

# Coordinate descent goes over the sets at most so often. Larger lets more rows settle, and is
# slower for those that don't.
_MAX_SWEEPS = 20


@kernel()
def beam_search_sum(
    single_terms: Array, pair_terms: Array, offsets: Array, set_order: Array, width: int, out: Array
) -> None:
    """Search a sum by a beam of `width` paths, and then by coordinate descent from each of them.

    `single_terms` has shape (n_rows, n_protocentroids), with each protocentroid's score by itself.
    A cell scores the sum of those over its protocentroids, and of `pair_terms` over their pairs.
    `set_order`, of shape (n_sets,), is the order in which the sets are chosen from.
    """
    n_sets = len(set_order)
    n_protocentroids = single_terms.shape[1]
    # These three hold two beams, which take turns as the current one and the following one.
    increments = np.empty((2, width, n_protocentroids), np.float32)
    paths = np.zeros((2, width, n_sets), np.int64)
    scores = np.empty((2, width), np.float32)
    # Each path of the following beam extends a parent in the current one by a protocentroid.
    parents = np.empty(width, np.int64)
    extensions = np.empty(width, np.int64)

    for row in range(single_terms.shape[0]):
        current = 0
        n_paths = 1
        scores[0, 0] = 0
        for protocentroid in range(n_protocentroids):
            increments[0, 0, protocentroid] = single_terms[row, protocentroid]

        for set_index in set_order:
            # Keep the best extensions of all paths, by an insertion sort.
            following = 1 - current
            sorted_scores = scores[following]
            n_kept = 0
            for path in range(n_paths):
                for protocentroid in range(offsets[set_index], offsets[set_index + 1]):
                    score = scores[current, path] + increments[current, path, protocentroid]
                    if n_kept == width and score >= sorted_scores[width - 1]:
                        continue
                    n_kept = min(n_kept + 1, width)
                    rank = n_kept - 1
                    while rank > 0 and sorted_scores[rank - 1] > score:
                        sorted_scores[rank] = sorted_scores[rank - 1]
                        parents[rank] = parents[rank - 1]
                        extensions[rank] = extensions[rank - 1]
                        rank -= 1
                    sorted_scores[rank] = score
                    parents[rank] = path
                    extensions[rank] = protocentroid

            # Write those out as the following beam.
            for path in range(n_kept):
                inherited = increments[current, parents[path]]
                added = pair_terms[extensions[path]]
                extended = increments[following, path]
                for protocentroid in range(n_protocentroids):
                    extended[protocentroid] = inherited[protocentroid] + added[protocentroid]
                for j in range(n_sets):
                    paths[following, path, j] = paths[current, parents[path], j]
                paths[following, path, set_index] = extensions[path]
            current = following
            n_paths = n_kept

        best_score = np.inf
        for path in range(n_paths):
            final_score = scores[current, path]
            final_score += _descend(
                increments[current, path], paths[current, path], pair_terms, offsets
            )
            if final_score < best_score:
                best_score = final_score
                for set_index in range(n_sets):
                    out[row, set_index] = paths[current, path, set_index] - offsets[set_index]


@kernel()
def coordinate_descent_product(
    x: Array, vectors: Array, set_means: Array, offsets: Array, out: Array
) -> None:
    """Search a product by coordinate descent, starting from each set in turn.

    `x` has shape (n_rows, n_features), and `vectors` (n_protocentroids, n_features), both in scaled
    units. Until a set has been chosen from, its entry in `set_means`, of shape (n_sets,
    n_features), stands in for its protocentroid.
    """
    n_sets = len(set_means)
    partner = np.empty(x.shape[1])  # the product of the other sets' choices
    code = np.empty(n_sets, np.int64)
    for row in range(len(x)):
        min_distance = np.inf
        for first_set in range(n_sets):
            for set_index in range(n_sets):
                code[set_index] = -1
            n_settled_sets = 0
            distance = np.inf
            for turn in range(first_set, first_set + _MAX_SWEEPS * n_sets):
                set_index = turn % n_sets
                for feature in range(len(partner)):
                    partner[feature] = 1.0
                for other_set in range(n_sets):
                    if other_set != set_index:
                        if code[other_set] < 0:
                            vector = set_means[other_set]
                        else:
                            vector = vectors[offsets[other_set] + code[other_set]]
                        for feature in range(len(partner)):
                            partner[feature] *= vector[feature]

                protocentroids = vectors[offsets[set_index] : offsets[set_index + 1]]
                choice, distance = _nearest_with_partner(x[row], partner, protocentroids)
                n_settled_sets = n_settled_sets + 1 if choice == code[set_index] else 1
                code[set_index] = choice
                if n_settled_sets == n_sets:
                    break

            if distance < min_distance:
                min_distance = distance
                for set_index in range(n_sets):
                    out[row, set_index] = code[set_index]


@kernel(allocates=False)
def _descend(increments: Array, path: Array, pair_terms: Array, offsets: Array) -> float:
    """Change one set's choice at a time while that helps, and return the change in score.

    `increments` and `path` are changed in place.
    """
    score_change = 0.0
    n_settled_sets = 0
    set_index = 0
    for _ in range(_MAX_SWEEPS * len(path)):
        lowest = _min_in_range(increments, offsets[set_index], offsets[set_index + 1])
        n_settled_sets += 1
        if lowest < increments[path[set_index]]:
            choice = offsets[set_index]
            while increments[choice] != lowest:
                choice += 1
            score_change += _change_choice(increments, path, pair_terms, set_index, choice)
            n_settled_sets = 1
        if n_settled_sets == len(path):
            break
        set_index = set_index + 1 if set_index + 1 < len(path) else 0
    return score_change


@kernel(allocates=False)
def _change_choice(
    increments: Array, path: Array, pair_terms: Array, set_index: int, choice: int
) -> float:
    """Make protocentroid `choice` the path's in that set, and return the change in score."""
    score_change = increments[choice] - increments[path[set_index]]
    gained = pair_terms[choice]
    lost = pair_terms[path[set_index]]
    for protocentroid in range(len(increments)):
        increments[protocentroid] += gained[protocentroid] - lost[protocentroid]
    path[set_index] = choice
    return score_change


@kernel(allocates=False)
def _min_in_range(values: Array, start: int, stop: int) -> np.float32:
    """Return the lowest of `values[start:stop]`, reading whole groups of lanes where it can."""
    lowest = values[start]
    n_groups = (stop - start) // N_LANES
    if n_groups:
        in_range = values[start:stop]
        lows = load(in_range, 0)
        for group in range(1, n_groups):
            lows = if_less(lows, load(in_range, group), lows, load(in_range, group))
        lowest = lowest_lane(lows)
    for i in range(start + n_groups * N_LANES, stop):
        lowest = min(lowest, values[i])
    return lowest


@kernel(reorder=True)
def _nearest_with_partner(row: Array, partner: Array, protocentroids: Array) -> tuple[int, float]:
    """Return which protocentroid, times `partner`, is nearest `row`, and the squared distance.

    `protocentroids` has shape (set_size, n_features), and the other two (n_features,).
    """
    nearest = 0
    min_distance = np.inf
    for index in range(len(protocentroids)):
        distance = 0.0
        for feature in range(len(row)):
            residual = row[feature] - partner[feature] * protocentroids[index, feature]
            distance += residual * residual
        if distance < min_distance:
            nearest = index
            min_distance = distance
    return nearest, min_distance
