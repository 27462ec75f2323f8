"""Rounding a site's values so that their total tells nothing of how it is split among the sites.

The server picks the step, and could sweep it. Three things would then show a site's own value.

- Its rounding error. So each site first adds a dither. The dithers add up to zero, and their
  fractions are otherwise uniform. The errors are then uniform too, but for what the total fixes.
- Its last floating-point digits, under a very fine step. So a normal blur covers those.
- The step at which it overflows. So a site overflows by chance, the likelier the larger its value.

The blur's variance and the chance of an overflow depend only on the sum of the sites' squares.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FINEST_STEP_BITS, Slot
from fedkr.privacy.masks import MaskStream

# Gives the next so many values, in steps.
Dither = Callable[[int], Array]

RELATIVE_BLUR = 2.0**-46  # of a value, which is 64 times its last digit
_UNDERFLOW_BLUR, _AS_ZERO = 2.0**-1010, 2.0**-998
_CLEAR_BITS = 42  # of a total, half of whose last is eight times the blur
_SPARE_BITS = 4  # by so many, a chance overflow comes before the slot's own limit
_INT64_BITS = 62  # that a value may have, with room for its sign and its carry


def make_dither(added: Sequence[MaskStream], subtracted: Sequence[MaskStream]) -> Dither:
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


def remove_blur(totals: Array) -> Array:
    """Drop the blurred digits, so that a total of whole numbers is whole, unless they cancel."""
    digits, powers = np.frexp(np.where(np.abs(totals) < _AS_ZERO, 0, totals))
    return np.ldexp(np.rint(np.ldexp(digits, _CLEAR_BITS)), powers - _CLEAR_BITS)


class DitheredRounder(NamedTuple):
    """Makes the whole numbers of one reply. `rng` is the site's alone."""

    dither: Dither
    rng: np.random.Generator

    def round_to_steps(self, steps: Array, slot: Slot) -> Array:
        """Round values that are given in steps. NaN stands for an overflow, which masking finds."""
        dither = self.dither(len(steps))
        if self._overflows(steps, 0, slot):
            return np.full(len(steps), np.nan)
        return (
            self.to_blurred_integers(steps, 0, dither)
            if slot.is_wide
            else self._rounded(steps, dither)
        )

    def round_to_finest_steps(self, values: Array, slot: Slot) -> Array:
        """The same in steps of which every float is a whole number, so that none needs dither."""
        if self._overflows(values, FINEST_STEP_BITS, slot):
            return np.full(len(values), np.nan)
        return self.to_blurred_integers(values, FINEST_STEP_BITS)

    def blur_underflow(self, values: Array) -> Array:
        """Near the smallest floats a value has few digits, and the blur none. This covers them."""
        return values + _UNDERFLOW_BLUR * self.rng.standard_normal(values.shape)

    def to_blurred_integers(
        self, values: Array, exponent: int, dither: Array | float = 0.0
    ) -> Array:
        """`values` times 2^`exponent` as Python's integers, none of whose digits is a float's."""
        # The bits past int64 lie far under the blur, so random ones serve.
        lengths = np.where(values == 0, 0, np.frexp(values)[1] + exponent)
        shifts = np.maximum(lengths - _INT64_BITS, 0)
        leading = self._rounded(np.ldexp(values, exponent - shifts), dither)
        return (leading.astype(object) << shifts) + self._random_bits(shifts)

    def _overflows(self, values: Array, exponent: int, slot: Slot) -> bool:
        """No site does with a chance of exp(-load), where the sites' loads add up."""
        shares = np.ldexp(values, exponent + _SPARE_BITS - slot.site_value_bits)
        load = np.square(shares).sum()
        return not load <= self.rng.exponential()  # or NaN

    def _rounded(self, steps: Array, dither: Array | float) -> Array:
        below = np.floor(steps)
        blur = RELATIVE_BLUR * steps * self.rng.standard_normal(len(steps))
        carry = np.rint(steps - below + dither + blur)
        return below.astype(np.int64) + carry.astype(np.int64)

    def _random_bits(self, counts: Array) -> Array:
        """A number of so many bits for each of the `counts`."""
        size = int(counts.max(initial=0)) // 8 + 1
        drawn = self.rng.bytes(size * len(counts))
        starts = range(0, len(drawn), size)
        numbers = [int.from_bytes(drawn[start : start + size]) for start in starts]
        return np.array(numbers, object) >> (8 * size - counts)
