"""Round to a step, predict, and entropy-code what the prediction missed.

A matrix is its step (float64), a byte that says whether the receiver's copy is subtracted,
blocks of whole numbers, and a CRC-32. The blocks are each row's kind, a base row if one is used,
and the rows that are not all zero. Prediction is lossless, so the values depend on the step alone.
"""

import struct
import zlib

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage
from fedkr.protocol.codecs.entropy import pack_integers, unpack_integers

_HEADER = struct.Struct("<d?")
_ZERO, _PLAIN, _FROM_BASE = range(3)
_MOST_STEPS = 2.0**50  # whole numbers up to here are exact in float64


class CompactCodec:
    is_coarse = uses_previous = True

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        step = max(step, float(np.abs(values).max()) / _MOST_STEPS, 1e-300)
        whole = _in_steps(values, step)
        options = [(False, *_blocks(whole))]
        if held is not None:
            options.append((True, *_blocks(whole - _in_steps(held, step))))
        against_held, _, blocks = min(options, key=lambda option: option[1])
        data = _HEADER.pack(step, against_held) + b"".join(map(pack_integers, blocks))
        return data + _checksum(data)

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        data, checksum = data[:-4], data[-4:]
        if len(data) < _HEADER.size or checksum != _checksum(data):
            raise BadMessage("a matrix is damaged")
        (step, against_held), rest = _HEADER.unpack_from(data), data[_HEADER.size :]
        if not 0 < step < np.inf or (against_held and held is None):
            raise BadMessage("a matrix has a bad step, or builds on one that is not held")
        whole = (
            _in_steps(held, step)
            if against_held and held is not None
            else np.zeros(shape, np.int64)
        )
        (kinds,), rest = unpack_integers(rest, (1, shape[0]))
        if (kinds == _FROM_BASE).any():
            base, rest = unpack_integers(rest, (1, shape[1]))
            whole[kinds == _FROM_BASE] += base
        missed, rest = unpack_integers(rest, (int(np.count_nonzero(kinds)), shape[1]))
        if rest:
            raise BadMessage("a matrix has the wrong length")
        whole[kinds != _ZERO] += missed
        return whole * step


def _blocks(whole: Array) -> tuple[float, list[Array]]:
    """The cheapest base row, if any pays for itself: a guess at the cost, and the blocks."""
    alone = _cost(whole)
    kinds = np.where(alone > 0, _PLAIN, _ZERO)
    best = float(alone.sum()), [kinds[None], whole[alone > 0]]
    if len(whole) > 1:
        for base in (np.sort(whole, axis=0)[None, len(whole) // 2], whole[:1]):
            apart = _cost(whole - base)
            helps = apart < alone
            cost = float(np.minimum(apart, alone).sum() + _cost(base)[0]) + 8
            if cost < best[0]:
                missed = (whole - base * helps[:, None])[alone > 0]
                best = cost, [np.where(helps, _FROM_BASE, kinds)[None], base, missed]
    return best


def _cost(rows: Array) -> Array:
    return np.log1p(np.abs(rows).astype(np.float32)).sum(axis=1)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _in_steps(values: Array, step: float) -> Array:
    with np.errstate(over="ignore"):
        return np.rint(np.clip(values / step, -_MOST_STEPS, _MOST_STEPS)).astype(np.int64)
