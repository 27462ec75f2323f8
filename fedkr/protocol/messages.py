"""The one way to declare a message: a dataclass, whose fields' types say how it is sent.

A field that has its default stays off the wire. Reading checks every value's type and range.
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


class WireFormat(NamedTuple):
    """How one value stands in a body, under a key."""

    write: Callable[[str, Any], Body]
    read: Callable[[Body, str], Any]


def sent_as(
    key: str, default: Any = MISSING, form: WireFormat | None = None, always: bool = False
) -> Any:
    """A field with its own `key` or `form`. With `always`, its default is sent too.

    A message within a message shares its body, and is there if `key` is.
    """
    return field(default=default, metadata={"key": key, "form": form, "always": always})


def not_serialised(default: Any) -> Any:
    """A field that only the sender needs. The receiver sees its default."""
    return field(default=default, metadata={"home": True})


@dataclass(frozen=True, eq=False)
class DeclaredMessage:
    """The base of every message."""

    def to_body(self, prefix: str = "") -> Body:
        body: Body = {}
        for name, key, form, default, always in _plan(cast(Any, type(self))):
            value = getattr(self, name)
            if always or _differs(value, default):
                body |= form.write(prefix + key, value)
        return body

    def non_default_fields(self) -> set[str]:
        """The names of the fields that do not have their defaults."""
        plan = _plan(cast(Any, type(self)))
        return {own.name for own in plan if _differs(getattr(self, own.name), own.default)}

    @classmethod
    def from_body(cls, body: Body, prefix: str = "") -> Self:
        """Raises BadMessage for a body that is no such message."""
        values = {
            name: form.read(body, prefix + key)
            for name, key, form, _, always in _plan(cast(Any, cls))
            if always or prefix + key in body
        }
        return cls(**values).validate()

    def validate(self) -> Self:
        """The message as its receiver may use it. Raises BadMessage if its fields disagree."""
        return self


@dataclass(frozen=True, eq=False)
class TaggedMessage(DeclaredMessage):
    """A message of one of many kinds. It is sent as its class's name, and its fields by number."""

    classes_by_name: ClassVar[dict[str, type["TaggedMessage"]]] = {}

    def __init_subclass__(cls) -> None:
        TaggedMessage.classes_by_name[cls.__name__] = cls


class _Planned(NamedTuple):
    name: str
    key: str
    form: WireFormat
    default: Any
    always: bool


@cache
def _plan(kind: Any) -> list[_Planned]:
    plan = list[_Planned]()
    for own in (own for own in fields(kind) if not own.metadata.get("home")):
        key = (
            str(len(plan)) if issubclass(kind, TaggedMessage) else own.metadata.get("key", own.name)
        )
        always = own.metadata.get("always") or own.default is MISSING
        form = own.metadata.get("form") or _form_of(own.type)
        plan.append(_Planned(own.name, key, form, own.default, always))
    return plan


def _differs(value: Any, default: Any) -> bool:
    return isinstance(value, np.ndarray) or value != default


def _form_of(kind: Any) -> WireFormat:
    if get_origin(kind) in (Union, UnionType):
        [kind] = set(get_args(kind)) - {NoneType}
    if kind == Array:
        return WireFormat(lambda key, values: {key: pack_floats(values)}, get_floats)
    if get_origin(kind) in (list, tuple):
        item, make = get_args(kind)[0], parse_sets if kind == Sizes else get_origin(kind)
        return WireFormat(
            lambda k, values: {k: list(values)}, lambda b, k: make(get_list(b, k, item))
        )
    if issubclass(kind, TaggedMessage):
        return WireFormat(_write_tagged, lambda body, key: _read_tagged(body, key, kind))
    if issubclass(kind, DeclaredMessage):
        return WireFormat(lambda _, inner: inner.to_body(), lambda body, _: kind.from_body(body))
    return WireFormat(
        lambda key, value: {key: kind(value)}, lambda body, key: get_value(body, key, kind)
    )


def _write_tagged(key: str, message: TaggedMessage) -> Body:
    return {key: type(message).__name__} | message.to_body(f"{key}.")


def _read_tagged(body: Body, key: str, wanted: type[TaggedMessage]) -> TaggedMessage:
    kind = TaggedMessage.classes_by_name.get(get_value(body, key, str))
    if kind is None or not issubclass(kind, wanted):
        raise BadMessage("it asks an unknown question; install the same fedkr")
    return kind.from_body(body, f"{key}.")
