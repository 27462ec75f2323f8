"""Declare a message as a dataclass, whose fields' types say how it is sent and checked.

This is the one way to declare a message. A field that has its default stays off the wire, and
reading checks every value's type and range. A field may be a scalar, a list or tuple of scalars,
an array of floats, which arrives flat, or another message. Anything else needs a `WireFormat`.
"""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, NamedTuple, Self, Union, cast, get_args, get_origin

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import Sizes, parse_sets
from fedkr.protocol.body import BadMessage, Body, get_floats, get_list, get_value, pack_floats

_NOT_SERIALISED = "not_serialised"  # the key, in a field's metadata, that keeps it off the wire


@dataclass(frozen=True, eq=False)
class DeclaredMessage:
    """A declared message writes its fields into a body, and reads them back.

    Every message derives from this class. A field is sent under its name, unless it has `sent_as`.
    """

    def to_body(self, prefix: str = "") -> Body:
        """Write the message as a body, with `prefix` before each field's key."""
        body: Body = {}
        for name, key, wire_format, default, always in _wire_fields(cast(Any, type(self))):
            value = getattr(self, name)
            if always or _differs(value, default):
                body |= wire_format.write(prefix + key, value)
        return body

    @classmethod
    def from_body(cls, body: Body, prefix: str = "") -> Self:
        """Read a message from a body, or raise BadMessage if that holds no such message."""
        values = {}
        for name, key, wire_format, _, always in _wire_fields(cast(Any, cls)):
            if always or prefix + key in body:
                values[name] = wire_format.read(body, prefix + key)
        return cls(**values).validate()

    def validate(self) -> Self:
        """Return the message as its receiver may use it, or raise BadMessage.

        A subclass checks here that its fields agree with each other.
        """
        return self

    def non_default_fields(self) -> set[str]:
        """Return the names of the fields that do not have their defaults."""
        return {
            wire_field.name
            for wire_field in _wire_fields(cast(Any, type(self)))
            if _differs(getattr(self, wire_field.name), wire_field.default)
        }


@dataclass(frozen=True, eq=False)
class TaggedMessage(DeclaredMessage):
    """A tagged message is one of many classes that a field can hold, as a query is.

    It is sent as its class's name, and its fields go by number. So to rename a subclass, or to
    reorder its fields, changes the protocol.
    """

    classes_by_name: ClassVar[dict[str, type["TaggedMessage"]]] = {}

    def __init_subclass__(cls) -> None:
        TaggedMessage.classes_by_name[cls.__name__] = cls


class WireFormat(NamedTuple):
    """A wire format says how one value stands in a body, under a key.

    `write(key, value)` returns the entries to add to the body, and `read(body, key)` the value.
    """

    write: Callable[[str, Any], Body]
    read: Callable[[Body, str], Any]


def sent_as(
    key: str, default: Any = MISSING, wire_format: WireFormat | None = None, always: bool = False
) -> Any:
    """Declare a field that has its own `key` on the wire, or its own `wire_format`.

    With `always`, its default is sent too. A message within a message shares the outer one's body,
    and counts as present if `key` is.
    """
    return field(default=default, metadata={"key": key, "form": wire_format, "always": always})


def not_serialised(default: Any) -> Any:
    """Declare a field that only the sender needs. The receiver sees its default."""
    return field(default=default, metadata={_NOT_SERIALISED: True})


class _WireField(NamedTuple):
    """A wire field holds all that it takes to write and read one field of a message."""

    name: str
    key: str
    wire_format: WireFormat
    default: Any
    always: bool


@cache
def _wire_fields(message_class: Any) -> list[_WireField]:
    """Work out how each field of a class of message is sent, in the order of their declaration."""
    wire_fields: list[_WireField] = []
    for declared in fields(message_class):
        metadata = declared.metadata
        if metadata.get(_NOT_SERIALISED):
            continue

        if issubclass(message_class, TaggedMessage):
            key = str(len(wire_fields))
        else:
            key = metadata.get("key", declared.name)
        always = metadata.get("always") or declared.default is MISSING
        wire_format = metadata.get("form") or _format_for_type(declared.type)
        wire_fields.append(_WireField(declared.name, key, wire_format, declared.default, always))
    return wire_fields


def _differs(value: Any, default: Any) -> bool:
    return isinstance(value, np.ndarray) or value != default


def _format_for_type(field_type: Any) -> WireFormat:
    if get_origin(field_type) in (Union, UnionType):  # an optional field
        [field_type] = set(get_args(field_type)) - {NoneType}

    if field_type == Array:
        return WireFormat(lambda key, values: {key: pack_floats(values)}, get_floats)

    if get_origin(field_type) in (list, tuple):
        item_type = get_args(field_type)[0]
        from_list = parse_sets if field_type == Sizes else get_origin(field_type)
        return WireFormat(
            write=lambda key, values: {key: list(values)},
            read=lambda body, key: from_list(get_list(body, key, item_type)),
        )

    if issubclass(field_type, TaggedMessage):
        return WireFormat(_write_tagged, lambda body, key: _read_tagged(body, key, field_type))

    if issubclass(field_type, DeclaredMessage):
        return WireFormat(
            write=lambda _, inner: inner.to_body(),
            read=lambda body, _: field_type.from_body(body),
        )

    return WireFormat(
        write=lambda key, value: {key: field_type(value)},
        read=lambda body, key: get_value(body, key, field_type),
    )


def _write_tagged(key: str, message: TaggedMessage) -> Body:
    return {key: type(message).__name__} | message.to_body(f"{key}.")


def _read_tagged(body: Body, key: str, base_class: type[TaggedMessage]) -> TaggedMessage:
    message_class = TaggedMessage.classes_by_name.get(get_value(body, key, str))
    if message_class is None or not issubclass(message_class, base_class):
        raise BadMessage("it asks an unknown question; install the same fedkr")
    return message_class.from_body(body, f"{key}.")
