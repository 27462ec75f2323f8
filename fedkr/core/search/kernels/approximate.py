"""Searches for models whose cells are too many to list.

offsets  sets + 1                         where each set starts among the protocentroids
pairs    protocentroids × protocentroids  twice their dot products; 0 within a set
out      rows × sets                      filled with each row's index in each set
"""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import N_LANES, if_less, load, lowest_lane

_MOST_SWEEPS = 20


@kernel(allocates=False)
def _least(field: Array, start: int, stop: int) -> np.float32:
    least, lines = field[start], (stop - start) // N_LANES
    if lines:
        own = field[start:stop]
        low = load(own, 0)
        for line in range(1, lines):
            low = if_less(low, load(own, line), low, load(own, line))
        least = lowest_lane(low)
    for h in range(start + lines * N_LANES, stop):
        least = min(least, field[h])
    return least


@kernel(allocates=False)
def _swap(field: Array, chosen: Array, pairs: Array, s: int, new: int) -> float:
    """Choose protocentroid `new` in set `s`, and return the change in score."""
    change, gained, lost = field[new] - field[chosen[s]], pairs[new], pairs[chosen[s]]
    for h in range(len(field)):
        field[h] += gained[h] - lost[h]
    chosen[s] = new
    return change


@kernel(allocates=False)
def _descend(field: Array, chosen: Array, pairs: Array, offsets: Array) -> float:
    """Change one set's choice at a time while that helps. Returns the change in score.

    `field` (protocentroids) and `chosen` (sets) are changed in place.
    """
    change, steady, s = 0.0, 0, 0
    for _ in range(_MOST_SWEEPS * len(chosen)):
        least, steady = _least(field, offsets[s], offsets[s + 1]), steady + 1
        if least < field[chosen[s]]:
            new = offsets[s]
            while field[new] != least:
                new += 1
            change, steady = change + _swap(field, chosen, pairs, s, new), 1
        if steady == len(chosen):
            break
        s = s + 1 if s + 1 < len(chosen) else 0
    return change


@kernel()
def beam_search_sum(
    alone: Array, pairs: Array, offsets: Array, order: Array, width: int, out: Array
) -> None:
    """For the sum: a beam search over the sets, then coordinate descent from every survivor.

    A cell scores the sum of `alone` over its protocentroids and of `pairs` over their pairs.
    A path's field holds what each protocentroid would add to it.

    alone  rows × protocentroids  each one's score by itself
    order  sets                   the order in which they are chosen
    """
    sets, total = len(order), alone.shape[1]
    fields = np.empty((2, width, total), np.float32)
    paths = np.zeros((2, width, sets), np.int64)
    scores = np.empty((2, width), np.float32)
    parents, picks = np.empty(width, np.int64), np.empty(width, np.int64)
    for r in range(alone.shape[0]):
        now, alive = 0, 1
        scores[0, 0] = 0
        for h in range(total):
            fields[0, 0, h] = alone[r, h]
        for s in order:
            ranked, kept = scores[1 - now], 0
            for path in range(alive):
                for h in range(offsets[s], offsets[s + 1]):
                    score = scores[now, path] + fields[now, path, h]
                    if kept == width and score >= ranked[width - 1]:
                        continue
                    kept = min(kept + 1, width)
                    at = kept - 1
                    while at > 0 and ranked[at - 1] > score:
                        ranked[at], parents[at] = ranked[at - 1], parents[at - 1]
                        picks[at] = picks[at - 1]
                        at -= 1
                    ranked[at], parents[at], picks[at] = score, path, h
            for path in range(kept):
                source, added = fields[now, parents[path]], pairs[picks[path]]
                target = fields[1 - now, path]
                for h in range(total):
                    target[h] = source[h] + added[h]
                for t in range(sets):
                    paths[1 - now, path, t] = paths[now, parents[path], t]
                paths[1 - now, path, s] = picks[path]
            now, alive = 1 - now, kept
        lowest = np.inf
        for path in range(alive):
            final = scores[now, path]
            final += _descend(fields[now, path], paths[now, path], pairs, offsets)
            if final < lowest:
                lowest = final
                for s in range(sets):
                    out[r, s] = paths[now, path, s] - offsets[s]


@kernel(reorder=True)
def _nearest_factor(row: Array, rest: Array, vectors: Array) -> tuple[int, float]:
    """Which of `vectors` (size × features) times `rest` (features) is nearest `row`."""
    winner, lowest = 0, np.inf
    for h in range(len(vectors)):
        distance = 0.0
        for f in range(len(row)):
            gap = row[f] - rest[f] * vectors[h, f]
            distance += gap * gap
        if distance < lowest:
            winner, lowest = h, distance
    return winner, lowest


@kernel()
def coordinate_descent_product(
    rows: Array, vectors: Array, means: Array, offsets: Array, out: Array
) -> None:
    """For the product: coordinate descent from each set in turn. An unchosen set is its mean.

    rows     rows × features            scaled
    vectors  protocentroids × features
    means    sets × features
    """
    sets = len(means)
    rest, chosen = np.empty(rows.shape[1]), np.empty(sets, np.int64)
    for r in range(len(rows)):
        lowest = np.inf
        for first in range(sets):
            for s in range(sets):
                chosen[s] = -1
            steady, distance = 0, np.inf
            for step in range(first, first + _MOST_SWEEPS * sets):
                s = step % sets
                for f in range(len(rest)):
                    rest[f] = 1.0
                for t in range(sets):
                    if t != s:
                        part = means[t] if chosen[t] < 0 else vectors[offsets[t] + chosen[t]]
                        for f in range(len(rest)):
                            rest[f] *= part[f]
                pick, distance = _nearest_factor(
                    rows[r], rest, vectors[offsets[s] : offsets[s + 1]]
                )
                steady = steady + 1 if pick == chosen[s] else 1
                chosen[s] = pick
                if steady == sets:
                    break
            if distance < lowest:
                lowest = distance
                for s in range(sets):
                    out[r, s] = chosen[s]
