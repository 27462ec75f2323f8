"""What every engine needs from Flower, and it does not export. Tested with Flower 1.42."""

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
_SCALAR_FIELDS = {bool: "bool", int: "sint64", float: "double", str: "string", bytes: "bytes"}


def config_records(bodies: Mapping[str, Mapping[str, Any]]) -> RecordDict:
    """Flower's check of a value takes microseconds, so it is kept for those that are no scalars."""
    records = RecordDict()
    for name, values in bodies.items():
        record = records.__dict__["_data"][name] = ConfigRecord()
        record.__dict__["_data"].update(values)
        for key, value in values.items():
            if type(value) not in _SCALAR_FIELDS:
                record[key] = value
    return records


def envelope_to_proto(message: Message) -> ProtoMessage:
    """All but the content."""
    error = error_to_proto(message.error) if message.has_error() else None
    return ProtoMessage(metadata=metadata_to_proto(message.metadata), error=error)


def content_to_proto(records: RecordDict) -> ProtoMessage:
    """The content alone. Flower's way copies each value once for every level of nesting."""
    items = records_of(records).items()
    if not items or not all(type(record) is ConfigRecord for _, record in items):
        return ProtoMessage(content=recorddict_to_proto(records))
    proto = ProtoMessage()
    for name, record in items:
        own = proto.content.items.add(key=name).config_record
        own.SetInParent()
        for key, value in values_of(record).items():
            field = _SCALAR_FIELDS.get(type(value))
            if field and not (field == "sint64" and cast(int, value) >= 2**63):
                setattr(own.items.add(key=key).value, field, value)
            else:
                own.MergeFrom(config_record_to_proto(ConfigRecord({key: cast(Any, value)})))
    return proto


def content_from_proto(proto: ProtoMessage) -> RecordDict | None:
    items = proto.content.items
    if not items or not all(item.HasField("config_record") for item in items):
        return recorddict_from_proto(proto.content) if proto.HasField("content") else None
    return config_records(
        {item.key: {e.key: _value(e.value) for e in item.config_record.items} for item in items}
    )


def _value(proto: Any) -> Any:
    field = proto.WhichOneof("value")
    return list(getattr(proto, field).vals) if field.endswith("list") else getattr(proto, field)


def message_from_envelope(envelope: ProtoMessage, content: RecordDict | None) -> Message:
    error = error_from_proto(envelope.error) if envelope.HasField("error") else None
    return make_message(metadata_from_proto(envelope.metadata), content, error)


def values_of(record: object) -> dict[str, Any]:
    """Of a ConfigRecord; none for anything else."""
    return record.__dict__["_data"] if isinstance(record, ConfigRecord) else {}


def records_of(content: RecordDict) -> dict[str, Any]:
    return cast(dict[str, Any], content.__dict__["_data"])


def set_message_id(message: Message, id: str) -> None:
    message.metadata.__dict__["_message_id"] = id


@contextmanager
def server_identity(run_id: int) -> Iterator[None]:
    """No Message can be made until this process has an identity."""
    before = TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id
    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, run_id, SUPERLINK_NODE_ID
    try:
        yield
    finally:
        TaskIdentity._task_id, TaskIdentity._run_id, TaskIdentity._node_id = before
