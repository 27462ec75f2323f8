"""Messages as bytes, and how many of them.

A message's bytes are its metadata's and then its content's. Messages that share their content,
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

_SIZES = "_fedkr_sizes"


def serialise(message: Message) -> bytes:
    """The message remembers its size, so neither it nor its content may change afterwards."""
    content, scores = _written(message.content) if message.has_content() else (b"", 0)
    data: bytes = envelope_to_proto(message).SerializeToString() + content
    message.__dict__[_SIZES] = len(data), scores
    return data


def deserialise(data: bytes, shared: bool = False) -> Message:
    """With `shared`, its content may be that of the last such message, and must not be changed."""
    cut = _envelope_length(data) if shared else 0
    if 0 < cut < len(data) and data[cut] == _CONTENT:
        envelope, (content, scores) = ProtoMessage.FromString(data[:cut]), _read_once(data[cut:])
    else:
        content, scores = _content_of(envelope := ProtoMessage.FromString(data))
    message = message_from_envelope(envelope, content)
    message.__dict__[_SIZES] = len(data), scores
    return message


def message_size(message: Message) -> tuple[int, int]:
    """The length of the serialised message, and how much of it exists only for scoring."""
    if known := message.__dict__.get(_SIZES):
        return known
    proto = content_to_proto(message.content) if message.has_content() else ProtoMessage()
    return envelope_to_proto(message).ByteSize() + proto.ByteSize(), _score_bytes(proto)


def _write(content: RecordDict) -> tuple[bytes, int]:
    return (proto := content_to_proto(content)).SerializeToString(), _score_bytes(proto)


def _content_of(proto: ProtoMessage) -> tuple[RecordDict | None, int]:
    return content_from_proto(proto), _score_bytes(proto)


_written = cache_last_call(_write)
_read_once = cache_last_call(lambda data: _content_of(ProtoMessage.FromString(data)), operator.eq)
_METADATA, _CONTENT = 0x0A, 0x12  # protobuf's tags for those fields


def _envelope_length(data: bytes) -> int:
    """Of the metadata, whose length takes a byte or two after its tag. Otherwise 0."""
    if len(data) < 3 or data[0] != _METADATA or data[1] & data[2] & 0x80:
        return 0
    return 2 + data[1] if data[1] < 0x80 else 3 + (data[1] & 0x7F) + (data[2] << 7)


def _score_bytes(proto: ProtoMessage) -> int:
    """Takes those records out."""
    items = proto.content.items
    scores = [at for at, item in enumerate(items) if item.key.partition(".")[0] == SCORE_RECORD]
    total = proto.ByteSize() if scores else 0
    for at in reversed(scores):
        del items[at]
    return total and total - proto.ByteSize()
