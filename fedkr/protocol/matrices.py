"""Pack matrices one after another into a byte string, each through a codec.

A matrix is its numbers of rows and of columns and its length in bytes (uint32), and then the
codec's data. A length of 0 says that the receiver's copy still stands.
"""

import struct
from collections.abc import Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.protocol.body import BadMessage, require_finite
from fedkr.protocol.codecs.base import Codec

Matrices = list[Array]

_HEADER = struct.Struct("<III")


def pack_matrix(codec: Codec, values: Array, step: float, held: Array | None = None) -> bytes:
    """Write one matrix, which can bear rounding to `step`. `held` is the receiver's old copy."""
    data = codec.encode(values, step, held)
    return _HEADER.pack(*values.shape, len(data)) + data


def pack_unchanged_matrix(values: Array) -> bytes:
    """Write only a matrix's shape, which tells the receiver to keep the copy that it holds."""
    return _HEADER.pack(*values.shape, 0)


def unpack_matrices(
    codec: Codec,
    data: bytes,
    shapes: Sequence[tuple[int, ...]] | None = None,
    held: Sequence[Array] = (),
) -> Matrices:
    """Read all the matrices in `data`. `held` are the receiver's old copies, in the same order.

    Before a matrix is allocated, its size is checked against `shapes`, if they are given, and
    against the limit on a model.
    """
    matrices: Matrices = []
    position = 0
    n_values = 0
    while position < len(data):
        start = position + _HEADER.size
        if start > len(data):
            raise BadMessage("the matrices are cut short")
        n_rows, n_columns, length = _HEADER.unpack_from(data, position)

        index = len(matrices)
        shape = (n_rows, n_columns)
        n_values += n_rows * n_columns
        is_expected = shapes is None or (index < len(shapes) and shapes[index] == shape)
        if not is_expected or n_values > MAX_LISTED_VALUES or 0 in shape:
            raise BadMessage(f"a matrix has the wrong shape, {n_rows} × {n_columns}")

        old = held[index] if index < len(held) and held[index].shape == shape else None
        position = start + length
        if position > len(data):
            raise BadMessage("the matrices are cut short")

        if length:
            with np.errstate(all="ignore"):  # damage shows as NaN or infinity
                matrices.append(require_finite(codec.decode(data[start:position], shape, old)))
        elif old is not None:
            matrices.append(old)
        else:
            raise BadMessage("it builds on a matrix that the receiver does not hold")

    if shapes is not None and len(matrices) != len(shapes):
        raise BadMessage("a matrix is missing")
    return matrices
