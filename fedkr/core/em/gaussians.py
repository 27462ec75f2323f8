"""Gaussian densities of rows with gaps, and what the gaps are expected to hold."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array

_CHUNK_VALUES = 2**21
LOG_2PI = math.log(2 * math.pi)


class Conditioned(NamedTuple):
    """Residuals under one Gaussian."""

    log_densities: Array  # of each row's known values
    filled: Array  # the residuals, with each gap's expectation
    uncertainty: Array  # the gaps' conditional covariances, summed with the rows' weights


def conditioned(residuals: Array, covariance: Array, weights: Array | None = None) -> Conditioned:
    """`residuals` have NaN for a gap. Without `weights`, the uncertainty is not worked out."""
    gaps, width = np.isnan(residuals), len(covariance)
    filled, densities = np.where(gaps, 0, residuals), np.empty(len(residuals))
    uncertainty, lower = np.zeros_like(covariance), np.linalg.cholesky(covariance)
    whitened = filled @ np.linalg.inv(lower).T
    constant = 2 * np.log(lower.diagonal()).sum() + width * LOG_2PI
    densities[:] = -0.5 * (np.einsum("ij,ij->i", whitened, whitened) + constant)
    for rows, known, which in _by_pattern(gaps):
        both = known[:, :, None] & known[:, None, :]
        padded = np.where(both, covariance, np.eye(width))
        precisions = np.linalg.inv(padded) * both
        pulls = np.einsum("ijk,ik->ij", precisions[which], filled[rows])
        constants = np.linalg.slogdet(padded)[1] + known.sum(axis=1) * LOG_2PI
        densities[rows] = -0.5 * (np.einsum("ij,ij->i", pulls, filled[rows]) + constants[which])
        filled[rows] = np.where(gaps[rows], pulls @ covariance, filled[rows])
        if weights is not None:
            left = (covariance - covariance @ precisions @ covariance) * (
                ~known[:, :, None] & ~known[:, None, :]
            )
            uncertainty += np.tensordot(np.bincount(which, weights[rows], len(known)), left, 1)
    return Conditioned(densities, filled, uncertainty)


def _by_pattern(gaps: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Chunks of the rows with gaps, the patterns of known values in each, and each row's."""
    if not gaps.any():
        return
    gappy, step = np.flatnonzero(gaps.any(axis=1)), _CHUNK_VALUES // gaps.shape[1] ** 2 + 1
    for start in range(0, len(gappy), step):
        packed = np.ascontiguousarray(
            np.packbits(gaps[rows := gappy[start : start + step]], axis=1)
        )
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        yield rows, ~gaps[rows[first]], which
