"""Declaring an option once, for the command line, Python calls and Flower's run config."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self

from fedkr.errors import FedkrError

Config = dict[str, bool | int | float | str]
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def option(
    default: Any,
    help: str,
    *,
    kind: type | None = None,
    choices: Sequence[str] = (),
    low: float = -math.inf,
    high: float = math.inf,
    many: bool = False,
) -> Any:
    """Declare a field of an `Options` class, with its `default` and its line of `help`.

    A default of None means "not given", and needs the value's `kind`. Text can be held to
    `choices`, and a number to the span from `low` to `high`.
    `many` marks a list with commas, whose flag adds to it when repeated.

    >>> @dataclass(frozen=True)
    ... class Mine(Options):
    ...     step: float = option(1.0, "how far a round goes", low=0, high=1)
    >>> Mine(step=0.5).to_config()
    {'step': 0.5}
    """
    about = {"help": help, "kind": kind or type(default), "choices": choices, "many": many}
    return field(default=default, metadata=about | {"low": low, "high": high})


def flag_name(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def format_list_option(names: Iterable[str]) -> str:
    """The value of a list option, in which a name with a comma is quoted."""
    csv.writer(line := io.StringIO(), lineterminator="").writerow(names)
    return line.getvalue()


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of options, each declared with `option`. A subclass is a frozen dataclass."""

    @classmethod
    def check_declared(cls) -> None:
        """For a user's own subclass."""
        if any(isinstance(value, Field) for value in vars(cls).values()):
            raise FedkrError(f"Put @dataclass(frozen=True) above the class {cls.__name__}.")
        for declared in fields(cls):
            if declared.metadata.get("kind") not in _KINDS:
                raise FedkrError(
                    f"Declare {declared.name} with option(default, help), as a number, text, or "
                    "true or false. A default of None needs kind= too."
                )

    def __post_init__(self) -> None:
        for declared in fields(self):
            object.__setattr__(
                self, declared.name, _checked(declared, getattr(self, declared.name))
            )

    @classmethod
    def make(cls, **values: Any) -> Self:
        check_option_names(values, cls)
        return cls(**values)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """From Flower's run config or node config. Keys that are not ours are left alone."""
        keys = {declared.name.replace("_", "-"): declared.name for declared in fields(cls)}
        return cls(**{keys[key]: value for key, value in config.items() if key in keys})

    def to_config(self) -> Config:
        """Flower's configs have no null, so empty text stands for "not given"."""
        values = {declared.name: getattr(self, declared.name) for declared in fields(self)}
        return {name.replace("_", "-"): "" if v is None else v for name, v in values.items()}


def check_option_names(given: Iterable[str], *groups: type[Options]) -> None:
    """Refuse a keyword that none of the `groups` declares, and name the nearest that one does."""
    names = list(dict.fromkeys(declared.name for group in groups for declared in fields(group)))
    for name in given:
        if name in names:
            continue
        if close := get_close_matches(name, names, n=1):
            hint = f"Did you mean {close[0]}?"
        elif nearest := get_close_matches(name, names, n=3, cutoff=0):
            hint = f"The nearest: {', '.join(nearest)}."
        else:
            hint = "Leave it out."
        raise FedkrError(f"There is no option {name!r}. {hint}")


def _checked(declared: Field[Any], value: Any) -> Any:
    about, name = declared.metadata, flag_name(declared.name)
    kind = about["kind"]
    if value is None or (isinstance(value, str) and not value and declared.default is None):
        return declared.default
    if kind is str:
        if isinstance(value, os.PathLike | Integral) or (about["many"] and isinstance(value, Real)):
            value = str(value)
        elif isinstance(value, list | tuple | range) or (
            about["many"] and hasattr(value, "tolist")
        ):
            value = ("x" if declared.name == "sets" else ",").join(map(str, value))
    allowed = {int: Integral, float: Real}.get(kind, kind)
    if not isinstance(value, allowed) or (isinstance(value, bool) and kind is not bool):
        raise FedkrError(f"{name} is {value!r:.60}, but must be {_KINDS[kind]}.")
    value = kind(value)
    if about["choices"] and value not in about["choices"]:
        raise FedkrError(f"{name} is {value!r}. Choose from {', '.join(about['choices'])}.")
    low, high = about["low"], about["high"]
    if kind in (int, float) and not (low <= value <= high and abs(value) != math.inf):
        span = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise FedkrError(f"{name} is {value}, but must be {span}.")
    return value
