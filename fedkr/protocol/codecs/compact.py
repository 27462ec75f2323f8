"""Write a matrix in few bytes: round it to a step, predict it, and entropy-code what is missed.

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
_CHECKSUM_BYTES = 4

# The kinds of row.
_ZERO = 0  # all zero, and not sent
_PLAIN = 1  # sent as it is
_FROM_BASE = 2  # sent as its difference from the base row

# The largest value, in steps. Whole numbers up to here are exact in float64.
_MAX_STEPS = 2.0**50
# The finest step, in the values' units. It keeps the step above 0 even for a matrix of zeros.
_MIN_STEP = 1e-300
# What a base row must save beyond its own cost, in the units of `_row_costs`. It takes a block.
_BASE_ROW_OVERHEAD = 8


class CompactCodec:
    """The compact codec sends whole numbers of steps, less what the receiver can predict."""

    is_coarse = True
    uses_previous = True

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        """Write the matrix, or its change from `held` if that looks cheaper."""
        step = max(step, float(np.abs(values).max()) / _MAX_STEPS, _MIN_STEP)
        quantised = _quantise(values, step)

        cost, blocks = _cheapest_blocks(quantised)
        against_held = False
        if held is not None:
            change_cost, change_blocks = _cheapest_blocks(quantised - _quantise(held, step))
            if change_cost < cost:
                blocks = change_blocks
                against_held = True

        data = _HEADER.pack(step, against_held) + b"".join(map(pack_integers, blocks))
        return data + _checksum(data)

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        """Read a matrix, by adding what was sent to what the receiver predicts."""
        checksum = data[-_CHECKSUM_BYTES:]
        data = data[:-_CHECKSUM_BYTES]
        if len(data) < _HEADER.size or checksum != _checksum(data):
            raise BadMessage("a matrix is damaged")

        step, against_held = _HEADER.unpack_from(data)
        if not 0 < step < np.inf or (against_held and held is None):
            raise BadMessage("a matrix has a bad step, or builds on one that is not held")
        if against_held and held is not None:
            quantised = _quantise(held, step)
        else:
            quantised = np.zeros(shape, np.int64)

        n_rows, n_columns = shape
        (row_kinds,), rest = unpack_integers(data[_HEADER.size :], (1, n_rows))
        from_base = row_kinds == _FROM_BASE
        if from_base.any():
            base, rest = unpack_integers(rest, (1, n_columns))
            quantised[from_base] += base

        n_sent_rows = int(np.count_nonzero(row_kinds))
        sent_rows, rest = unpack_integers(rest, (n_sent_rows, n_columns))
        if rest:
            raise BadMessage("a matrix has the wrong length")
        quantised[row_kinds != _ZERO] += sent_rows
        return quantised * step


def _cheapest_blocks(quantised: Array) -> tuple[float, list[Array]]:
    """Return a guess at the cost of a matrix of whole numbers, and the blocks that hold it.

    The columns' medians and the first row are each tried as a base row. The better is used, if it
    pays for itself.
    """
    plain_costs = _row_costs(quantised)
    is_sent = plain_costs > 0
    row_kinds = np.where(is_sent, _PLAIN, _ZERO)
    best_cost = float(plain_costs.sum())
    best_blocks = [row_kinds[None], quantised[is_sent]]
    if len(quantised) <= 1:
        return best_cost, best_blocks

    medians = np.sort(quantised, axis=0)[None, len(quantised) // 2]
    for base in (medians, quantised[:1]):
        costs_from_base = _row_costs(quantised - base)
        uses_base = costs_from_base < plain_costs
        rows_cost = np.minimum(costs_from_base, plain_costs).sum()
        cost = float(rows_cost + _row_costs(base)[0]) + _BASE_ROW_OVERHEAD
        if cost < best_cost:
            sent_rows = (quantised - base * uses_base[:, None])[is_sent]
            best_cost = cost
            best_blocks = [np.where(uses_base, _FROM_BASE, row_kinds)[None], base, sent_rows]
    return best_cost, best_blocks


def _row_costs(rows: Array) -> Array:
    """Guess what each row costs to send, as the sum of log(1 + |value|)."""
    return np.log1p(np.abs(rows).astype(np.float32)).sum(axis=1)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")


def _quantise(values: Array, step: float) -> Array:
    """Round values to whole numbers of steps."""
    with np.errstate(over="ignore"):
        return np.rint(np.clip(values / step, -_MAX_STEPS, _MAX_STEPS)).astype(np.int64)
