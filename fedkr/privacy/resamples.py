"""Bootstrap resamples that only the holder of a secret can draw again.

Each row's weight is Poisson(1), so no site needs to know the others' rows (Oza and Russell 2001).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fedkr.core.em.sample import Sample
from fedkr.privacy.masks import mask_stream

# Poisson's distribution function, among the 32-bit numbers. It ends at a weight of 12.
_STEPS = np.cumsum([math.exp(-1) / math.factorial(weight) for weight in range(12)]) * 2**32


def resampler(sample: Sample, secret: bytes) -> Callable[[int], Sample]:
    """It keeps the last resample, so ask for each one's models together."""

    @lru_cache(maxsize=1)
    def resample(number: int) -> Sample:
        draws = mask_stream(secret, f"resample {number}".encode())(4 * len(sample.x))
        return sample.resampled(np.searchsorted(_STEPS, np.frombuffer(draws, "<u4")))

    return resample
