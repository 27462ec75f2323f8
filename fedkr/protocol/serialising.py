"""Turn Flower's messages into bytes and back, and count those bytes.

A message's bytes are its envelope's and then its content's. Messages that share their content,
as a broadcast's do, have that written once and parsed once.
"""

import operator

from flwr.app import Message, RecordDict

from fedkr.cache import cache_last_call
from fedkr.protocol.body import SCORE_RECORD
from fedkr.protocol.flower_internals import (
    ProtoMessage,
    content_from_proto,
    content_to_proto,
    envelope_to_proto,
    message_from_envelope,
)

# The attribute in which a message remembers what `message_size` is to return.
_SIZES_ATTRIBUTE = "_fedkr_sizes"

# The bytes with which protobuf begins a message's metadata, and its content.
_METADATA_TAG = 0x0A
_CONTENT_TAG = 0x12
# Protobuf writes a length in groups of 7 bits, and sets this bit in each byte but the last.
_CONTINUATION_BIT = 0x80


def serialise(message: Message) -> bytes:
    """Write a message as the bytes that Flower would send.

    The message remembers its size, so neither it nor its content may change afterwards.
    """
    content = b""
    n_score_bytes = 0
    if message.has_content():
        content, n_score_bytes = _write_content_cached(message.content)

    data: bytes = envelope_to_proto(message).SerializeToString() + content
    message.__dict__[_SIZES_ATTRIBUTE] = (len(data), n_score_bytes)
    return data


def deserialise(data: bytes, shared: bool = False) -> Message:
    """Read a message from its bytes.

    With `shared`, its content may be that of the last such message, and must not be changed.
    """
    content_start = _metadata_length(data) if shared else 0
    if 0 < content_start < len(data) and data[content_start] == _CONTENT_TAG:
        envelope = ProtoMessage.FromString(data[:content_start])
        content, n_score_bytes = _parse_content_cached(data[content_start:])
    else:
        envelope = ProtoMessage.FromString(data)
        content, n_score_bytes = _read_content(envelope)

    message = message_from_envelope(envelope, content)
    message.__dict__[_SIZES_ATTRIBUTE] = (len(data), n_score_bytes)
    return message


def message_size(message: Message) -> tuple[int, int]:
    """Return a message's length in bytes, and how many of those exist only to score the run."""
    if remembered := message.__dict__.get(_SIZES_ATTRIBUTE):
        return remembered
    proto = content_to_proto(message.content) if message.has_content() else ProtoMessage()
    n_bytes = envelope_to_proto(message).ByteSize() + proto.ByteSize()
    return n_bytes, _remove_score_records(proto)


def _write_content(content: RecordDict) -> tuple[bytes, int]:
    """Return a content's bytes, and how many of them are the scores'."""
    proto = content_to_proto(content)
    data = proto.SerializeToString()
    return data, _remove_score_records(proto)


def _read_content(proto: ProtoMessage) -> tuple[RecordDict | None, int]:
    """Return a message's content, and how many of its bytes are the scores'."""
    content = content_from_proto(proto)
    return content, _remove_score_records(proto)


def _parse_content(data: bytes) -> tuple[RecordDict | None, int]:
    return _read_content(ProtoMessage.FromString(data))


_write_content_cached = cache_last_call(_write_content)
_parse_content_cached = cache_last_call(_parse_content, operator.eq)


def _metadata_length(data: bytes) -> int:
    """Return how many bytes the metadata takes at the head of a message, with its tag and length.

    That is 0 unless the metadata comes first, and its length takes a byte or two.
    """
    if len(data) < 3 or data[0] != _METADATA_TAG:
        return 0
    low_byte, high_byte = data[1:3]
    if not low_byte & _CONTINUATION_BIT:
        return 2 + low_byte
    if high_byte & _CONTINUATION_BIT:
        return 0
    return 3 + (low_byte & ~_CONTINUATION_BIT) + (high_byte << 7)


def _remove_score_records(proto: ProtoMessage) -> int:
    """Take the scores' records out of `proto`, and return by how many bytes it has shrunk."""
    items = proto.content.items
    indices = [i for i, item in enumerate(items) if item.key.partition(".")[0] == SCORE_RECORD]
    if not indices:
        return 0

    n_bytes_before = proto.ByteSize()
    for index in reversed(indices):
        del items[index]
    return n_bytes_before - proto.ByteSize()
