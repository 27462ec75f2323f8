"""Plain floats: an exponent (int16), an optional centre row (float64), and the values.

The centre is added to every row, unless a bit for each row follows it and says to which.
"""

import math
import struct

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage


class Floats:
    uses_held = False

    def __init__(self, dtype: str) -> None:
        self.dtype = np.dtype(dtype)
        self.coarse = self.dtype.itemsize < 4

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        largest, centre = float(np.abs(values).max(initial=0)), b""
        # Far from zero, the format's digits would all go on the offset.
        if largest * float(np.finfo(self.dtype).eps) > step * (1 if self.coarse else 1 / 16):
            # A sum's first set holds the offset, and its other sets lie about zero.
            for far in (np.ones(len(values), bool), np.abs(values).max(axis=1) > largest / 2):
                middle = np.sort(values[far], axis=0)[far.sum() // 2] if far.any() else values[0]
                moved = values - middle * far[:, None]
                # A few large rows elsewhere are seldom an offset, and a centre costs bytes.
                gain = 16 if far[: max(2, far.sum())].all() else 2**16
                if (about := float(np.abs(moved).max())) < largest / gain:
                    which = b"" if far.all() else np.packbits(far).tobytes()
                    values, largest, centre = moved, about, middle.astype("<f8").tobytes() + which
                    break
        # A shared power of two keeps any magnitude within the format's range.
        exponent = max(math.frexp(largest)[1] - np.finfo(self.dtype).maxexp + 2, -1000)
        scaled = (values * 2.0**-exponent).astype(self.dtype)
        return struct.pack("<h", exponent) + centre + scaled.tobytes()

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        rows, columns = shape
        extra = len(data) - 2 - rows * columns * self.dtype.itemsize
        if (
            extra not in (0, 8 * columns, 8 * columns + (rows + 7) // 8)
            or abs(exponent := struct.unpack("<h", data[:2])[0]) > 1000
        ):
            raise BadMessage("a matrix has the wrong length")
        values = np.frombuffer(data, self.dtype, offset=2 + extra).reshape(shape).astype(np.float64)
        values *= 2.0**exponent
        if extra:
            bits = np.frombuffer(data[2 + 8 * columns : 2 + extra], np.uint8)
            far = np.unpackbits(bits, count=rows).astype(bool) if len(bits) else slice(None)
            values[far] += np.frombuffer(data, "<f8", columns, 2)
        return values
