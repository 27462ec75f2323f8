"""The directions in which rows vary most, by subspace iteration (Halko et al. 2011)."""

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import Rows
from fedkr.core.search.threads import run_spans_in_threads

_LEAST_ROWS, _ROWS_A_DIRECTION, _SPARE, _ITERATIONS = 2048, 16, 8, 2


def leading_directions(rows: Rows, count: int) -> tuple[Array, Array]:
    """Features × directions, orthonormal, and the variance along each, from the highest.

    They are those of evenly spaced rows, which need no seed and are not weighted.
    """
    step = rows.count // max(_LEAST_ROWS, _ROWS_A_DIRECTION * count, rows.rows_at_once) or 1
    x = rows.take_normalised(slice(None, None, step))
    if 4 * count > rows.features:  # then all of them cost no more
        basis = np.eye(rows.features, dtype=np.float32)
    else:
        basis = np.random.default_rng(0).standard_normal(
            (rows.features, count + _SPARE), np.float32
        )
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(x.T @ (x @ basis))[0]
        basis = np.linalg.qr(basis.astype(np.float64))[0]
    scores = x @ basis.astype(np.float32)
    spreads, turn = np.linalg.eigh((scores.T @ scores).astype(np.float64) / len(scores))
    variances = np.maximum(spreads[::-1][:count], 0) * rows.max_radius**2
    return basis @ turn[:, ::-1][:, :count], variances


def project_rows(rows: Rows, basis: Array) -> Array:
    """Of the `centred` rows, along those directions."""
    single, found = basis.astype(np.float32), np.empty((rows.count, basis.shape[1]), np.float32)

    def task(start: int, stop: int) -> None:
        found[start:stop] = rows.take_normalised(slice(start, stop)) @ single

    rows.mean, rows.max_radius  # noqa: B018  (before the threads ask for them)
    run_spans_in_threads(task, rows.count, rows.rows_at_once, rows.count * basis.size)
    return found
