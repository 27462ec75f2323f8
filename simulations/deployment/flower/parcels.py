"""A small reply and the next message in one request, where Flower would make eight.

Each request has signed headers, which cost more than most of a run's messages. A parcel holds
Flower's own calls and objects: up, a poll and perhaps a reply; down, the poll's answer.
"""

import zlib
from collections.abc import Iterator, Sequence

from flwr.proto.fleet_pb2 import PushMessagesRequest, PushMessagesResponse
from flwr.proto.message_pb2 import PushObjectRequest
from flwr.supercore.inflatable.inflatable_object import get_object_id
from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import BytesValue

from fedkr.protocol.body import BadMessage, inflate

MAX_CONTENT_BYTES = (
    2**17
)  # bytes of a message's objects; larger ones go one by one, as Flower has it
MAX_PARCEL_BYTES, _MOST_PARTS = 2 * MAX_CONTENT_BYTES, 16


def fits_in_parcel(objects: Sequence[bytes]) -> bool:
    return sum(map(len, objects)) <= MAX_CONTENT_BYTES and len(objects) <= _MOST_PARTS - 2


def pack(parts: Sequence[bytes]) -> BytesValue:
    """Deflated, since each object's id stands in it several times."""
    joined = b"".join(len(own).to_bytes(3, "little") + own for own in parts)
    return BytesValue(value=zlib.compress(joined, 6, -15))


def unpack(parcel: BytesValue | bytes) -> list[bytes]:
    """There is at least one part."""
    try:
        packed = BytesValue.FromString(parcel) if isinstance(parcel, bytes) else parcel
    except DecodeError:
        raise BadMessage("it is no parcel") from None
    rest, parts = inflate(packed.value, MAX_PARCEL_BYTES), list[bytes]()
    while rest or not parts:
        end = 3 + int.from_bytes(rest[:3], "little")
        if end > len(rest) or len(parts) == _MOST_PARTS:
            raise BadMessage("it is no parcel")
        parts.append(rest[3:end])
        rest = rest[end:]
    return parts


def object_pushes(announcement: bytes, answer: bytes, objects: Sequence[bytes]) -> Iterator[bytes]:
    """The calls that a node would make once the SuperLink has answered its announcement."""
    pushed, wanted = (
        PushMessagesRequest.FromString(announcement),
        PushMessagesResponse.FromString(answer),
    )
    for content in (own for own in objects if get_object_id(own) in wanted.objects_to_push):
        yield PushObjectRequest(
            node=pushed.node,
            run_id=pushed.messages_list[0].metadata.run_id,
            session_id=wanted.session_id,
            object_id=get_object_id(content),
            object_content=content,
        ).SerializeToString()
