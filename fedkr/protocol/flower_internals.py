"""Hold what every engine needs from Flower, and Flower does not export.

It is tested with Flower 1.42.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.app.message.message import make_message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.common.serde import config_record_to_proto, recorddict_from_proto, recorddict_to_proto
from flwr.common.serde_utils import (
    error_from_proto,
    error_to_proto,
    metadata_from_proto,
    metadata_to_proto,
)
from flwr.proto.message_pb2 import Message as ProtoMessage
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["ErrorCode", "ProtoMessage", "Run"]

# The field of Flower's protobuf that holds each type of scalar.
_PROTO_FIELD_BY_TYPE = {
    bool: "bool",
    int: "sint64",
    float: "double",
    str: "string",
    bytes: "bytes",
}
_SINT64_LIMIT = 2**63  # the first whole number that does not fit the field for ints


def config_records(bodies: Mapping[str, Mapping[str, Any]]) -> RecordDict:
    """Make a message's content, with a ConfigRecord for each named body.

    Flower's check of a value takes microseconds, so only the values that are no scalars get it.
    """
    records = RecordDict()
    for name, values in bodies.items():
        record = ConfigRecord()
        records.__dict__["_data"][name] = record
        record.__dict__["_data"].update(values)
        for key, value in values.items():
            if type(value) not in _PROTO_FIELD_BY_TYPE:
                record[key] = value  # Flower checks what is set in this way
    return records


def records_of(content: RecordDict) -> dict[str, Any]:
    """Return the dict in which a message's content keeps its records, without a copy."""
    return cast(dict[str, Any], content.__dict__["_data"])


def values_of(record: object) -> dict[str, Any]:
    """Return the dict in which a ConfigRecord keeps its values, or an empty one for all else."""
    return record.__dict__["_data"] if isinstance(record, ConfigRecord) else {}


def envelope_to_proto(message: Message) -> ProtoMessage:
    """Convert a message's envelope, which is all but its content, to protobuf."""
    error = error_to_proto(message.error) if message.has_error() else None
    return ProtoMessage(metadata=metadata_to_proto(message.metadata), error=error)


def message_from_envelope(envelope: ProtoMessage, content: RecordDict | None) -> Message:
    """Make a message of an envelope in protobuf and a content that is converted already."""
    error = error_from_proto(envelope.error) if envelope.HasField("error") else None
    return make_message(metadata_from_proto(envelope.metadata), content, error)


def content_to_proto(records: RecordDict) -> ProtoMessage:
    """Convert a message's content alone to protobuf.

    Flower's way copies each value once for every level of nesting. So scalars in ConfigRecords are
    written in place here, and only the rest is left to Flower.
    """
    named_records = records_of(records).items()
    if not named_records or not all(type(record) is ConfigRecord for _, record in named_records):
        return ProtoMessage(content=recorddict_to_proto(records))

    proto = ProtoMessage()
    for name, record in named_records:
        record_proto = proto.content.items.add(key=name).config_record
        record_proto.SetInParent()  # so that an empty record is there too
        for key, value in values_of(record).items():
            field = _PROTO_FIELD_BY_TYPE.get(type(value))
            if field and not (field == "sint64" and cast(int, value) >= _SINT64_LIMIT):
                setattr(record_proto.items.add(key=key).value, field, value)
            else:
                lone_value = ConfigRecord({key: cast(Any, value)})
                record_proto.MergeFrom(config_record_to_proto(lone_value))
    return proto


def content_from_proto(proto: ProtoMessage) -> RecordDict | None:
    """Convert a message's content from protobuf, or return None if it has none."""
    items = proto.content.items
    if not items or not all(item.HasField("config_record") for item in items):
        return recorddict_from_proto(proto.content) if proto.HasField("content") else None

    bodies = {}
    for item in items:
        entries = item.config_record.items
        bodies[item.key] = {entry.key: _value_from_proto(entry.value) for entry in entries}
    return config_records(bodies)


def _value_from_proto(proto: Any) -> Any:
    field = proto.WhichOneof("value")
    return list(getattr(proto, field).vals) if field.endswith("list") else getattr(proto, field)


def set_message_id(message: Message, message_id: str) -> None:
    """Give a message its id, which Flower's interface only lets us read."""
    message.metadata.__dict__["_message_id"] = message_id


@contextmanager
def server_identity(run_id: int) -> Iterator[None]:
    """Give this process the server's identity meanwhile. No Message can be made without one."""
    previous = TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id
    TaskIdentity.task_id = 1
    TaskIdentity.run_id = run_id
    TaskIdentity.node_id = SUPERLINK_NODE_ID
    try:
        yield
    finally:
        TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id = previous
