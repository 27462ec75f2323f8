"""Pick rows to start from, and make the paper's starts of such rows."""

from collections.abc import Callable

import numpy as np

from fedkr.core.lloyd import aim_protocentroid
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import uses_numpy_back_end
from fedkr.core.search.kernels.plus_plus import best_pick, next_picks, pick_from_table
from fedkr.core.search.principal_directions import leading_directions, project_rows
from fedkr.core.search.rows import Rows
from fedkr.core.sparse_matrix import is_sparse
from fedkr.limits import Sizes

# Where most rows will be tried, one table of all their products is quicker. It is made for at most
# this many rows a pick, and this many in all, since it grows with their square.
_MAX_TABLED_ROWS_PER_PICK = 8
_MAX_TABLED_ROWS = 2048
# From this many features on, seeding is bound by memory, so it works in float32.
_MIN_FLOAT32_FEATURES = 128
# For this many picks or more, rows of this many features or more are first projected onto so many
# directions. More directions keep the distances better, and are slower.
_MIN_PROJECTED_PICKS = 256
_MIN_PROJECTED_FEATURES = 256
_N_PROJECTED_DIRECTIONS = 64


def random_rows_start(rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> Model:
    """Start as the paper's Algorithm 1 does, with a random row for every protocentroid."""
    chances = rows.weights / rows.weights.sum()
    picks = [rng.choice(rows.count, size, replace=size > rows.count, p=chances) for size in sizes]
    return Model(rows.take(np.concatenate(picks)), sizes, aggregator)


def plus_plus_start(
    rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator, farthest: bool = False
) -> Model:
    """Start by the paper's k-means++, in which rows that lie far apart each become a centroid.

    The first set takes rows as they are. Each later set has one neutral protocentroid, and
    others that carry a random protocentroid of the first set to one more row.
    """
    n_picks = sum(sizes) - len(sizes) + 1
    picks = plus_plus_indices(_for_seeding(rows, n_picks), rows.weights, n_picks, rng, farthest)
    targets = rows.take(picks)

    neutral = 1.0 if aggregator == "product" else 0.0
    vectors = np.full((sum(sizes), rows.features), neutral)
    vectors[: sizes[0]] = targets[: sizes[0]]
    model = Model(vectors, sizes, aggregator)

    later_targets = iter(targets[sizes[0] :])
    for set_index in range(1, len(sizes)):
        for protocentroid in range(model.offsets[set_index] + 1, model.offsets[set_index + 1]):
            cell = np.zeros(len(sizes), np.int32)
            cell[0] = rng.integers(sizes[0])
            model = aim_protocentroid(model, protocentroid, set_index, cell, next(later_targets))
    return model


def farthest_point_start(
    rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator
) -> Model:
    """Start as `plus_plus_start` does, but pick each next row as the farthest from those so far."""
    return plus_plus_start(rows, sizes, aggregator, rng, farthest=True)


def draw_indices(weights: Array, n_draws: int, rng: np.random.Generator) -> Array:
    """Draw indices with chances in proportion to `weights`, with replacement."""
    edges = weights.cumsum()
    return edges[:-1].searchsorted(rng.random(n_draws) * edges[-1], side="right")


def plus_plus_indices(
    x: Array, weights: Array, n_picks: int, rng: np.random.Generator, farthest: bool = False
) -> Array:
    """Return the indices of the rows that greedy k-means++ picks, or the farthest-point rule.

    `x` has shape (n_rows, n_features), and may be sparse. Each pick is the best of a few
    candidates. scikit-learn has this too, but importing it takes a site longer than its whole
    round.
    """
    squares, products = _squares_and_products(x)
    n_rows = len(x)
    del x  # it may be a large copy, and `products` has its own

    candidates = draw_indices(weights, 1, rng)
    # These random numbers draw the candidates that follow each pick. The last needs none.
    n_candidates = 1 if farthest else 2 + int(np.log(n_picks))
    uniforms = np.zeros((n_picks, n_candidates))
    if not farthest:
        uniforms[:-1] = rng.random((n_picks - 1, n_candidates))

    picks = np.empty(n_picks, np.intp)
    # This is each row's squared distance from the nearest pick so far.
    nearest = np.full(n_rows, np.inf, squares.dtype)

    in_numpy = uses_numpy_back_end()
    if not in_numpy and n_rows <= min(_MAX_TABLED_ROWS_PER_PICK * n_picks, _MAX_TABLED_ROWS):
        table = products(slice(None))
        pick_from_table(table, squares, weights, candidates, nearest, uniforms, farthest, picks)
        return picks

    pick_best = best_pick.py_func if in_numpy else best_pick
    draw_candidates = next_picks.py_func if in_numpy else next_picks
    for step in range(n_picks):
        picks[step] = pick_best(products(candidates), squares, weights, candidates, nearest)
        candidates = draw_candidates(weights, nearest, uniforms[step], farthest)
    return picks


def _squares_and_products(x: Array) -> tuple[Array, Callable[[Array | slice], Array]]:
    """Return the rows' squared lengths, and a function for some rows' products with all rows.

    The rows are first scaled to at most 1, and dense ones are centred on one of them. That keeps
    the ratios of their distances, and the squares in range.
    """
    if is_sparse(x):
        largest = max(-x.min(), x.max()) or 1.0
        csr = x.csr * (1 / largest)
        transposed = csr.T.tocsr()
        squares = (csr * csr).sum(axis=1)
        return squares, lambda indices: (csr[indices] @ transposed).toarray()

    dense = x - x[len(x) // 2]
    dense /= np.abs(dense).max() or 1.0
    if dense.shape[1] >= _MIN_FLOAT32_FEATURES:
        dense = dense.astype(np.float32)
    squares = np.einsum("ij,ij->i", dense, dense)
    return squares, lambda indices: dense[indices] @ dense.T


def _for_seeding(rows: Rows, n_picks: int) -> Array:
    """Return the scaled rows as a matrix for `plus_plus_indices`.

    Each pick takes a pass over the rows, so for many picks long rows are shortened first.
    """
    raw = rows.raw
    if is_sparse(raw):
        return raw.with_values(raw.csr.data * rows.inverse_scale[raw.csr.indices])

    is_worth_projecting = (
        n_picks >= _MIN_PROJECTED_PICKS
        and rows.features >= _MIN_PROJECTED_FEATURES
        and rows.count > _MAX_TABLED_ROWS
    )
    if not is_worth_projecting:
        return rows.take(slice(None))
    directions, _ = leading_directions(rows, _N_PROJECTED_DIRECTIONS)
    return project_rows(rows, directions).astype(np.float64)
