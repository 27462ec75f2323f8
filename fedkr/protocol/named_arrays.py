"""Write and read a dict of arrays, such as a plug-in's reply or a model's further arrays.

Each array is its kind and its number of axes (a byte each), its shape (uint32), and its values.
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

_KEY_PREFIX = "a:"  # sets an array's name apart from the other keys of its body

# The kinds of array.
_WHOLE_NUMBERS = 0
_EXACT_FLOATS = 1
_VECTORS = 2

# The most axes of an array, which bounds what a header can claim.
_MAX_AXES = 8
# The largest magnitude of a whole number that goes as one. Up to here float64 holds them all.
_MAX_WHOLE_NUMBER = 2**53
# The fewest steps up to an array's largest value, for vectors that are small beside the data.
# More is more exact, and costs bytes.
_MIN_STEPS_TO_LARGEST = 64


@dataclass(frozen=True)
class Exact:
    """Mark an array that no codec may round, such as variances or other small positive values.

    >>> sent = {"variances": Exact(numpy.full((3, 2), 1e-6))}
    """

    values: ArrayLike

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.values, dtype)


def validate_arrays(arrays: Mapping[str, ArrayLike], shapes: ReplyShapes) -> Arrays:
    """Return what a strategy's code gave as arrays, or raise FedkrError if it can't be sent.

    All must be finite numbers. Those that `shapes` names must be there, with that shape.
    """
    if not isinstance(arrays, Mapping):
        raise FedkrError(f"A strategy sends a dict of arrays, not a {type(arrays).__name__}.")
    converted = {name: np.asarray(values) for name, values in arrays.items()}

    for name, values in converted.items():
        if values.dtype.kind not in "buif" or values.ndim > _MAX_AXES:
            raise FedkrError(f"{name!r} is no array of numbers. A strategy can send only those.")
        if not np.isfinite(values).all():
            raise FedkrError(f"{name!r} holds NaN or infinity. Send finite values.")

    for name, shape in shapes.items():
        if name not in converted or converted[name].shape != tuple(shape):
            raise FedkrError(f"The reply needs {name!r} of shape {shape}, as reply_shapes says.")
    return converted


def write_arrays(
    codec: Codec,
    arrays: Mapping[str, ArrayLike],
    model: Model | None = None,
    mean_inertia: float = 0.0,
) -> dict[str, bytes]:
    """Pack named arrays as entries of a body. Without a `model`, all of them go exactly.

    `mean_inertia`, the inertia of a row, says how coarsely vectors like the model's may be rounded.
    """
    step = min(model_steps(mean_inertia, model)) if model else 0.0

    packed = {}
    for name, values in validate_arrays(arrays, {}).items():
        n_features = model.features if model and not isinstance(arrays[name], Exact) else 0
        kind, data = _encode(codec, values, n_features, step)
        shape = np.array(values.shape, "<u4").tobytes()
        packed[f"{_KEY_PREFIX}{name}"] = bytes([kind, values.ndim]) + shape + data
    return packed


def get_packed_arrays(body: Body) -> dict[str, bytes]:
    """Pick the entries that `write_arrays` made out of a body, and leave them packed."""
    return {key: get_value(body, key, bytes) for key in body if key.startswith(_KEY_PREFIX)}


def read_arrays(codec: Codec, packed: Mapping[str, bytes], shapes: ReplyShapes) -> Arrays:
    """Unpack named arrays. Those that `shapes` names must be there, with that shape."""
    arrays = {}
    n_values = 0
    for key, data in packed.items():
        name = key.removeprefix(_KEY_PREFIX)
        kind, shape, encoded = _split_header(name, data)
        # An empty axis counts as 1, or it would excuse any length of the others.
        n_values += math.prod(max(1, length) for length in shape)
        if n_values > MAX_LISTED_VALUES or shape != tuple(shapes.get(name, shape)):
            raise BadMessage(f"{name!r:.40} has the wrong shape, {shape}")
        arrays[name] = _decode(codec, kind, shape, encoded).reshape(shape)

    if missing := sorted(shapes.keys() - arrays.keys()):
        raise BadMessage(f"{missing[0]!r} is missing")
    return arrays


def _split_header(name: str, data: bytes) -> tuple[int, tuple[int, ...], bytes]:
    """Return a packed array's kind, its shape, and the bytes of its values."""
    if len(data) < 2 or data[1] > _MAX_AXES or len(data) < 2 + 4 * data[1]:
        raise BadMessage(f"{name!r:.40} is cut short")
    kind, n_axes = data[:2]
    shape = tuple(np.frombuffer(data, "<u4", count=n_axes, offset=2).tolist())
    return kind, shape, data[2 + 4 * n_axes :]


def _encode(codec: Codec, values: Array, n_features: int, step: float) -> tuple[int, bytes]:
    """Return an array's kind and its bytes. With 0 for `n_features`, none is taken for vectors."""
    largest = float(np.abs(values.astype(np.float64)).max(initial=0))
    if values.dtype.kind != "f" and largest <= _MAX_WHOLE_NUMBER:
        return _WHOLE_NUMBERS, pack_integers(values.astype(np.int64).reshape(1, -1))
    if values.ndim < 2 or values.shape[-1] != n_features or not values.size:
        return _EXACT_FLOATS, pack_floats(values)
    matrix = values.astype(np.float64).reshape(-1, n_features)
    return _VECTORS, pack_matrix(codec, matrix, min(step, largest / _MIN_STEPS_TO_LARGEST))


def _decode(codec: Codec, kind: int, shape: tuple[int, ...], data: bytes) -> Array:
    """Return as many values as `shape` calls for, though not yet in that shape."""
    size = math.prod(shape)
    if kind == _WHOLE_NUMBERS:
        return unpack_integers(data, (1, size))[0]
    if kind == _EXACT_FLOATS:
        return get_floats({"an array": data}, "an array", size).copy()
    if kind != _VECTORS or not size or not shape:
        raise BadMessage("an array is damaged")
    n_features = shape[-1]
    return unpack_matrices(codec, data, [(size // n_features, n_features)])[0]
