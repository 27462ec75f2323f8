"""Declare an option once, for the command line, Python calls and Flower's run config."""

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

# Options as Flower's run config and node config hold them, with hyphens in the keys.
Config = dict[str, bool | int | float | str]

# The types that an option may have, and what a message calls them.
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
# What passes for a number of each kind, so that NumPy's scalars do too.
_ACCEPTED_TYPES = {int: Integral, float: Real}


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
    metadata = {
        "help": help,
        "kind": kind or type(default),
        "choices": choices,
        "many": many,
        "low": low,
        "high": high,
    }
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A subclass holds a group of options, and checks their values when it is made.

    It is a frozen dataclass, each of whose fields is declared with `option`.
    """

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = _parse_value(declared, getattr(self, declared.name))
            object.__setattr__(self, declared.name, value)

    @classmethod
    def check_declared(cls) -> None:
        """Refuse a user's subclass that is no dataclass, or has a field that is no option."""
        if any(isinstance(value, Field) for value in vars(cls).values()):
            raise FedkrError(f"Put @dataclass(frozen=True) above the class {cls.__name__}.")
        for declared in fields(cls):
            if declared.metadata.get("kind") not in _KIND_NAMES:
                raise FedkrError(
                    f"Declare {declared.name} with option(default, help), as a number, text, or "
                    "true or false. A default of None needs kind= too."
                )

    @classmethod
    def make(cls, **values: Any) -> Self:
        """Make the options from a user's keywords, with a helpful error for an unknown one."""
        check_option_names(values, cls)
        return cls(**values)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read the options from Flower's run config or node config, and ignore its other keys."""
        name_by_key = {declared.name.replace("_", "-"): declared.name for declared in fields(cls)}
        values = {name_by_key[key]: value for key, value in config.items() if key in name_by_key}
        return cls(**values)

    def to_config(self) -> Config:
        """Return the options as a Flower config.

        Flower's configs have no null, so empty text stands for "not given".
        """
        config: Config = {}
        for declared in fields(self):
            value = getattr(self, declared.name)
            config[declared.name.replace("_", "-")] = "" if value is None else value
        return config


def flag_name(name: str) -> str:
    """Return an option's name on the command line, such as --skip-rows for skip_rows."""
    return "--" + name.replace("_", "-")


def format_list_option(names: Iterable[str]) -> str:
    """Join names into the value of a list option, in which a name with a comma is quoted."""
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue()


def check_option_names(names: Iterable[str], *groups: type[Options]) -> None:
    """Refuse a keyword that none of the `groups` declares, and name the nearest that one does."""
    declared_names = [declared.name for group in groups for declared in fields(group)]
    known_names = list(dict.fromkeys(declared_names))
    for name in names:
        if name not in known_names:
            raise FedkrError(f"There is no option {name!r}. {_suggest_names(name, known_names)}")


def _suggest_names(name: str, known_names: list[str]) -> str:
    if close := get_close_matches(name, known_names, n=1):
        return f"Did you mean {close[0]}?"
    if nearest := get_close_matches(name, known_names, n=3, cutoff=0):
        return f"The nearest: {', '.join(nearest)}."
    return "Leave it out."


def _parse_value(declared: Field[Any], value: Any) -> Any:
    """Return a value as its option's type, or refuse one that the declaration does not allow."""
    metadata = declared.metadata
    kind = metadata["kind"]

    # Empty text is how a Flower config says "not given".
    if value is None or (isinstance(value, str) and not value and declared.default is None):
        return declared.default

    flag = flag_name(declared.name)
    if kind is str:
        value = _convert_to_text(declared, value)
    is_bool_for_other_kind = isinstance(value, bool) and kind is not bool
    if not isinstance(value, _ACCEPTED_TYPES.get(kind, kind)) or is_bool_for_other_kind:
        raise FedkrError(f"{flag} is {value!r:.60}, but must be {_KIND_NAMES[kind]}.")
    value = kind(value)

    choices = metadata["choices"]
    if choices and value not in choices:
        raise FedkrError(f"{flag} is {value!r}. Choose from {', '.join(choices)}.")
    if kind in (int, float):
        _check_range(flag, value, metadata["low"], metadata["high"])
    return value


def _convert_to_text(declared: Field[Any], value: Any) -> Any:
    """Write a path, a number or a list as the command line would. Anything else stays as it is."""
    is_list_option = declared.metadata["many"]
    if isinstance(value, os.PathLike | Integral) or (is_list_option and isinstance(value, Real)):
        return str(value)
    if isinstance(value, list | tuple | range) or (is_list_option and hasattr(value, "tolist")):
        separator = "x" if declared.name == "sets" else ","
        return separator.join(map(str, value))
    return value


def _check_range(flag: str, value: float, low: float, high: float) -> None:
    """Refuse a number that is not finite, or lies outside the span from `low` to `high`."""
    if low <= value <= high and abs(value) != math.inf:
        return
    span = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
    raise FedkrError(f"{flag} is {value}, but must be {span}.")
