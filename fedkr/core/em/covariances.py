"""Choose the type of a Gaussian mixture's covariances, and do the arithmetic that depends on it.

Covariances are over the numeric features alone. "full" has a matrix for each cluster, "tied" one
matrix for all, and "diag" a variance for each cluster and feature.

`squares` are the weighted sums of the products of residuals, from which covariances are estimated.
Of a matrix they hold only the upper triangle, whose row and column indices are `triangle`.
"""

import numpy as np

from fedkr.core.em.cluster_model import NEGLIGIBLE_WEIGHT, ModelDimensions, divide_or_zero
from fedkr.core.em.mixture import MixtureOptions
from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.notes import note

COVARIANCE_TYPES = ("full", "tied", "diag")

# By default a matrix needs this many times (n_numeric + 1) rows. Fewer give a noisier estimate.
_ROWS_PER_FEATURE = 4
# With more numeric features than this, there is no matrix unless the user asks for one.
_MAX_DEFAULT_MATRIX_WIDTH = 200
# The matrices that a user asks for may hold this many values together: 128 MiB in float64.
_MAX_MATRIX_VALUES = 2**24
# While the BIC has yet to choose, that limit reckons with this many clusters.
_LIKELY_CLUSTERS = 6


def choose_covariance_type(n_numeric: int, options: MixtureOptions) -> str:
    """Return the type that the user asked for, or else the richest that the rows can bear."""
    if not n_numeric:
        return "diag"
    if options.covariance != "auto":
        _check_matrices_fit(n_numeric, options)
        return options.covariance
    if options.warm_start_kind in COVARIANCE_TYPES:
        return options.warm_start_kind

    max_matrices = 0
    if n_numeric <= _MAX_DEFAULT_MATRIX_WIDTH:
        max_matrices = options.n_rows // (_ROWS_PER_FEATURE * (n_numeric + 1))
    if max_matrices >= (options.max_clusters or 2):
        return "full"

    chosen = "tied" if max_matrices else "diag"
    note(
        f"{options.n_rows:,} rows can't bear a full covariance of {n_numeric:,} columns for each "
        f"cluster, so it is {chosen}. See --covariance."
    )
    return chosen


def covariances_shape(dimensions: ModelDimensions) -> tuple[int, ...]:
    """Return the shape of the covariances of a mixture with these dimensions."""
    n_clusters = sum(dimensions.sizes)
    n_numeric = dimensions.numbers
    shapes = {
        "full": (n_clusters, n_numeric, n_numeric),
        "tied": (1, n_numeric, n_numeric),
        "diag": (n_clusters, n_numeric),
    }
    return shapes[dimensions.kind]


def squares_shape(dimensions: ModelDimensions) -> tuple[int, int]:
    """Return the shape of the squares of a mixture with these dimensions."""
    n_numeric = dimensions.numbers
    n_covariances = 1 if dimensions.kind == "tied" else sum(dimensions.sizes)
    n_entries = n_numeric if dimensions.kind == "diag" else n_numeric * (n_numeric + 1) // 2
    return n_covariances, n_entries


def check_positive_definite(covariances: Array, kind: str) -> None:
    """Raise ValueError unless the covariances are positive in every direction."""
    if kind != "diag":
        np.linalg.cholesky(covariances)  # its error is a ValueError
    elif (covariances <= 0).any():
        raise ValueError("its variances are not positive")


def estimate_variances(previous: Array, squares: Array, shifts: Array, weights: Array) -> Array:
    """Estimate variances about the new means, from the `squares` about the old ones.

    `shifts` are how far the means moved, and `weights` those of the terms in the sums. All have
    shape (n_clusters, n_numeric). A variance without any value behind it stays as in `previous`.
    """
    variances = divide_or_zero(squares, weights) - shifts**2
    return np.where(weights > NEGLIGIBLE_WEIGHT, variances, previous)


def estimate_matrices(
    previous: Array,
    squares: Array,
    shifts: Array,
    weights: Array,
    triangle: tuple[Array, ...],
    tied: bool,
) -> Array:
    """Estimate covariance matrices about the new means, from the `squares` about the old ones.

    `shifts` are how far the means moved, and `weights` those of the terms in the sums. Both have
    shape (n_clusters, n_numeric). A matrix without any row behind it stays as in `previous`.
    """
    i, j = triangle
    scatter = np.zeros(previous.shape)
    scatter[:, i, j] = squares
    scatter[:, j, i] = squares

    # Gaps come with their expectations, so all of a cluster's features have the same weight.
    cluster_weights = np.maximum(weights[:, :1, None], 0)
    shift_scatter = cluster_weights * shifts[:, :, None] * shifts[:, None, :]
    if tied:
        cluster_weights = cluster_weights.sum(axis=0, keepdims=True)
        shift_scatter = shift_scatter.sum(axis=0, keepdims=True)

    matrices = divide_or_zero(scatter - shift_scatter, cluster_weights)
    return np.where(cluster_weights > NEGLIGIBLE_WEIGHT, matrices, previous)


def squares_lost_by_shift(
    shift: Array, old_sums: Array, new_sums: Array, triangle: tuple[Array, ...], tied: bool
) -> Array:
    """Return by how much the squares of matrices fall when the means move by `shift`.

    `old_sums` and `new_sums` are the sums of the residuals before and after. All three have shape
    (n_clusters, n_numeric).
    """
    # (r - s)(r - s)ᵀ sums to the old squares, less s(old sums)ᵀ and (new sums)sᵀ.
    i, j = triangle
    lost = shift[:, i] * old_sums[:, j] + new_sums[:, i] * shift[:, j]
    return lost.sum(axis=0, keepdims=True) if tied else lost


def merge_covariances(covariances: Array, weights: Array, difference: Array, kind: str) -> Array:
    """Return the covariance of two clusters' rows together.

    `covariances` and `weights` are the two clusters', and `difference` is that of their means.
    """
    shares = weights / weights.sum()
    within = np.tensordot(shares, covariances, 1)
    between = difference**2 if kind == "diag" else np.outer(difference, difference)
    return within + shares.prod() * between


def dominated_pairs(known: Array, weights: Array, min_rows: float) -> Array:
    """Mark the pairs of features in whose product one row could have over 1/`min_rows` of weight.

    `known` marks the known values, in shape (n_rows, n_numeric), and `weights` are the rows'. The
    result has shape (n_numeric, n_numeric).
    """
    value_weights = known * weights[:, None]
    pair_weights = value_weights.T @ known
    heaviest = value_weights.max(axis=0, initial=0)
    return (pair_weights > 0) & (pair_weights < min_rows * np.minimum.outer(heaviest, heaviest))


def _check_matrices_fit(n_numeric: int, options: MixtureOptions) -> None:
    """Refuse the type that the user asked for if its matrices would be too large."""
    asked = options.covariance
    n_matrices_by_type = {"full": options.max_clusters or _LIKELY_CLUSTERS, "tied": 1}
    if n_matrices_by_type.get(asked, 0) * n_numeric**2 > _MAX_MATRIX_VALUES:
        raise FedkrError(f"{n_numeric:,} columns are too many for {asked}. Use --covariance diag.")
