"""Pack a matrix of whole numbers into a short block of bytes, without loss.

A block is its method and its width (a byte each), its length (uint32), and the data. Small
magnitudes of either sign become small bytes. The bytes are laid out plane by plane: every value's
lowest byte, then every value's next, up to the width. The method that packs them shortest is used.
"""

import bz2
import struct
import zlib

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage, decompress_bounded, inflate

_HEADER = struct.Struct("<BBI")

# The methods.
_STORED = 0
_DEFLATE = 1
_DEFLATE_COLUMNS = 2  # deflate, with each plane taken column by column
_BZIP2 = 3

# Up to so many bytes are stored without a try at deflate. Lower may save bytes, and takes time.
_MAX_UNDEFLATED_BYTES = 16
# The lengths in bytes at which bzip2 is tried. Its tables cost too much below, and its time above.
_BZIP2_LENGTHS = range(2**13, 2**20)
# The most bytes of a value that are read. An eighth would reach the sign bit of an int64.
_MAX_WIDTH = 7


def pack_integers(values: Array) -> bytes:
    """Write a matrix of int64 as one block. Its shape is left for the reader to know."""
    # Zigzag coding: 0, -1, 1, -2, ... become 0, 1, 2, 3, ...
    zigzag = ((values << 1) ^ (values >> 63)).astype("<u8", order="C")
    width = (int(zigzag.max(initial=0)).bit_length() + 7) // 8
    value_bytes = zigzag.view(np.uint8).reshape(*values.shape, 8)
    planes = value_bytes[:, :, :width].transpose(2, 0, 1)  # (width, n_rows, n_columns)
    plain = planes.tobytes()

    data_by_method = {_STORED: plain}
    if len(plain) > _MAX_UNDEFLATED_BYTES:
        data_by_method[_DEFLATE] = _deflate_runs(plain)
        if len(values) > 1:  # a feature that never varies makes a run down its column
            data_by_method[_DEFLATE_COLUMNS] = _deflate_runs(planes.transpose(0, 2, 1).tobytes())
    if len(plain) in _BZIP2_LENGTHS:
        data_by_method[_BZIP2] = bz2.compress(plain, 1)

    best_method = min(data_by_method, key=lambda method: len(data_by_method[method]))
    data = data_by_method[best_method]
    return _HEADER.pack(best_method, width, len(data)) + data


def unpack_integers(data: bytes, shape: tuple[int, int]) -> tuple[Array, bytes]:
    """Read the first block as a matrix of that shape, and return it with the bytes that follow."""
    if len(data) < _HEADER.size:
        raise BadMessage("a matrix is cut short")
    method, width, length = _HEADER.unpack_from(data)
    end = _HEADER.size + length
    block = data[_HEADER.size : end]
    if width > _MAX_WIDTH or method > _BZIP2 or len(block) != length:
        raise BadMessage("a matrix is damaged")

    n_values = shape[0] * shape[1]
    plain = _decompress(method, block, width * n_values)
    if len(plain) != width * n_values:
        raise BadMessage("a matrix has the wrong length")

    zigzag = np.zeros(n_values, np.int64)
    for index, plane in enumerate(np.frombuffer(plain, np.uint8).reshape(width, n_values)):
        zigzag |= plane.astype(np.int64) << 8 * index
    values = (zigzag >> 1) ^ -(zigzag & 1)
    return values.reshape(shape, order="F" if method == _DEFLATE_COLUMNS else "C"), data[end:]


def _deflate_runs(data: bytes) -> bytes:
    """Deflate by runs alone. There are few other repeats to find, and not looking is quick."""
    deflater = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
    return deflater.compress(data) + deflater.flush()


def _decompress(method: int, block: bytes, max_bytes: int) -> bytes:
    if method in (_DEFLATE, _DEFLATE_COLUMNS):
        return inflate(block, max_bytes)
    if method == _BZIP2:
        return decompress_bounded(bz2.BZ2Decompressor(), block, max_bytes)
    return block
