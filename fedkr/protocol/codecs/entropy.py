"""Whole numbers as a block: method and width (a byte each), length (uint32), and the data.

Small magnitudes become small bytes, the bytes are laid out plane by plane, and the method that
packs them shortest is used.
"""

import bz2
import struct
import zlib

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage, decompress_bounded, inflate

_HEADER = struct.Struct("<BBI")
_STORED, _DEFLATE, _DEFLATE_COLUMNS, _BZIP2 = range(4)
_WORTH_BZIP2 = range(2**13, 2**20)  # its tables cost too much below, and its time above


def pack_integers(values: Array) -> bytes:
    folded = ((values << 1) ^ (values >> 63)).astype("<u8", order="C")
    width = (int(folded.max(initial=0)).bit_length() + 7) // 8
    stack = folded.view(np.uint8).reshape(*values.shape, 8)[:, :, :width].transpose(2, 0, 1)
    planes = stack.tobytes()
    options = {_STORED: planes}
    if len(planes) > 16:
        options[_DEFLATE] = _deflate(planes)
        if len(values) > 1:  # a feature that never varies makes a run down its column
            options[_DEFLATE_COLUMNS] = _deflate(stack.transpose(0, 2, 1).tobytes())
    if len(planes) in _WORTH_BZIP2:
        options[_BZIP2] = bz2.compress(planes, 1)
    method = min(options, key=lambda method: len(options[method]))
    return _HEADER.pack(method, width, len(options[method])) + options[method]


def _deflate(data: bytes) -> bytes:
    """There are few repeats to find but runs, and looking for no more is quick."""
    deflater = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
    return deflater.compress(data) + deflater.flush()


def unpack_integers(data: bytes, shape: tuple[int, int]) -> tuple[Array, bytes]:
    """The first block, and what follows it."""
    if len(data) < _HEADER.size:
        raise BadMessage("a matrix is cut short")
    (method, width, length), count = _HEADER.unpack_from(data), shape[0] * shape[1]
    planes, rest = data[_HEADER.size : _HEADER.size + length], data[_HEADER.size + length :]
    if width > 7 or method > _BZIP2 or len(planes) != length:
        raise BadMessage("a matrix is damaged")
    if method in (_DEFLATE, _DEFLATE_COLUMNS):
        planes = inflate(planes, width * count)
    elif method == _BZIP2:
        planes = decompress_bounded(bz2.BZ2Decompressor(), planes, width * count)
    if len(planes) != width * count:
        raise BadMessage("a matrix has the wrong length")
    folded = np.zeros(count, np.int64)
    for plane, part in enumerate(np.frombuffer(planes, np.uint8).reshape(width, count)):
        folded |= part.astype(np.int64) << 8 * plane
    values = (folded >> 1) ^ -(folded & 1)
    return values.reshape(shape, order="F" if method == _DEFLATE_COLUMNS else "C"), rest
