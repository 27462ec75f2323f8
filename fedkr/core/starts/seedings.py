"""Picking rows to start from, and the paper's starts that are made of such rows."""

import numpy as np

from fedkr.core.lloyd import aim_protocentroid
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import uses_numpy_back_end
from fedkr.core.search.kernels.plus_plus import best_pick, next_picks, pick_from_table
from fedkr.core.search.principal_directions import leading_directions, project_rows
from fedkr.core.search.rows import Rows
from fedkr.core.sparse_matrix import is_sparse
from fedkr.limits import Sizes

_MOST_TABLED = 2048  # rows
_MANY_PICKS, _SHORT = 256, 64


def draw_indices(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in proportion to `weights`, with replacement."""
    edges = weights.cumsum()
    return edges[:-1].searchsorted(rng.random(count) * edges[-1], side="right")


def plus_plus_indices(
    x: Array, weights: Array, count: int, rng: np.random.Generator, farthest: bool = False
) -> Array:
    """The rows that greedy k-means++ picks, or with `farthest` the farthest-point rule.

    scikit-learn has this too, but importing it takes a client longer than its whole round.
    """
    if is_sparse(x):
        csr = x.csr * (1 / (max(-x.min(), x.max()) or 1.0))
        squares, turned = (csr * csr).sum(axis=1), csr.T.tocsr()
    else:
        x = x - x[len(x) // 2]
        x /= np.abs(x).max() or 1.0
        if x.shape[1] >= 128:  # wide rows make this memory-bound
            x = x.astype(np.float32)
        squares = np.einsum("ij,ij->i", x, x)

    def products(which: Array | slice) -> Array:
        return x[which] @ x.T if isinstance(x, np.ndarray) else (csr[which] @ turned).toarray()

    picks, trials = draw_indices(weights, 1, rng), 2 + int(np.log(count))
    chances = np.zeros((count, 1 if farthest else trials))
    if not farthest:
        chances[:-1] = rng.random((count - 1, trials))
    chosen, nearest = np.empty(count, np.intp), np.full(len(x), np.inf, x.dtype)
    best_of, draw_next = best_pick, next_picks
    if uses_numpy_back_end():
        best_of, draw_next = best_pick.py_func, next_picks.py_func
    # Where most rows will be tried, one table of all products is quicker.
    elif len(x) <= min(8 * count, _MOST_TABLED):
        pick_from_table(
            products(slice(None)), squares, weights, picks, nearest, chances, farthest, chosen
        )
        return chosen
    for step in range(count):
        chosen[step] = best_of(products(picks), squares, weights, picks, nearest)
        picks = draw_next(weights, nearest, chances[step], farthest)
    return chosen


def random_rows_start(rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> Model:
    """Algorithm 1: every protocentroid is a row."""
    chances = rows.weights / rows.weights.sum()
    picks = [rng.choice(rows.count, size, size > rows.count, chances) for size in sizes]
    return Model(rows.take(np.concatenate(picks)), sizes, aggregator)


def plus_plus_start(
    rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator, farthest: bool = False
) -> Model:
    """The paper's k-means++: rows that lie far apart each become a centroid.

    The first set takes rows as they are. Each later set has one neutral protocentroid, and
    others that carry a random protocentroid of the first set to one more row.
    """
    count = sum(sizes) - len(sizes) + 1
    targets = rows.take(
        plus_plus_indices(_for_seeding(rows, count), rows.weights, count, rng, farthest)
    )
    vectors = np.full((sum(sizes), rows.features), float(aggregator == "product"))
    vectors[: sizes[0]] = targets[: sizes[0]]
    model, remaining = Model(vectors, sizes, aggregator), iter(targets[sizes[0] :])
    for which in range(1, len(sizes)):
        for line in range(model.offsets[which] + 1, model.offsets[which + 1]):
            cell = np.zeros(len(sizes), np.int32)
            cell[0] = rng.integers(sizes[0])
            model = aim_protocentroid(model, line, which, cell, next(remaining))
    return model


def _for_seeding(rows: Rows, count: int) -> Array:
    """Each pick takes a pass over the rows, so for many picks long rows are shortened first."""
    if is_sparse(raw := rows.raw):
        return raw.with_values(raw.csr.data * rows.inverse_scale[raw.csr.indices])
    if count < _MANY_PICKS or rows.features < 4 * _SHORT or rows.count <= _MOST_TABLED:
        return rows.take(slice(None))
    return project_rows(rows, leading_directions(rows, _SHORT)[0]).astype(np.float64)


def farthest_point_start(
    rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator
) -> Model:
    return plus_plus_start(rows, sizes, aggregator, rng, farthest=True)
