"""Round a site's values so that their total tells nothing of how it is split among the sites.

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

# A dither gives its next so many values, in steps.
Dither = Callable[[int], Array]

# The blur's standard deviation, as a share of the value. That is 64 times the value's last digit.
RELATIVE_BLUR = 2.0**-46
# The standard deviation of the blur that covers the smallest floats.
_UNDERFLOW_BLUR = 2.0**-1010
# A total under this, which is 4,096 times that blur, is taken for zero.
_MIN_NONZERO_TOTAL = 2.0**-998
# The server keeps so many bits of a total. Half of the last one is eight times the blur.
_TOTAL_BITS_KEPT = 42
# A chance overflow comes so many bits before the slot's own limit.
_OVERFLOW_MARGIN_BITS = 4
# A value in an int64 may have so many bits, which leaves room for its sign and its carry.
_INT64_VALUE_BITS = 62


def make_dither(added: Sequence[MaskStream], subtracted: Sequence[MaskStream]) -> Dither:
    """Make a site's dither, from streams that one site adds and another subtracts, as with masks.

    So the dithers of all the sites add up to zero.
    """

    def dither(count: int) -> Array:
        total = np.zeros(count)
        for stream in added:
            total += _uniform_fractions(stream, count)
        for stream in subtracted:
            total -= _uniform_fractions(stream, count)
        return total

    return dither


def remove_blur(totals: Array) -> Array:
    """Drop the blurred digits of totals, on the server.

    A total of whole numbers is then whole, unless they cancel.
    """
    totals = np.where(np.abs(totals) < _MIN_NONZERO_TOTAL, 0, totals)
    mantissas, exponents = np.frexp(totals)
    leading_bits = np.rint(np.ldexp(mantissas, _TOTAL_BITS_KEPT))
    return np.ldexp(leading_bits, exponents - _TOTAL_BITS_KEPT)


class DitheredRounder(NamedTuple):
    """A rounder makes the whole numbers of one reply.

    The `dither` cancels with the other sites'. `rng` is the site's alone, and draws the blurs and
    the chance overflows.
    """

    dither: Dither
    rng: np.random.Generator

    def round_to_steps(self, steps: Array, slot: Slot) -> Array:
        """Round a flat array of values that are given in steps, for the given slot.

        The result is all NaN for an overflow, which masking then finds.
        """
        # Draw even for an overflow, so that the streams keep pace with the neighbours'.
        dither = self.dither(len(steps))
        if self._draw_overflow(steps, 0, slot):
            return np.full(len(steps), np.nan)
        if slot.is_wide:
            return self.to_blurred_integers(steps, 0, dither)
        return self._blur_and_round(steps, dither)

    def round_to_finest_steps(self, values: Array, slot: Slot) -> Array:
        """Turn a flat array of values into whole numbers of the finest step, 2^-FINEST_STEP_BITS.

        Every float is a whole number of those, so none needs dither. The result is all NaN for an
        overflow.
        """
        if self._draw_overflow(values, FINEST_STEP_BITS, slot):
            return np.full(len(values), np.nan)
        return self.to_blurred_integers(values, FINEST_STEP_BITS)

    def blur_underflow(self, values: Array) -> Array:
        """Add the blur that covers the smallest floats.

        Near those a value has few digits, and its relative blur has none.
        """
        return values + _UNDERFLOW_BLUR * self.rng.standard_normal(values.shape)

    def to_blurred_integers(
        self, values: Array, exponent: int, dither: Array | float = 0.0
    ) -> Array:
        """Turn `values` times 2^`exponent` into Python's integers, which may have any length.

        They are blurred, so that their last digits are not those of a float.
        """
        _, float_exponents = np.frexp(values)
        bit_lengths = np.where(values == 0, 0, float_exponents + exponent)
        n_trailing_bits = np.maximum(bit_lengths - _INT64_VALUE_BITS, 0)
        leading = self._blur_and_round(np.ldexp(values, exponent - n_trailing_bits), dither)
        # The bits past int64 lie far under the blur, so random ones serve.
        trailing = self._random_integers(n_trailing_bits)
        return (leading.astype(object) << n_trailing_bits) + trailing

    def _draw_overflow(self, values: Array, exponent: int, slot: Slot) -> bool:
        """Decide by chance whether `values` times 2^`exponent` overflow the slot.

        A site gets by with a chance of exp(-load). So all the sites do with a chance that depends
        only on the sum of their loads.
        """
        shares_of_limit = np.ldexp(values, exponent + _OVERFLOW_MARGIN_BITS - slot.site_value_bits)
        load = np.square(shares_of_limit).sum()
        # Written with `not`, so that a load of NaN overflows too.
        return not load <= self.rng.exponential()

    def _blur_and_round(self, steps: Array, dither: Array | float) -> Array:
        """Add the dither and the blur to values that are given in steps, and round to int64."""
        # The whole part is kept apart, since a large float has no digits for the fraction.
        whole = np.floor(steps)
        blur = RELATIVE_BLUR * steps * self.rng.standard_normal(len(steps))
        carry = np.rint(steps - whole + dither + blur)
        return whole.astype(np.int64) + carry.astype(np.int64)

    def _random_integers(self, bit_counts: Array) -> Array:
        """Draw one of Python's integers for each of the `bit_counts`, of so many random bits."""
        n_bytes = int(bit_counts.max(initial=0)) // 8 + 1
        drawn = self.rng.bytes(n_bytes * len(bit_counts))
        starts = range(0, len(drawn), n_bytes)
        numbers = [int.from_bytes(drawn[start : start + n_bytes]) for start in starts]
        return np.array(numbers, object) >> (8 * n_bytes - bit_counts)


def _uniform_fractions(stream: MaskStream, count: int) -> Array:
    """Read `count` numbers in [0, 1) from the stream, of 32 bits each."""
    return np.frombuffer(stream(4 * count), "<u4") / 2**32
