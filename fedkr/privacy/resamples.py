"""Bootstrap resamples that only the holder of a secret can draw again.

Each row's weight is Poisson(1), so no site needs to know the others' rows (Oza and Russell 2001).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fedkr.core.search.rows import Rows
from fedkr.privacy.masks import mask_stream

# Poisson's distribution function, among the 32-bit numbers. It ends at a weight of 12.
_STEPS = np.cumsum([math.exp(-1) / math.factorial(weight) for weight in range(12)]) * 2**32


def make_resampler(rows: Rows, secret: bytes) -> Callable[[int], Rows]:
    """For each number, the rows that were drawn, weighted by how often.

    It keeps the last resample, so ask for each one's models together.
    """

    @lru_cache(maxsize=1)
    def resample(number: int) -> Rows:
        draws = mask_stream(secret, f"resample {number}".encode())(4 * rows.count)
        counts = np.searchsorted(_STEPS, np.frombuffer(draws, "<u4"))
        drawn = counts > 0
        return rows.subset(drawn, (rows.weights * counts)[drawn])

    return resample
