"""Draw bootstrap resamples that only the holder of a secret can draw again.

Each row's weight is Poisson(1), so no site needs to know the others' rows (Oza and Russell 2001).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fedkr.core.search.rows import Rows
from fedkr.privacy.masks import mask_stream

# A row is drawn at most so many times. The chance of more is about 6e-11, under one in 2^32.
_MAX_WEIGHT = 12
_POISSON_CHANCES = [math.exp(-1) / math.factorial(weight) for weight in range(_MAX_WEIGHT)]
# Poisson's distribution function, among the 32-bit numbers.
_POISSON_THRESHOLDS = np.cumsum(_POISSON_CHANCES) * 2**32


def make_resampler(rows: Rows, secret: bytes) -> Callable[[int], Rows]:
    """Make a function from a resample's number to the rows that it drew, weighted by how often.

    It keeps the last resample, so ask for each one's models together.
    """

    @lru_cache(maxsize=1)
    def resample(number: int) -> Rows:
        stream = mask_stream(secret, f"resample {number}".encode())
        uniform_draws = np.frombuffer(stream(4 * rows.count), "<u4")
        counts = np.searchsorted(_POISSON_THRESHOLDS, uniform_draws)
        is_drawn = counts > 0
        return rows.subset(is_drawn, (rows.weights * counts)[is_drawn])

    return resample
