"""A message's content: named scalars and byte strings, none of them to be trusted."""

import zlib
from collections.abc import Mapping
from itertools import count
from typing import Any, TypeVar

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from fedkr.core.model import Array
from fedkr.protocol.flower_internals import config_records, records_of, values_of

Body = dict[str, Any]
T = TypeVar("T")

PROTOCOL_VERSION = 4
HELLO_MESSAGE, SYNC_MESSAGE, START_MESSAGE, ROUND_MESSAGE, SCORE_MESSAGE = (
    "query",
    "query.sync",
    "train.start",
    "train",
    "evaluate",
)
# What exists only to score a run has a record of its own, so that its bytes are counted apart.
MAIN_RECORD, SCORE_RECORD = "fedkr", "score"
MAX_WIRE_VALUE = 1e220  # above any sum of squares of values within the limits, and safe to add up
_DEFLATED = 0x80
_KINDS = {width: np.dtype(f"<u{width}") for width in (1, 2, 4, 8)}
_WIDTHS = (1, 1, 2, 4, 4, 8, 8, 8, 8)  # by the bytes that the largest value needs
# Flower sends each record as one object, and drops one that takes over 180 s to upload.
_MOST_RECORD_BYTES = 2**18


class BadMessage(Exception):
    """A message that is damaged, or that makes no sense."""


def to_records(main: Body, score: Body | None = None) -> RecordDict:
    """Bytes that do not fit in a record go on in further ones, called NAME.1, NAME.2 and so on."""
    bodies = {MAIN_RECORD: main, SCORE_RECORD: score} if score else {MAIN_RECORD: main}
    return config_records(
        {
            f"{name}.{at}" if at else name: part
            for name, body in bodies.items()
            for at, part in enumerate(_in_parts(body))
        }
    )


def _in_parts(body: Body) -> list[Body]:
    parts, room = [dict(body)], _MOST_RECORD_BYTES
    for key, value in body.items():
        if isinstance(value, bytes):
            if len(value) <= room:
                room -= len(value)
                continue
            parts[0][key] = value[:room]
            starts = range(room, len(value), _MOST_RECORD_BYTES)
            # The place keeps equal stretches apart, which Flower would take for one object.
            parts += [{key: value[at : at + _MOST_RECORD_BYTES], "": at} for at in starts]
            room = max(0, room - len(value))
    return parts


def read_body(records: RecordDict, name: str = MAIN_RECORD) -> Body:
    found = records_of(records)
    body: Body = dict(values_of(found.get(name)))
    pieces: dict[str, list[bytes]] = {}
    for at in count(1):
        if not isinstance(more := found.get(f"{name}.{at}"), ConfigRecord):
            break
        for key, value in more.items():
            if isinstance(value, bytes) and isinstance(body.get(key), bytes):
                pieces.setdefault(key, [body[key]]).append(value)
    return body | {key: b"".join(own) for key, own in pieces.items()}


def get_value(body: Mapping[str, Any], key: str, kind: type[T], least: float = 0) -> T:
    """The value under `key`, which must be of that kind, and as a number at least `least`."""
    value = body.get(key)
    if type(value) is not kind:
        raise BadMessage(f"{key} is missing or of the wrong type")
    if isinstance(value, int | float) and not least <= value <= MAX_WIRE_VALUE:
        raise BadMessage(f"{key} is {value}")
    return value


def get_list(body: Mapping[str, Any], key: str, kind: type[T]) -> list[T]:
    values = get_value(body, key, list)
    if any(type(value) is not kind for value in values):
        raise BadMessage(f"{key} holds values of the wrong type")
    return values


def pack_counts(counts: Array) -> bytes:
    """Exact whole numbers: a byte for their width, then the values, deflated if that is shorter."""
    counts = np.asarray(counts, np.int64).view(np.uint64)
    width = _WIDTHS[(int(np.maximum.reduce(counts, None, initial=0)).bit_length() + 7) // 8]
    packed = plain = counts.astype(_KINDS[width]).tobytes()
    if len(plain) > 64:
        # For a short text, clearing zlib's full tables would take most of the time.
        window, memory = (11, 5) if len(plain) <= 1024 else (15, 8)
        deflater = zlib.compressobj(6, zlib.DEFLATED, -window, memory)
        packed = deflater.compress(plain) + deflater.flush()
    return (
        bytes([width | _DEFLATED]) + packed if len(packed) < len(plain) else bytes([width]) + plain
    )


def get_counts(body: Mapping[str, Any], key: str, size: int, most: int) -> Array:
    """Exactly `size` whole numbers from 0 to `most`."""
    data = get_value(body, key, bytes)
    width = data[0] & ~_DEFLATED if data else 0
    if width not in (1, 2, 4, 8):
        raise BadMessage(f"{key} is damaged")
    plain = inflate(data[1:], size * width) if data[0] & _DEFLATED else data[1:]
    if len(plain) != size * width:
        raise BadMessage(f"{key} has the wrong length")
    counts = np.frombuffer(plain, _KINDS[width])
    if size and most < 256**width - 1 and int(np.maximum.reduce(counts)) > most:
        raise BadMessage(f"{key} is negative or too large")
    return counts.astype(np.int64)


def inflate(data: bytes, most: int) -> bytes:
    return decompress_bounded(zlib.decompressobj(-15), data, most)


def decompress_bounded(inflater: Any, data: bytes, most: int) -> bytes:
    """Never produces more than `most` bytes, whatever the data claims."""
    try:
        plain = inflater.decompress(data, most + 1)
    except (zlib.error, OSError):
        raise BadMessage("compressed data is damaged") from None
    if len(plain) > most or not inflater.eof or inflater.unused_data:
        raise BadMessage("compressed data has the wrong length")
    return plain


def pack_floats(values: Array) -> bytes:
    """float64, for the few values that are sent once and must be exact."""
    return np.asarray(values, "<f8").tobytes()


def get_floats(body: Mapping[str, Any], key: str, *sizes: int) -> Array:
    """As many as one of `sizes`, or any number if none is given."""
    data = get_value(body, key, bytes)
    if len(data) % 8 or (sizes and len(data) // 8 not in sizes):
        raise BadMessage(f"{key} has the wrong length")
    return require_finite(np.frombuffer(data, "<f8"))


def require_finite(values: Array) -> Array:
    if values.size and not -MAX_WIRE_VALUE <= values.min() <= values.max() <= MAX_WIRE_VALUE:
        raise BadMessage("it holds NaN, or values that are infinite or too large")
    return values
