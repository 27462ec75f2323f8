"""Plain floats: an exponent (int16), an optional centre row (float64), and the values.

The centre is added to every row, unless a bit for each row follows it and says to which.
A matrix whose rows differ too much in size for float16 goes as float32, with 4096 on its exponent.
"""

import math
import struct

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage

_WIDER, _HALF_RANGE = 4096, 2.0**-26  # below that share of the largest, float16 loses digits


class FloatCodec:
    uses_previous = False

    def __init__(self, dtype: str) -> None:
        self.dtype = np.dtype(dtype)
        self.is_coarse = self.dtype.itemsize < 4

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        largest, centre = float(np.abs(values).max(initial=0)), b""
        # Far from zero, the format's digits would all go on the offset.
        if largest * float(np.finfo(self.dtype).eps) > step * (1 if self.is_coarse else 1 / 16):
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
        sizes = np.abs(values).max(axis=1, initial=0)
        wider = self.is_coarse and bool(
            ((sizes > (step if step < math.inf else 0)) & (sizes < largest * _HALF_RANGE)).any()
        )
        dtype = np.dtype("<f4") if wider else self.dtype
        # A shared power of two keeps any magnitude within the format's range.
        exponent = max(math.frexp(largest)[1] - np.finfo(dtype).maxexp + 2, -1000)
        scaled = (values * 2.0**-exponent).astype(dtype)
        return struct.pack("<h", exponent + (_WIDER if wider else 0)) + centre + scaled.tobytes()

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        rows, columns = shape
        exponent, dtype = int.from_bytes(data[:2], "little", signed=True), self.dtype
        if exponent > _WIDER // 2:
            exponent, dtype = exponent - _WIDER, np.dtype("<f4")
        extra = len(data) - 2 - rows * columns * dtype.itemsize
        if extra not in (0, 8 * columns, 8 * columns + (rows + 7) // 8) or abs(exponent) > 1000:
            raise BadMessage("a matrix has the wrong length")
        values = np.frombuffer(data, dtype, offset=2 + extra).reshape(shape).astype(np.float64)
        values *= 2.0**exponent
        if extra:
            bits = np.frombuffer(data[2 + 8 * columns : 2 + extra], np.uint8)
            far = np.unpackbits(bits, count=rows).astype(bool) if len(bits) else slice(None)
            values[far] += np.frombuffer(data, "<f8", columns, 2)
        return values
