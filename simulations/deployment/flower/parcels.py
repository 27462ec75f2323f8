"""Carry a small reply and the next message in one request, where Flower would make eight.

Each request has signed headers, which cost more than most of a run's messages. A parcel is a list
of parts, which are Flower's own calls and objects:

- up: a poll; then, if there is a reply, the request that announces it, and its objects.
- down: the poll's answer; then, if there is a message, its objects.
"""

import zlib
from collections.abc import Iterator, Sequence

from flwr.proto.fleet_pb2 import PushMessagesRequest, PushMessagesResponse
from flwr.proto.message_pb2 import PushObjectRequest
from flwr.supercore.inflatable.inflatable_object import get_object_id
from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import BytesValue

from fedkr.protocol.body import BadMessage, inflate

# A message's objects may have so many bytes in all. Larger ones go one by one, as Flower has it.
MAX_CONTENT_BYTES = 2**17
# The limit of a whole parcel, deflated or not. It leaves room for the calls beside the objects.
MAX_PARCEL_BYTES = 2 * MAX_CONTENT_BYTES

# A parcel with more parts is refused. A message with more objects goes in Flower's own way.
_MAX_PARTS = 16
# Two of the parts are kept for the poll and the announcement.
_MAX_OBJECTS = _MAX_PARTS - 2
# Each part follows its length, which is written in so many bytes, with the lowest first.
_LENGTH_BYTES = 3


def fits_in_parcel(objects: Sequence[bytes]) -> bool:
    """Say whether a message's objects are small and few enough to go in one parcel."""
    return sum(map(len, objects)) <= MAX_CONTENT_BYTES and len(objects) <= _MAX_OBJECTS


def pack(parts: Sequence[bytes]) -> BytesValue:
    """Join parts into a parcel, which is deflated since it has each object's id several times."""
    joined = b"".join(len(part).to_bytes(_LENGTH_BYTES, "little") + part for part in parts)
    return BytesValue(value=zlib.compress(joined, level=6, wbits=-zlib.MAX_WBITS))


def unpack(parcel: BytesValue | bytes) -> list[bytes]:
    """Return a parcel's parts, of which there is at least one, or raise BadMessage."""
    try:
        packed = BytesValue.FromString(parcel) if isinstance(parcel, bytes) else parcel
    except DecodeError:
        raise BadMessage("it is no parcel") from None

    remaining = inflate(packed.value, MAX_PARCEL_BYTES)
    parts: list[bytes] = []
    while remaining or not parts:
        end = _LENGTH_BYTES + int.from_bytes(remaining[:_LENGTH_BYTES], "little")
        if end > len(remaining) or len(parts) == _MAX_PARTS:
            raise BadMessage("it is no parcel")
        parts.append(remaining[_LENGTH_BYTES:end])
        remaining = remaining[end:]
    return parts


def object_pushes(announcement: bytes, answer: bytes, objects: Sequence[bytes]) -> Iterator[bytes]:
    """Yield the calls by which a node would push a reply's `objects` to the SuperLink.

    `announcement` is the node's request that announced the reply. `answer` is the SuperLink's
    response to it, which names the objects that it wants.
    """
    request = PushMessagesRequest.FromString(announcement)
    response = PushMessagesResponse.FromString(answer)
    for content in objects:
        object_id = get_object_id(content)
        if object_id not in response.objects_to_push:
            continue
        push = PushObjectRequest(
            node=request.node,
            run_id=request.messages_list[0].metadata.run_id,
            session_id=response.session_id,
            object_id=object_id,
            object_content=content,
        )
        yield push.SerializeToString()
