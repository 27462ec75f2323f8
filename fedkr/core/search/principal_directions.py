"""Find the directions in which rows vary most, by subspace iteration (Halko et al. 2011)."""

from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import Rows
from fedkr.core.search.threads import run_spans_in_threads

# For each of these four, larger is more exact, and slower.
_MIN_SAMPLE_ROWS = 2048
_MIN_SAMPLE_ROWS_PER_DIRECTION = 16
_N_SPARE_DIRECTIONS = 8  # are iterated beside those asked for, and then dropped
_N_ITERATIONS = 2
# With fewer features than this for each direction asked for, finding all directions costs no more.
_MIN_FEATURES_PER_DIRECTION = 4


def leading_directions(rows: Rows, n_directions: int) -> tuple[Array, Array]:
    """Return the rows' leading principal directions, and the variance along each, highest first.

    The directions are the orthonormal columns of an array of shape (n_features, n_directions). The
    variances are in squared scaled units. Both are those of evenly spaced rows, which need no seed
    and are not weighted.
    """
    n_sample_rows = max(
        _MIN_SAMPLE_ROWS, _MIN_SAMPLE_ROWS_PER_DIRECTION * n_directions, rows.rows_at_once
    )
    step = rows.count // n_sample_rows or 1
    x = rows.take_normalised(slice(None, None, step))
    if _MIN_FEATURES_PER_DIRECTION * n_directions > rows.features:
        basis = np.eye(rows.features, dtype=np.float32)
    else:
        basis = _leading_subspace(x, rows.features, n_directions + _N_SPARE_DIRECTIONS)

    coordinates = x @ basis.astype(np.float32)
    covariance = (coordinates.T @ coordinates).astype(np.float64) / len(coordinates)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)  # lowest first
    variances = np.maximum(eigenvalues[::-1][:n_directions], 0) * rows.max_radius**2
    return basis @ eigenvectors[:, ::-1][:, :n_directions], variances


def project_rows(rows: Rows, basis: Array) -> Array:
    """Return the rows' coordinates along the columns of `basis`, in float32.

    The result has shape (n_rows, n_directions). It is of the rows as `take_normalised` gives them:
    less their mean, and over their largest radius.
    """
    basis_float32 = basis.astype(np.float32)
    coordinates = np.empty((rows.count, basis.shape[1]), np.float32)

    def project_span(start: int, stop: int) -> None:
        coordinates[start:stop] = rows.take_normalised(slice(start, stop)) @ basis_float32

    # These two are cached before the threads ask for them.
    _ = rows.mean
    _ = rows.max_radius
    run_spans_in_threads(project_span, rows.count, rows.rows_at_once, rows.count * basis.size)
    return coordinates


def _leading_subspace(x: Any, n_features: int, n_directions: int) -> Array:
    """Return orthonormal columns, in float64, that about span the leading directions of `x`."""
    basis = np.random.default_rng(0).standard_normal((n_features, n_directions), np.float32)
    for _ in range(_N_ITERATIONS):
        basis = np.linalg.qr(x.T @ (x @ basis))[0]
    return np.linalg.qr(basis.astype(np.float64))[0]
