"""Choose the rows that starts and moves work on, where all the rows would take too long."""

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.sparse_matrix import is_sparse
from fedkr.core.statistics import protocentroid_counts
from fedkr.limits import Sizes

# A sample has at most about this many stored values, and this many rows. A larger one stands for
# the rows better, and is slower.
_MAX_SAMPLE_VALUES = 2**22
_MAX_SAMPLE_ROWS = 2**15
# Even past those limits, it has about this many rows for each protocentroid.
_MIN_ROWS_PER_PROTOCENTROID = 10


def weighted_sample(
    rows: Rows, sizes: Sizes, rng: np.random.Generator, model: Model | None = None
) -> tuple[Rows, bool]:
    """Return weighted rows that stand for all the rows, and whether they are all of them.

    They are sorted and equal ones are merged, so that a weight acts exactly like a repeat. Given a
    `model`, the sample favours the rows that it fits badly.
    """
    n_affordable = min(_MAX_SAMPLE_VALUES // rows.stored_values_per_row, _MAX_SAMPLE_ROWS)
    sample_size = max(_MIN_ROWS_PER_PROTOCENTROID * sum(sizes), n_affordable)

    indices = np.flatnonzero(rows.weights)
    is_complete = len(indices) <= sample_size
    if is_complete:
        weights = rows.weights[indices]
    else:
        chances = np.minimum(sample_size * _importance(rows, model), 1)
        indices = np.flatnonzero(rng.random(rows.count) < chances)
        weights = rows.weights[indices] / chances[indices]

    keys = _sort_keys(rows, indices)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    return rows.subset(indices[firsts], np.bincount(groups, weights)), is_complete


def _sort_keys(rows: Rows, indices: Array) -> Array:
    """Return a sortable key for each of those rows, which is the same for equal rows."""
    raw = rows.raw[indices]
    if is_sparse(raw):
        return raw.row_hashes()
    raw = raw.astype(np.float64, copy=False)  # the order must not depend on the type
    whole_row = np.dtype((np.void, raw.itemsize * rows.features))
    return raw.view(whole_row).ravel()


def _importance(rows: Rows, model: Model | None) -> Array:
    """Return each row's share of the draws, which favours small far clusters.

    This follows Bachem, Lucic and Krause (2018). Such clusters lie far out; or, given a model, they
    fit badly or have a protocentroid of their own.
    """
    shares = _normalise(rows.weights > 0)
    if model is None:
        return _normalise(shares + _normalise(rows.weights * rows.radii**2))

    codes = rows.assign(model)
    shares += _normalise(rows.weights * rows.distances(model, codes))

    counts = protocentroid_counts(model.sizes, codes, rows.weights)
    safe_counts = np.where(counts > 0, counts, 1)
    rarity = sum(1 / safe_counts[in_set] for in_set in protocentroid_indices(model, codes))
    return _normalise(shares + _normalise(rows.weights * rarity))


def _normalise(values: Array) -> Array:
    """Scale the values so that they add up to 1, unless they are all zero."""
    return values / (values.sum() or 1)
