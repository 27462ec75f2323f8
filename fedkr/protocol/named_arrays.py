"""Named arrays. Each is its kind and rank (a byte each), its shape, and its values.

Vectors, which are floats with the features as their last axis, go through the run's codec.
Whole numbers and other floats are exact, since the codec's step is in the data's units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.protocol.body import BadMessage, Body, get_floats, get_value, pack_floats
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.codecs.entropy import pack_integers, unpack_integers
from fedkr.protocol.matrices import pack_matrix, unpack_matrices
from fedkr.protocol.precision import model_steps

Arrays = dict[str, Array]
ReplyShapes = Mapping[str, tuple[int, ...]]
_PREFIX = "a:"
_WHOLE, _EXACT, _VECTORS = range(3)
_MOST_AXES, _LARGEST_WHOLE = 8, 2**53
_LEAST_LEVELS = 64  # steps up to the largest value, for vectors that are small beside the data


@dataclass(frozen=True)
class Exact:
    """Marks an array that no codec may round, such as variances or other small positive values.

    >>> sent = {"variances": Exact(numpy.full((3, 2), 1e-6))}
    """

    values: ArrayLike

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.values, dtype)


def validate_arrays(arrays: Mapping[str, ArrayLike], shapes: ReplyShapes) -> Arrays:
    """What a strategy's code gave, if that is finite numbers, and has the `shapes`."""
    if not isinstance(arrays, Mapping):
        raise FedkrError(f"A strategy sends a dict of arrays, not a {type(arrays).__name__}.")
    found = {name: np.asarray(given) for name, given in arrays.items()}
    for name, values in found.items():
        if values.dtype.kind not in "buif" or values.ndim > _MOST_AXES:
            raise FedkrError(f"{name!r} is no array of numbers. A strategy can send only those.")
        if not np.isfinite(values).all():
            raise FedkrError(f"{name!r} holds NaN or infinity. Send finite values.")
    for name, shape in shapes.items():
        if name not in found or found[name].shape != tuple(shape):
            raise FedkrError(f"The reply needs {name!r} of shape {shape}, as reply_shapes says.")
    return found


def write_arrays(
    codec: Codec, arrays: Mapping[str, ArrayLike], model: Model | None = None, spread: float = 0.0
) -> dict[str, bytes]:
    """`spread`, a row's inertia, says how coarsely vectors like the `model`'s may be rounded."""
    step, packed = min(model_steps(spread, model)) if model else 0.0, {}
    for name, values in validate_arrays(arrays, {}).items():
        features = model.features if model and not isinstance(arrays[name], Exact) else 0
        kind, data = _encode(codec, values, features, step)
        shape = np.array(values.shape, "<u4").tobytes()
        packed[f"{_PREFIX}{name}"] = bytes([kind, values.ndim]) + shape + data
    return packed


def get_packed_arrays(body: Body) -> dict[str, bytes]:
    return {key: get_value(body, key, bytes) for key in body if key.startswith(_PREFIX)}


def read_arrays(codec: Codec, packed: Mapping[str, bytes], shapes: ReplyShapes) -> Arrays:
    """Those in `shapes` must be there, with that shape."""
    arrays, room = {}, MAX_LISTED_VALUES
    for key, data in packed.items():
        name = key.removeprefix(_PREFIX)
        if len(data) < 2 or data[1] > _MOST_AXES or len(data) < 2 + 4 * data[1]:
            raise BadMessage(f"{name!r:.40} is cut short")
        shape = tuple(np.frombuffer(data, "<u4", data[1], 2).tolist())
        room -= math.prod(max(1, length) for length in shape)
        if room < 0 or shape != tuple(shapes.get(name, shape)):
            raise BadMessage(f"{name!r:.40} has the wrong shape, {shape}")
        arrays[name] = _decode(codec, data[0], shape, data[2 + 4 * len(shape) :]).reshape(shape)
    for name in sorted(shapes.keys() - arrays.keys()):
        raise BadMessage(f"{name!r} is missing")
    return arrays


def _encode(codec: Codec, values: Array, features: int, step: float) -> tuple[int, bytes]:
    largest = float(np.abs(values.astype(np.float64)).max(initial=0))
    if values.dtype.kind != "f" and largest <= _LARGEST_WHOLE:
        return _WHOLE, pack_integers(values.astype(np.int64).reshape(1, -1))
    if values.ndim < 2 or values.shape[-1] != features or not values.size:
        return _EXACT, pack_floats(values)
    matrix = values.astype(np.float64).reshape(-1, features)
    return _VECTORS, pack_matrix(codec, matrix, min(step, largest / _LEAST_LEVELS))


def _decode(codec: Codec, kind: int, shape: tuple[int, ...], data: bytes) -> Array:
    size = math.prod(shape)
    if kind == _WHOLE:
        return unpack_integers(data, (1, size))[0]
    if kind == _EXACT:
        return get_floats({"an array": data}, "an array", size).copy()
    if kind != _VECTORS or not size or not shape:
        raise BadMessage("an array is damaged")
    return unpack_matrices(codec, data, [(size // shape[-1], shape[-1])])[0]
