"""Gaussian densities of rows with gaps, and what the gaps are expected to hold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array

_CHUNK_VALUES = 2**21
_ALL = slice(None)
LOG_2PI = math.log(2 * math.pi)


class _Marginals(NamedTuple):
    """The Gaussians over the known values of some rows, for each pattern of gaps among those."""

    patterns: Array  # patterns × features: which values are known
    of_row: Array  # each row's pattern
    precisions: Array  # clusters × patterns × features × features, with zeros for the gaps
    constants: Array  # clusters × patterns: of minus twice the log-density


class GaussianDensities:
    """One for each cluster, from their `covariances`, as clusters × features × features."""

    def __init__(self, covariances: Array) -> None:
        self.covariances = covariances
        lower = np.linalg.cholesky(covariances)
        self._whiteners = np.linalg.inv(lower).transpose(0, 2, 1)
        log_determinants = 2 * np.log(lower.diagonal(0, 1, 2)).sum(axis=1)
        self._constants = log_determinants + covariances.shape[1] * LOG_2PI
        # A site's offset takes many steps on rows with the same gaps.
        self._last: tuple[bytes, _Marginals] | None = None

    def log_densities(self, x: Array, means: Array) -> Array:
        """Rows × clusters: of each row's known values. A gap in `x` is NaN."""
        gaps = np.isnan(x)
        x = np.where(gaps, 0, x)
        deviances = np.empty((len(means), len(x)))
        step = _CHUNK_VALUES // means.size + 1
        for span in (slice(start, start + step) for start in range(0, len(x), step)):
            whitened = (x[span] - means[:, None]) @ self._whiteners
            squares = np.einsum("kij,kij->ki", whitened, whitened)
            deviances[:, span] = squares + self._constants[:, None]
        for rows, marginals in self._by_pattern(gaps, _ALL):
            residuals = x[rows] - means[:, None]
            pulls = (marginals.precisions[:, marginals.of_row] @ residuals[..., None])[..., 0]
            squares = np.einsum("kij,kij->ki", pulls, residuals)
            deviances[:, rows] = squares + marginals.constants[:, marginals.of_row]
        return -0.5 * deviances.T

    def impute_gaps(self, cluster: int, residuals: Array, weights: Array) -> tuple[Array, Array]:
        """The `residuals` with each gap's expectation, and the gaps' weighted covariances."""
        covariance = self.covariances[cluster]
        gaps = np.isnan(residuals)
        filled = np.where(gaps, 0, residuals)
        uncertainty = np.zeros_like(covariance)
        for rows, marginals in self._by_pattern(gaps, slice(cluster, cluster + 1)):
            [precisions] = marginals.precisions
            pulls = np.einsum("ijk,ik->ij", precisions[marginals.of_row], filled[rows])
            filled[rows] = np.where(gaps[rows], pulls @ covariance, filled[rows])
            unknown = ~marginals.patterns
            left = covariance - covariance @ precisions @ covariance
            left *= unknown[:, :, None] & unknown[:, None, :]
            shares = np.bincount(marginals.of_row, weights[rows], len(unknown))
            uncertainty += np.einsum("p,pij->ij", shares, left)
        return filled, uncertainty

    def _by_pattern(self, gaps: Array, clusters: slice) -> Iterator[tuple[Array, _Marginals]]:
        """Chunks of the rows that have gaps, each with its marginals for those clusters."""
        gappy = np.flatnonzero(gaps.any(axis=1))
        step = _CHUNK_VALUES // self.covariances.size + 1
        for start in range(0, len(gappy), step):
            rows = gappy[start : start + step]
            key = gaps[rows].tobytes()
            if self._last and self._last[0] == key:
                patterns, of_row, precisions, constants = self._last[1]
                yield rows, _Marginals(patterns, of_row, precisions[clusters], constants[clusters])
                continue
            marginals = _marginals(self.covariances[clusters], gaps[rows])
            if clusters == _ALL:
                self._last = key, marginals
            yield rows, marginals


def _marginals(covariances: Array, gaps: Array) -> _Marginals:
    packed = np.ascontiguousarray(np.packbits(gaps, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, of_row = np.unique(keys, return_index=True, return_inverse=True)
    patterns = ~gaps[firsts]
    both = patterns[:, :, None] & patterns[:, None, :]
    padded = np.where(both, covariances[:, None], np.eye(gaps.shape[1]))
    constants = np.linalg.slogdet(padded)[1] + patterns.sum(axis=1) * LOG_2PI
    return _Marginals(patterns, of_row, np.linalg.inv(padded) * both, constants)
