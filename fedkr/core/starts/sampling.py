"""The rows that starts and moves work on, where all the rows would take too long."""

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.sparse_matrix import is_sparse
from fedkr.core.statistics import protocentroid_counts
from fedkr.limits import Sizes

_SAMPLE_VALUES, _MOST_ROWS = 2**22, 2**15


def weighted_sample(
    rows: Rows, sizes: Sizes, rng: np.random.Generator, model: Model | None = None
) -> tuple[Rows, bool]:
    """Weighted rows that stand for all the rows, and whether they are all of them.

    They are sorted and equal ones merged, so that a weight acts exactly like a repeat.
    """
    limit = max(10 * sum(sizes), min(_SAMPLE_VALUES // rows.stored_values_per_row, _MOST_ROWS))
    which = np.flatnonzero(rows.weights)
    if complete := len(which) <= limit:
        weights = rows.weights[which]
    else:
        chances = np.minimum(limit * _importance(rows, model), 1)
        which = np.flatnonzero(rng.random(rows.count) < chances)
        weights = rows.weights[which] / chances[which]
    if is_sparse(raw := rows.raw[which]):
        keys = raw.row_hashes()
    else:
        raw = raw.astype(np.float64, copy=False)  # the order must not depend on the type
        keys = raw.view(np.dtype((np.void, raw.itemsize * rows.features))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return rows.subset(which[first], np.bincount(group, weights)), complete


def _importance(rows: Rows, model: Model | None) -> Array:
    """Shares that favour small far clusters (Bachem, Lucic and Krause 2018).

    Those lie far out; or, given a model, fit badly or have a protocentroid of their own.
    """
    shares = _shares(rows.weights > 0)
    if model is None:
        return _shares(shares + _shares(rows.weights * rows.radii**2))
    codes = rows.assign(model)
    shares += _shares(rows.weights * rows.distances(model, codes))
    counts = protocentroid_counts(model.sizes, codes, rows.weights)
    rarity = sum(
        1 / np.where(counts > 0, counts, 1)[lines] for lines in protocentroid_indices(model, codes)
    )
    return _shares(shares + _shares(rows.weights * rarity))


def _shares(values: Array) -> Array:
    return values / (values.sum() or 1)
