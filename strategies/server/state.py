"""What a strategy keeps from round to round, which is also what its checkpoint holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from strategies.starts.auto_sets import TriedSets

T = TypeVar("T")


@dataclass
class State:
    """What a strategy keeps, and a resume brings back.

    A subclass adds fields with defaults: numbers, text, arrays, None, or more dataclasses.

    >>> @dataclass
    ... class WithMomentum(State):
    ...     velocity: numpy.ndarray | None = None
    """

    spread: float = 0.0  # a row's inertia, which says how coarsely vectors may be rounded
    promised: float = 0.0  # `spread` by a start that the floor kept some rows out of
    offsets: bool = True  # under --site-effects, unless the start has found none
    lacks_outliers: bool = False  # the fit has left out rows that lie far off
    tried: TriedSets | None = None  # by --sets auto
    model_arrays: dict[str, Array] = field(default_factory=dict)  # that went with the last model
    other_sizes: dict[str, Array] = field(default_factory=dict)  # of a range, as `size_arrays`
    first_vectors: Array | None = None  # of --init


def state_arrays(state: Any, prefix: str) -> dict[str, Array]:
    """A dataclass as a checkpoint's arrays."""
    names = [declared.name for declared in fields(state)]
    arrays: dict[str, Array] = {}
    for name in sorted(vars(state).keys() - names):
        raise FedkrError(
            f"The state's {name} would be lost in a resume. Declare it as a field, with a type "
            "and a default, in a subclass of State under @dataclass."
        )
    values = {name: getattr(state, name) for name in names}
    hints = get_type_hints(type(state))
    for name in [name for name in names if get_origin(hints[name]) is dict]:
        values |= {f"{name}.{key}": own for key, own in values.pop(name).items()}
    for name, value in values.items():
        if is_dataclass(value):
            arrays |= state_arrays(value, f"{prefix}{name}.")
        elif value is not None:
            plain = isinstance(value, np.ndarray | np.generic | int | float | str)
            if not plain or np.asarray(value).dtype.hasobject:
                raise FedkrError(
                    f"The state's {name} is a {type(value).__name__}, which a checkpoint can't "
                    "hold. Use numbers, text and NumPy arrays."
                )
            arrays[prefix + name] = np.asarray(value)
    return arrays


def state_from(kind: type[T], arrays: Mapping[str, Array], prefix: str) -> T:
    """A field that an older checkpoint lacks gets its default."""
    values: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        if (saved := arrays.get(prefix + name)) is not None:
            values[name] = saved if saved.ndim else saved.item()
        elif get_origin(hint) is dict:
            start = f"{prefix}{name}."
            values[name] = {k[len(start) :]: v for k, v in arrays.items() if k.startswith(start)}
        elif any(key.startswith(f"{prefix}{name}.") for key in arrays):
            inner: Any = next(filter(is_dataclass, (hint, *get_args(hint))))
            values[name] = state_from(inner, arrays, f"{prefix}{name}.")
    return kind(**values)
