"""Compute Gaussian densities of rows with gaps, and what the gaps are expected to hold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array

LOG_2PI = math.log(2 * math.pi)

# Rows go in chunks whose work arrays hold about this many values. Larger chunks take fewer calls,
# and more memory.
_CHUNK_VALUES = 2**21
_ALL_CLUSTERS = slice(None)


class _Marginals(NamedTuple):
    """Marginals are the Gaussians over some rows' known values, for each pattern of gaps."""

    patterns: Array  # (n_patterns, n_features); marks the known values
    row_patterns: Array  # (n_rows,); the index of each row's pattern
    precisions: Array  # (n_clusters, n_patterns, n_features, n_features); zero for the gaps
    constants: Array  # (n_clusters, n_patterns); the constant term of minus twice the log-density

    def for_clusters(self, clusters: slice) -> "_Marginals":
        """Return the marginals of only those clusters."""
        precisions = self.precisions[clusters]
        return _Marginals(self.patterns, self.row_patterns, precisions, self.constants[clusters])


class GaussianDensities:
    """This holds one Gaussian for each cluster, and evaluates them on rows that may have gaps.

    `covariances` has shape (n_clusters, n_features, n_features).
    """

    def __init__(self, covariances: Array) -> None:
        self.covariances = covariances
        cholesky = np.linalg.cholesky(covariances)
        self._whiteners = np.linalg.inv(cholesky).transpose(0, 2, 1)
        log_determinants = 2 * np.log(cholesky.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._constants = log_determinants + covariances.shape[1] * LOG_2PI
        # The last gaps and their marginals are kept, since a site's offset takes many steps on
        # rows with the same gaps.
        self._cache: tuple[bytes, _Marginals] | None = None

    def log_densities(self, x: Array, means: Array) -> Array:
        """Return the log-density of each row's known values, with shape (n_rows, n_clusters).

        `x` has shape (n_rows, n_features), with NaN for a gap, and `means` has shape
        (n_clusters, n_features).
        """
        gaps = np.isnan(x)
        x = np.where(gaps, 0, x)
        deviances = np.empty((len(means), len(x)))

        # All the rows are first treated as complete.
        chunk_size = _CHUNK_VALUES // means.size + 1
        for start in range(0, len(x), chunk_size):
            chunk = slice(start, start + chunk_size)
            whitened = (x[chunk] - means[:, None]) @ self._whiteners
            squares = np.einsum("kij,kij->ki", whitened, whitened)
            deviances[:, chunk] = squares + self._constants[:, None]

        # Those with gaps are then done again, each under the marginal of its known values.
        for indices, marginals in self._chunks_with_gaps(gaps, _ALL_CLUSTERS):
            row_patterns = marginals.row_patterns
            residuals = x[indices] - means[:, None]
            solved = (marginals.precisions[:, row_patterns] @ residuals[..., None])[..., 0]
            squares = np.einsum("kij,kij->ki", solved, residuals)
            deviances[:, indices] = squares + marginals.constants[:, row_patterns]
        return -0.5 * deviances.T

    def impute_gaps(self, cluster: int, residuals: Array, weights: Array) -> tuple[Array, Array]:
        """Fill each gap with its expectation under one cluster, given the row's known values.

        `residuals` has shape (n_rows, n_features), with NaN for a gap. Return them filled, and the
        weighted sum of the gaps' conditional covariances, of shape (n_features, n_features).
        """
        covariance = self.covariances[cluster]
        gaps = np.isnan(residuals)
        filled = np.where(gaps, 0, residuals)
        gap_covariance = np.zeros_like(covariance)

        for indices, marginals in self._chunks_with_gaps(gaps, slice(cluster, cluster + 1)):
            [precisions] = marginals.precisions
            solved = np.einsum("ijk,ik->ij", precisions[marginals.row_patterns], filled[indices])
            filled[indices] = np.where(gaps[indices], solved @ covariance, filled[indices])

            is_gap = ~marginals.patterns
            conditional = covariance - covariance @ precisions @ covariance
            conditional *= is_gap[:, :, None] & is_gap[:, None, :]
            pattern_weights = np.bincount(marginals.row_patterns, weights[indices], len(is_gap))
            gap_covariance += np.einsum("p,pij->ij", pattern_weights, conditional)
        return filled, gap_covariance

    def _chunks_with_gaps(self, gaps: Array, clusters: slice) -> Iterator[tuple[Array, _Marginals]]:
        """Yield the indices of the rows with gaps in chunks, with their marginals in `clusters`."""
        incomplete = np.flatnonzero(gaps.any(axis=1))
        chunk_size = _CHUNK_VALUES // self.covariances.size + 1
        for start in range(0, len(incomplete), chunk_size):
            indices = incomplete[start : start + chunk_size]
            key = gaps[indices].tobytes()
            if self._cache:
                cached_key, cached = self._cache
                if cached_key == key:
                    yield indices, cached.for_clusters(clusters)
                    continue

            marginals = _compute_marginals(self.covariances[clusters], gaps[indices])
            if clusters == _ALL_CLUSTERS:
                self._cache = key, marginals
            yield indices, marginals


def _compute_marginals(covariances: Array, gaps: Array) -> _Marginals:
    """Invert each covariance once for each distinct pattern of gaps among the rows."""
    packed = np.ascontiguousarray(np.packbits(gaps, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first_rows, row_patterns = np.unique(keys, return_index=True, return_inverse=True)
    patterns = ~gaps[first_rows]

    # With the identity in the gaps, all the matrices have one size, and neither the determinant
    # nor the inverse of the known part changes.
    both_known = patterns[:, :, None] & patterns[:, None, :]
    padded = np.where(both_known, covariances[:, None], np.eye(gaps.shape[1]))
    _, log_determinants = np.linalg.slogdet(padded)
    constants = log_determinants + patterns.sum(axis=1) * LOG_2PI
    return _Marginals(patterns, row_patterns, np.linalg.inv(padded) * both_known, constants)
