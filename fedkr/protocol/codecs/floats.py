"""Write a matrix as plain floats, whatever its values' size and their distance from zero.

A matrix is an exponent (int16), an optional centre row (float64), and the values. The centre is
added to every row, unless a bit for each row follows it and says to which. A matrix whose rows
differ too much in size for float16 goes as float32, with 4096 on its exponent.
"""

import math
import struct

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage

_EXPONENT_BYTES = 2
# The largest magnitude of the shared exponent, whose power of two must be a float64.
_MAX_EXPONENT = 1000
# Added to the exponent of a matrix that goes as float32 in place of float16.
_FLOAT32_MARK = 4096
# Below this share of the largest value, float16 loses digits.
_MIN_FLOAT16_SHARE = 2.0**-26

# The share of the step that float32 may be off by before a centre is tried. float16 may be off by
# a whole step. A smaller share keeps more digits, and sends a centre more often.
_FLOAT32_STEP_SHARE = 1 / 16
# How many times smaller a centre must make the largest value, since a centre costs bytes. The
# first is for rows that lead the matrix. A few large rows elsewhere are seldom an offset.
_MIN_GAIN_FOR_LEADING_ROWS = 16
_MIN_GAIN_FOR_OTHER_ROWS = 2**16


class FloatCodec:
    """A float codec sends each value as a float of `dtype`, under one shared power of two."""

    uses_previous = False

    def __init__(self, dtype: str) -> None:
        self.dtype = np.dtype(dtype)
        self.is_coarse = self.dtype.itemsize < 4

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        """Write the matrix. `step` only decides whether it needs a centre, or a wider float."""
        largest = float(np.abs(values).max(initial=0))
        centre = b""
        # Far from zero, the format's digits would all go on the offset.
        max_error = step if self.is_coarse else step * _FLOAT32_STEP_SHARE
        if largest * float(np.finfo(self.dtype).eps) > max_error:
            values, largest, centre = _subtract_centre(values, largest)

        needs_float32 = self.is_coarse and _has_rows_too_small_for_float16(values, step, largest)
        dtype = np.dtype("<f4") if needs_float32 else self.dtype

        # A shared power of two keeps any magnitude within the format's range.
        exponent = max(math.frexp(largest)[1] - np.finfo(dtype).maxexp + 2, -_MAX_EXPONENT)
        scaled = (values * 2.0**-exponent).astype(dtype)
        if needs_float32:
            exponent += _FLOAT32_MARK
        return struct.pack("<h", exponent) + centre + scaled.tobytes()

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        """Read a matrix as float64. Its length tells whether it has a centre, and row bits."""
        n_rows, n_columns = shape
        exponent = int.from_bytes(data[:_EXPONENT_BYTES], "little", signed=True)
        dtype = self.dtype
        if exponent > _FLOAT32_MARK // 2:
            exponent -= _FLOAT32_MARK
            dtype = np.dtype("<f4")

        centre_end = _EXPONENT_BYTES + 8 * n_columns
        bits_end = centre_end + (n_rows + 7) // 8
        values_start = len(data) - n_rows * n_columns * dtype.itemsize
        is_whole = values_start in (_EXPONENT_BYTES, centre_end, bits_end)
        if not is_whole or abs(exponent) > _MAX_EXPONENT:
            raise BadMessage("a matrix has the wrong length")

        values = np.frombuffer(data, dtype, offset=values_start).reshape(shape).astype(np.float64)
        values *= 2.0**exponent
        if values_start == _EXPONENT_BYTES:
            return values

        centre = np.frombuffer(data, "<f8", n_columns, _EXPONENT_BYTES)
        row_bits = np.frombuffer(data[centre_end:values_start], np.uint8)
        if len(row_bits):
            values[np.unpackbits(row_bits, count=n_rows).astype(bool)] += centre
        else:
            values += centre
        return values


def _subtract_centre(values: Array, largest: float) -> tuple[Array, float, bytes]:
    """Take a centre off all the rows, or else off the largest ones, if that gains enough.

    Return the values, their largest magnitude, and the bytes of the centre, which may be none.
    """
    # A sum's first set holds the offset, and its other sets lie about zero.
    all_rows = np.ones(len(values), bool)
    large_rows = np.abs(values).max(axis=1) > largest / 2

    for is_centred in (all_rows, large_rows):
        n_centred = is_centred.sum()
        centre = np.sort(values[is_centred], axis=0)[n_centred // 2] if n_centred else values[0]
        moved = values - centre * is_centred[:, None]
        largest_moved = float(np.abs(moved).max())

        are_leading = is_centred[: max(2, n_centred)].all()
        min_gain = _MIN_GAIN_FOR_LEADING_ROWS if are_leading else _MIN_GAIN_FOR_OTHER_ROWS
        if largest_moved < largest / min_gain:
            row_bits = b"" if is_centred.all() else np.packbits(is_centred).tobytes()
            return moved, largest_moved, centre.astype("<f8").tobytes() + row_bits
    return values, largest, b""


def _has_rows_too_small_for_float16(values: Array, step: float, largest: float) -> bool:
    """Tell whether some row is larger than the step, and yet tiny beside the `largest` value."""
    row_sizes = np.abs(values).max(axis=1, initial=0)
    negligible = step if step < math.inf else 0
    return bool(((row_sizes > negligible) & (row_sizes < largest * _MIN_FLOAT16_SHARE)).any())
