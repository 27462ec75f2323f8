"""Write and read a message's body: a flat dict of scalars, lists and byte strings.

Nothing in a body that has arrived is to be trusted. So each `get_...` function checks the type
and the range of what it reads, and raises `BadMessage`.
"""

import itertools
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from fedkr.core.model import Array
from fedkr.protocol.flower_internals import config_records, records_of, values_of

Body = dict[str, Any]
T = TypeVar("T")

PROTOCOL_VERSION = 4

# The types of message, as Flower names them.
HELLO_MESSAGE = "query"  # the greeting, which a site answers with its `Hello`
SYNC_MESSAGE = "query.sync"  # brings a site's model back after a resume
START_MESSAGE = "train.start"  # a query outside the rounds, as in the start
ROUND_MESSAGE = "train"  # a round's model and query
SCORE_MESSAGE = "evaluate"  # a model that is only to be scored

MAIN_RECORD = "fedkr"
# What exists only to score a run has a record of its own, so that its bytes are counted apart.
SCORE_RECORD = "score"
# Flower sends each record as one object, and drops one that takes over 180 s to upload.
_MAX_RECORD_BYTES = 2**18

# The largest magnitude of a number. It is above any sum of squares of values within the limits,
# and safe to add up.
MAX_WIRE_VALUE = 1e220

# Packed counts begin with one byte: their width in bytes, and this bit if they are deflated.
_DEFLATED_BIT = 0x80
_DTYPE_BY_WIDTH = {width: np.dtype(f"<u{width}") for width in (1, 2, 4, 8)}
# The width of packed counts, by the number of bytes that the largest of them needs.
_WIDTH_BY_BYTES_NEEDED = (1, 1, 2, 4, 4, 8, 8, 8, 8)
# Up to so many bytes of counts, deflating is not tried. Lower may save bytes, and takes time.
_MAX_UNDEFLATED_BYTES = 64
# Up to so many bytes zlib gets small tables, since clearing full ones would take most of the time.
_MAX_SMALL_TABLE_BYTES = 1024


class BadMessage(Exception):
    """A message is damaged, or makes no sense."""


def to_records(main: Body, score: Body | None = None) -> RecordDict:
    """Put a body, and what exists only to score the run, into a Flower message's content.

    Bytes that do not fit in a record go on in further ones, called NAME.1, NAME.2 and so on.
    """
    bodies = {MAIN_RECORD: main}
    if score:
        bodies[SCORE_RECORD] = score

    records = {}
    for name, body in bodies.items():
        for index, part in enumerate(_split_into_records(body)):
            records[f"{name}.{index}" if index else name] = part
    return config_records(records)


def _split_into_records(body: Body) -> list[Body]:
    """Cut a body's long byte strings. The first part has every key, and the rest their tails."""
    parts = [dict(body)]
    room = _MAX_RECORD_BYTES
    for key, value in body.items():
        if not isinstance(value, bytes):
            continue
        if len(value) <= room:
            room -= len(value)
            continue

        parts[0][key] = value[:room]
        for start in range(room, len(value), _MAX_RECORD_BYTES):
            # The start keeps equal stretches apart, which Flower would take for one object.
            parts.append({key: value[start : start + _MAX_RECORD_BYTES], "": start})
        room = 0
    return parts


def read_body(records: RecordDict, name: str = MAIN_RECORD) -> Body:
    """Return the body in the record `name`, with the byte strings that were cut joined again.

    The body is empty if there is no such record.
    """
    records_by_name = records_of(records)
    body: Body = dict(values_of(records_by_name.get(name)))

    chunks_by_key: dict[str, list[bytes]] = {}
    for index in itertools.count(1):
        continuation = records_by_name.get(f"{name}.{index}")
        if not isinstance(continuation, ConfigRecord):
            break
        for key, value in continuation.items():
            if isinstance(value, bytes) and isinstance(body.get(key), bytes):
                chunks_by_key.setdefault(key, [body[key]]).append(value)
    return body | {key: b"".join(chunks) for key, chunks in chunks_by_key.items()}


