"""Plain floats: an exponent (int16), an optional centre row (float64), and the values."""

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
            middle = np.sort(values, axis=0)[len(values) // 2]
            if (about := float(np.abs(values - middle).max())) < largest / 16:
                values, largest, centre = values - middle, about, middle.astype("<f8").tobytes()
        # A shared power of two keeps any magnitude within the format's range.
        exponent = max(math.frexp(largest)[1] - np.finfo(self.dtype).maxexp + 2, -1000)
        scaled = (values * 2.0**-exponent).astype(self.dtype)
        return struct.pack("<h", exponent) + centre + scaled.tobytes()

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        extra = len(data) - 2 - shape[0] * shape[1] * self.dtype.itemsize
        if (
            extra not in (0, 8 * shape[1])
            or abs(exponent := struct.unpack("<h", data[:2])[0]) > 1000
        ):
            raise BadMessage("a matrix has the wrong length")
        values = np.frombuffer(data, self.dtype, offset=2 + extra).reshape(shape).astype(np.float64)
        values *= 2.0**exponent
        return values + np.frombuffer(data, "<f8", shape[1], 2) if extra else values
