"""Declare what a strategy keeps from round to round, and store such a state in a checkpoint.

A state is a dataclass. A field is stored under its name, or under the `key` in its metadata, by
which a renamed field keeps its released key. The entries of a dictionary or of an inner dataclass
follow that key after a dot.
"""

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
    """A state is what a strategy keeps, and a resume brings back.

    A subclass adds fields with defaults: numbers, text, arrays, None, or more dataclasses.

    >>> @dataclass
    ... class WithMomentum(State):
    ...     velocity: numpy.ndarray | None = None
    """

    # The inertia per row, in scaled units. It says how coarsely vectors may be rounded.
    mean_inertia: float = field(default=0.0, metadata={"key": "spread"})

    # The mean inertia by the start, if the minimum cluster size kept some rows out of that.
    start_mean_inertia: float = field(default=0.0, metadata={"key": "promised"})

    # Under --site-effects each site has an offset, unless the start has found none.
    has_site_offsets: bool = field(default=True, metadata={"key": "offsets"})

    # The fit has left out rows that lie far off.
    outliers_left_out: bool = field(default=False, metadata={"key": "lacks_outliers"})

    # The sizes that --sets auto has tried.
    tried_sets: TriedSets | None = field(default=None, metadata={"key": "tried"})

    # The further arrays that went with the last model.
    model_arrays: dict[str, Array] = field(default_factory=dict)

    # The models of a range's other sizes, as `model_file.other_size_arrays` writes them.
    other_size_arrays: dict[str, Array] = field(
        default_factory=dict, metadata={"key": "other_sizes"}
    )

    # The protocentroids of --init, with shape (n_protocentroids, n_features).
    first_vectors: Array | None = None


def state_to_arrays(state: Any, prefix: str) -> dict[str, Array]:
    """Turn a dataclass into a checkpoint's arrays, whose keys begin with `prefix`.

    A value of None is left out.
    """
    _check_all_declared(state)
    arrays: dict[str, Array] = {}
    for key, value in _values_by_key(state).items():
        if is_dataclass(value):
            arrays |= state_to_arrays(value, f"{prefix}{key}.")
        elif value is not None:
            arrays[prefix + key] = _to_storable_array(key, value)
    return arrays


def state_from_arrays(state_class: type[T], arrays: Mapping[str, Array], prefix: str) -> T:
    """Rebuild a dataclass from those of a checkpoint's arrays whose keys begin with `prefix`.

    A field that an older checkpoint lacks gets its default.
    """
    values: dict[str, Any] = {}
    hints = get_type_hints(state_class)
    for name, stored_key in _stored_keys(state_class).items():
        hint = hints[name]
        array = arrays.get(prefix + stored_key)
        inner_prefix = f"{prefix}{stored_key}."

        if array is not None:
            values[name] = array if array.ndim else array.item()
        elif get_origin(hint) is dict:
            inner_keys = [key for key in arrays if key.startswith(inner_prefix)]
            values[name] = {key.removeprefix(inner_prefix): arrays[key] for key in inner_keys}
        elif any(key.startswith(inner_prefix) for key in arrays):
            # The hint is a dataclass, or a union with one.
            inner_class: Any = next(filter(is_dataclass, (hint, *get_args(hint))))
            values[name] = state_from_arrays(inner_class, arrays, inner_prefix)
    return state_class(**values)


def _stored_keys(state_class: Any) -> dict[str, str]:
    """Return each field's key in a checkpoint, by the field's name."""
    return {entry.name: entry.metadata.get("key", entry.name) for entry in fields(state_class)}


def _check_all_declared(state: Any) -> None:
    """Refuse a state with an attribute that is no field, and so would not be stored."""
    declared = [entry.name for entry in fields(state)]
    if undeclared := vars(state).keys() - declared:
        raise FedkrError(
            f"The state's {min(undeclared)} would be lost in a resume. Declare it as a field, "
            "with a type and a default, in a subclass of State under @dataclass."
        )


def _values_by_key(state: Any) -> dict[str, Any]:
    """Return a state's values by their keys, with each entry of a dictionary as one value."""
    keys = _stored_keys(type(state))
    values = {key: getattr(state, name) for name, key in keys.items()}
    hints = get_type_hints(type(state))
    for name, key in keys.items():
        if get_origin(hints[name]) is dict:
            entries = values.pop(key)
            values |= {f"{key}.{inner_key}": value for inner_key, value in entries.items()}
    return values


def _to_storable_array(key: str, value: Any) -> Array:
    is_plain = isinstance(value, np.ndarray | np.generic | int | float | str)
    if not is_plain or np.asarray(value).dtype.hasobject:
        raise FedkrError(
            f"The state's {key} is a {type(value).__name__}, which a checkpoint can't "
            "hold. Use numbers, text and NumPy arrays."
        )
    return np.asarray(value)
