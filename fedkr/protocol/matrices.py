"""A list of matrices as bytes: for each its rows, columns and length (uint32), then its data.

A length of 0 says that the receiver's copy still stands.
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
    data = codec.encode(values, step, held)
    return _HEADER.pack(*values.shape, len(data)) + data


def pack_unchanged_matrix(values: Array) -> bytes:
    return _HEADER.pack(*values.shape, 0)


def unpack_matrices(
    codec: Codec,
    data: bytes,
    shapes: Sequence[tuple[int, ...]] | None = None,
    held: Sequence[Array] = (),
) -> Matrices:
    """Sizes are checked against `shapes`, or the limit on a model, before they are allocated."""
    tensors: Matrices = []
    at, room = 0, MAX_LISTED_VALUES
    while at < len(data):
        if at + _HEADER.size > len(data):
            raise BadMessage("the matrices are cut short")
        rows, columns, length = _HEADER.unpack_from(data, at)
        shape, index, room = (rows, columns), len(tensors), room - rows * columns
        expected = shapes is None or (index < len(shapes) and shapes[index] == shape)
        if not expected or room < 0 or not rows * columns:
            raise BadMessage(f"a matrix has the wrong shape, {rows} × {columns}")
        old = held[index] if index < len(held) and held[index].shape == shape else None
        at += _HEADER.size + length
        if at > len(data):
            raise BadMessage("the matrices are cut short")
        if length:
            with np.errstate(all="ignore"):  # damage shows as NaN or infinity
                tensors.append(require_finite(codec.decode(data[at - length : at], shape, old)))
        elif old is not None:
            tensors.append(old)
        else:
            raise BadMessage("it builds on a matrix that the receiver does not hold")
    if shapes is not None and len(tensors) != len(shapes):
        raise BadMessage("a matrix is missing")
    return tensors