def get_value(body: Mapping[str, Any], key: str, value_type: type[T], min_value: float = 0) -> T:
    """Return the value under `key`, which must be of exactly that type.

    A number must also lie between `min_value` and `MAX_WIRE_VALUE`, which rules out NaN.
    """
    value = body.get(key)
    if type(value) is not value_type:
        raise BadMessage(f"{key} is missing or of the wrong type")
    if isinstance(value, int | float) and not min_value <= value <= MAX_WIRE_VALUE:
        raise BadMessage(f"{key} is {value}")
    return value


def get_list(body: Mapping[str, Any], key: str, item_type: type[T]) -> list[T]:
    """Return the list under `key`, whose items must be of exactly that type."""
    values = get_value(body, key, list)
    if any(type(value) is not item_type for value in values):
        raise BadMessage(f"{key} holds values of the wrong type")
    return values


def pack_counts(counts: Array) -> bytes:
    """Write whole numbers exactly, for `get_counts` to read.

    A byte for their width comes first, and then the values, deflated if that is shorter.
    """
    counts = np.asarray(counts, np.int64).view(np.uint64)
    largest = int(np.maximum.reduce(counts, None, initial=0))
    width = _WIDTH_BY_BYTES_NEEDED[(largest.bit_length() + 7) // 8]
    plain = counts.astype(_DTYPE_BY_WIDTH[width]).tobytes()

    if len(plain) > _MAX_UNDEFLATED_BYTES:
        deflated = _deflate(plain)
        if len(deflated) < len(plain):
            return bytes([width | _DEFLATED_BIT]) + deflated
    return bytes([width]) + plain


def _deflate(data: bytes) -> bytes:
    if len(data) <= _MAX_SMALL_TABLE_BYTES:
        deflater = zlib.compressobj(6, zlib.DEFLATED, wbits=-11, memLevel=5)
    else:
        deflater = zlib.compressobj(6, zlib.DEFLATED, wbits=-15, memLevel=8)
    return deflater.compress(data) + deflater.flush()


def get_counts(body: Mapping[str, Any], key: str, size: int, max_count: int) -> Array:
    """Return the counts under `key`, which must be `size` whole numbers from 0 to `max_count`."""
    data = get_value(body, key, bytes)
    width = data[0] & ~_DEFLATED_BIT if data else 0
    if width not in _DTYPE_BY_WIDTH:
        raise BadMessage(f"{key} is damaged")

    plain = inflate(data[1:], size * width) if data[0] & _DEFLATED_BIT else data[1:]
    if len(plain) != size * width:
        raise BadMessage(f"{key} has the wrong length")

    counts = np.frombuffer(plain, _DTYPE_BY_WIDTH[width])
    if size and max_count < 256**width - 1 and int(np.maximum.reduce(counts)) > max_count:
        raise BadMessage(f"{key} is negative or too large")
    return counts.astype(np.int64)


def inflate(data: bytes, max_bytes: int) -> bytes:
    """Undo deflate, for data without a header that must come to at most `max_bytes`."""
    return decompress_bounded(zlib.decompressobj(-15), data, max_bytes)


def decompress_bounded(decompressor: Any, data: bytes, max_bytes: int) -> bytes:
    """Decompress one whole stream to at most `max_bytes`, whatever the data claims."""
    try:
        plain = decompressor.decompress(data, max_bytes + 1)
    except (zlib.error, OSError):
        raise BadMessage("compressed data is damaged") from None
    if len(plain) > max_bytes or not decompressor.eof or decompressor.unused_data:
        raise BadMessage("compressed data has the wrong length")
    return plain


def pack_floats(values: Array) -> bytes:
    """Write values as float64, which suits the few that are sent once and must be exact."""
    return np.asarray(values, "<f8").tobytes()


def get_floats(body: Mapping[str, Any], key: str, *sizes: int) -> Array:
    """Return the finite floats under `key`, as a flat array.

    Their number must be one of `sizes`, if any is given.
    """
    data = get_value(body, key, bytes)
    if len(data) % 8 or (sizes and len(data) // 8 not in sizes):
        raise BadMessage(f"{key} has the wrong length")
    return require_finite(np.frombuffer(data, "<f8"))


def require_finite(values: Array) -> Array:
    """Return `values`, or raise BadMessage if one is NaN or beyond `MAX_WIRE_VALUE`."""
    if values.size and not -MAX_WIRE_VALUE <= values.min() <= values.max() <= MAX_WIRE_VALUE:
        raise BadMessage("it holds NaN, or values that are infinite or too large")
    return values
