"""Rounding whose errors, added over the sites, depend on the total alone.

If each site rounded its own value, a server could find that value by sweeping the step. So each
first adds a dither. The dithers add up to zero, and their fractions are otherwise uniform. The
sites' errors are then uniform too, but for what the total itself fixes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masks import MaskStream

# Gives the next so many values, in steps.
Dither = Callable[[int], Array]


def dither_of(added: Sequence[MaskStream], subtracted: Sequence[MaskStream]) -> Dither:
    """From streams that one site adds and another subtracts, as with masks."""

    def fractions(stream: MaskStream, count: int) -> Array:
        return np.frombuffer(stream(4 * count), "<u4") / 2**32

    def dither(count: int) -> Array:
        total = np.zeros(count)
        for stream in added:
            total += fractions(stream, count)
        for stream in subtracted:
            total -= fractions(stream, count)
        return total

    return dither


def dithered(steps: Array, dither: Dither, wide: bool) -> Array:
    """The whole numbers for a site's values. For a `wide` slot they are Python's integers."""
    offsets = dither(len(steps))
    if not np.isfinite(steps).all():
        return steps  # which overflow when they are masked
    below = np.floor(steps)
    carry = np.rint(steps - below + offsets)
    if not wide:
        return below + carry
    pairs = zip(below.tolist(), carry.tolist(), strict=True)
    return np.array([int(whole) + int(more) for whole, more in pairs], object)
