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
from fedkr.protocol.body import BadMessage, Body, get, get_floats, get_list, pack_floats


class Form(NamedTuple):
    """How one value stands in a body, under a key."""

    write: Callable[[str, Any], Body]
    read: Callable[[Body, str], Any]


def sent_as(
    key: str, default: Any = MISSING, form: Form | None = None, always: bool = False
) -> Any:
    """A field with its own `key` or `form`. With `always`, its default is sent too.

    A message within a message shares its body, and is there if `key` is.
    """
    return field(default=default, metadata={"key": key, "form": form, "always": always})


def kept_home(default: Any) -> Any:
    """A field that only the sender needs. The receiver sees its default."""
    return field(default=default, metadata={"home": True})


@dataclass(frozen=True, eq=False)
class Declared:
    """The base of every message."""

    def write(self, prefix: str = "") -> Body:
        body: Body = {}
        for name, key, form, default, always in _plan(cast(Any, type(self))):
            value = getattr(self, name)
            if always or _differs(value, default):
                body |= form.write(prefix + key, value)
        return body

    def given(self) -> set[str]:
        """The names of the fields that do not have their defaults."""
        plan = _plan(cast(Any, type(self)))
        return {own.name for own in plan if _differs(getattr(self, own.name), own.default)}

    @classmethod
    def read(cls, body: Body, prefix: str = "") -> Self:
        """Raises BadMessage for a body that is no such message."""
        values = {
            name: form.read(body, prefix + key)
            for name, key, form, _, always in _plan(cast(Any, cls))
            if always or prefix + key in body
        }
        return cls(**values).checked()

    def checked(self) -> Self:
        """The message as its receiver may use it. Raises BadMessage if its fields disagree."""
        return self


@dataclass(frozen=True, eq=False)
class Tagged(Declared):
    """A message of one of many kinds. It is sent as its class's name, and its fields by number."""

    kinds: ClassVar[dict[str, type["Tagged"]]] = {}

    def __init_subclass__(cls) -> None:
        Tagged.kinds[cls.__name__] = cls


class _Planned(NamedTuple):
    name: str
    key: str
    form: Form
    default: Any
    always: bool


@cache
def _plan(kind: Any) -> list[_Planned]:
    plan = list[_Planned]()
    for own in (own for own in fields(kind) if not own.metadata.get("home")):
        key = str(len(plan)) if issubclass(kind, Tagged) else own.metadata.get("key", own.name)
        always = own.metadata.get("always") or own.default is MISSING
        form = own.metadata.get("form") or _form_of(own.type)
        plan.append(_Planned(own.name, key, form, own.default, always))
    return plan


def _differs(value: Any, default: Any) -> bool:
    return isinstance(value, np.ndarray) or value != default


def _form_of(kind: Any) -> Form:
    if get_origin(kind) in (Union, UnionType):
        [kind] = set(get_args(kind)) - {NoneType}
    if kind == Array:
        return Form(lambda key, values: {key: pack_floats(values)}, get_floats)
    if get_origin(kind) in (list, tuple):
        item, make = get_args(kind)[0], parse_sets if kind == Sizes else get_origin(kind)
        return Form(lambda k, values: {k: list(values)}, lambda b, k: make(get_list(b, k, item)))
    if issubclass(kind, Tagged):
        return Form(_write_tagged, lambda body, key: _read_tagged(body, key, kind))
    if issubclass(kind, Declared):
        return Form(lambda _, inner: inner.write(), lambda body, _: kind.read(body))
    return Form(lambda key, value: {key: kind(value)}, lambda body, key: get(body, key, kind))


def _write_tagged(key: str, message: Tagged) -> Body:
    return {key: type(message).__name__} | message.write(f"{key}.")


def _read_tagged(body: Body, key: str, wanted: type[Tagged]) -> Tagged:
    kind = Tagged.kinds.get(get(body, key, str))
    if kind is None or not issubclass(kind, wanted):
        raise BadMessage("it asks an unknown question; install the same fedkr")
    return kind.read(body, f"{key}.")
