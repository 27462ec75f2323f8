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

    # a row's inertia, which says how coarsely vectors may be rounded
    mean_inertia: float = field(default=0.0, metadata={"key": "spread"})
    # `spread` by a start that the floor kept some rows out of
    start_mean_inertia: float = field(default=0.0, metadata={"key": "promised"})
    # under --site-effects, unless the start has found none
    has_site_offsets: bool = field(default=True, metadata={"key": "offsets"})
    # the fit has left out rows that lie far off
    outliers_left_out: bool = field(default=False, metadata={"key": "lacks_outliers"})
    # by --sets auto
    tried_sets: TriedSets | None = field(default=None, metadata={"key": "tried"})
    model_arrays: dict[str, Array] = field(default_factory=dict)  # that went with the last model
    # of a range, as `other_size_arrays`
    other_size_arrays: dict[str, Array] = field(
        default_factory=dict, metadata={"key": "other_sizes"}
    )
    first_vectors: Array | None = None  # of --init


def state_to_arrays(state: Any, prefix: str) -> dict[str, Array]:
    """A dataclass as a checkpoint's arrays."""
    names = [declared.name for declared in fields(state)]
    arrays: dict[str, Array] = {}
    for name in sorted(vars(state).keys() - names):
        raise FedkrError(
            f"The state's {name} would be lost in a resume. Declare it as a field, with a type "
            "and a default, in a subclass of State under @dataclass."
        )
    keys = _stored_keys(type(state))
    values = {keys[name]: getattr(state, name) for name in names}
    hints = get_type_hints(type(state))
    for name in [keys[name] for name in names if get_origin(hints[name]) is dict]:
        values |= {f"{name}.{key}": own for key, own in values.pop(name).items()}
    for name, value in values.items():
        if is_dataclass(value):
            arrays |= state_to_arrays(value, f"{prefix}{name}.")
        elif value is not None:
            plain = isinstance(value, np.ndarray | np.generic | int | float | str)
            if not plain or np.asarray(value).dtype.hasobject:
                raise FedkrError(
                    f"The state's {name} is a {type(value).__name__}, which a checkpoint can't "
                    "hold. Use numbers, text and NumPy arrays."
                )
            arrays[prefix + name] = np.asarray(value)
    return arrays


def state_from_arrays(kind: type[T], arrays: Mapping[str, Array], prefix: str) -> T:
    """A field that an older checkpoint lacks gets its default."""
    values: dict[str, Any] = {}
    hints = get_type_hints(kind)
    for name, stored_key in _stored_keys(kind).items():
        hint = hints[name]
        start = f"{prefix}{stored_key}."
        if (saved := arrays.get(prefix + stored_key)) is not None:
            values[name] = saved if saved.ndim else saved.item()
        elif get_origin(hint) is dict:
            values[name] = {k[len(start) :]: v for k, v in arrays.items() if k.startswith(start)}
        elif any(key.startswith(start) for key in arrays):
            inner: Any = next(filter(is_dataclass, (hint, *get_args(hint))))
            values[name] = state_from_arrays(inner, arrays, start)
    return kind(**values)


def _stored_keys(state_class: Any) -> dict[str, str]:
    """Give each field's key in a checkpoint. A `key` in its metadata keeps a released one."""
    return {entry.name: entry.metadata.get("key", entry.name) for entry in fields(state_class)}
