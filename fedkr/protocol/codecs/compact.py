"""Round to a step, predict, and entropy-code what the prediction missed.

A matrix is its step (float64), a byte that names the prediction, and one or two blocks of whole
numbers, and a CRC-32. Prediction is lossless, so the values depend on the step alone.
"""

import struct
import zlib

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage
from fedkr.protocol.codecs.entropy import pack_integers, unpack_integers

_HEADER = struct.Struct("<dB")
_NOTHING, _HELD, _TYPICAL_ROW = range(3)
_MOST_STEPS = 2.0**50  # whole numbers up to here are exact in float64


class Compact:
    coarse = uses_held = True

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        step = max(step, float(np.abs(values).max()) / _MOST_STEPS, 1e-300)
        whole = _in_steps(values, step)
        # The blocks of each prediction. The last is what it missed.
        options = {_NOTHING: [whole]}
        if len(whole) > 1 and whole.size < 2**20:
            typical = np.sort(whole, axis=0)[None, len(whole) // 2]
            options[_TYPICAL_ROW] = [typical, whole - typical]
        if held is not None:
            options[_HELD] = [whole - _in_steps(held, step)]
        kind = min(options, key=lambda kind: sum(np.log1p(np.abs(b)).sum() for b in options[kind]))
        data = _HEADER.pack(step, kind) + b"".join(map(pack_integers, options[kind]))
        return data + _checksum(data)

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        data, checksum = data[:-4], data[-4:]
        if len(data) < _HEADER.size or checksum != _checksum(data):
            raise BadMessage("a matrix is damaged")
        (step, kind), rest = _HEADER.unpack_from(data), data[_HEADER.size :]
        if not 0 < step < np.inf:
            raise BadMessage(f"a matrix has the step {step}")
        if kind == _TYPICAL_ROW:
            guess, rest = unpack_integers(rest, (1, shape[1]))
        elif kind == _HELD and held is not None:
            guess = _in_steps(held, step)
        elif kind == _NOTHING:
            guess = np.zeros(1, np.int64)
        else:
            raise BadMessage("a matrix builds on one that the receiver does not hold")
        missed, rest = unpack_integers(rest, shape)
        if rest:
            raise BadMessage("a matrix has the wrong length")
        return (guess + missed) * step


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _in_steps(values: Array, step: float) -> Array:
    with np.errstate(over="ignore"):
        return np.rint(np.clip(values / step, -_MOST_STEPS, _MOST_STEPS)).astype(np.int64)
