"""Choose the sets for --budget, which counts either vectors or the bytes of a broadcast.

A budget of vectors gives the sets at once. For a budget in bytes they are first guessed, and then
shrunk until a fitted model's encoding is within it.
"""

import numpy as np

from fedkr.core.design import sets_for_budget
from fedkr.errors import FedkrError
from fedkr.limits import MAX_PROTOCENTROIDS, Sizes, parse_budget
from fedkr.protocol import codecs
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.matrices import Matrices
from fedkr.settings import Settings

# The bytes of a message around its model, with room for the longest ids.
_ENVELOPE_BYTES = 250
# The guess takes this many bytes of one encoded vector for a header, which more vectors share.
_CODEC_HEADER_BYTES = 32
# The guess allows a value at least this many bits, for a codec whose size depends on the data.
_MIN_BITS_PER_VALUE = 0.5
# A generous budget should not be spent on fitting single rows.
_MIN_ROWS_PER_VECTOR = 10
# A model that is over the budget shrinks by the ratio of the bytes to this power. That is a little
# less than in proportion, so as not to shrink past the largest model that fits.
_SHRINK_EXPONENT = 0.8


def is_budget_in_bytes(settings: Settings) -> bool:
    """Say whether the run has a --budget that counts bytes, and not vectors."""
    if not settings.budget:
        return False
    _, in_bytes = parse_budget(settings.budget)
    return in_bytes


def first_sizes(settings: Settings) -> Sizes:
    """Give the sizes that follow from the settings alone.

    They are final unless the budget is in bytes, which needs the data's width.
    """
    if not settings.budget or is_budget_in_bytes(settings):
        return settings.sizes
    n_vectors, _ = parse_budget(settings.budget)
    return sets_for_budget(n_vectors)


def guess_sizes(settings: Settings, n_rows: int, n_features: int) -> Sizes:
    """Guess the sizes for a budget in bytes, on the large side.

    `shrink_to_budget` then measures a real model.
    """
    codec = codecs.CODECS_BY_NAME[settings.codec]
    encoded_zeros = codec.encode(np.zeros((1, n_features)), 1, None)
    min_bytes_per_vector = n_features * _MIN_BITS_PER_VALUE / 8
    bytes_per_vector = max(len(encoded_zeros) - _CODEC_HEADER_BYTES, min_bytes_per_vector)

    n_affordable = int(_max_model_bytes(settings) / bytes_per_vector)
    n_vectors = min(MAX_PROTOCENTROIDS, n_rows // _MIN_ROWS_PER_VECTOR, n_affordable)
    return sets_for_budget(max(1, n_vectors))


def shrink_to_budget(settings: Settings, matrices: Matrices, steps: list[float]) -> Sizes | None:
    """Give smaller sizes to try if this model, sent in full, is over a budget in bytes.

    `matrices` are those of its broadcast, and `steps` their rounding steps. Returns None if the
    model may stay.
    """
    if not is_budget_in_bytes(settings):
        return None
    codec = codecs.CODECS_BY_NAME[settings.codec]
    broadcast = Broadcast(codec, 1, matrices, steps, len(matrices))
    n_bytes = len(broadcast.encoded_in_full.data)
    max_bytes = _max_model_bytes(settings)
    if n_bytes <= max_bytes:
        return None

    n_vectors = sum(len(matrix) for matrix in matrices)
    if n_vectors == 1:
        raise FedkrError(
            f"--budget {settings.budget} is too small: one vector takes "
            f"{n_bytes + _ENVELOPE_BYTES} bytes with the codec {settings.codec}. Raise it."
        )
    target = n_vectors * (max(max_bytes, 0) / n_bytes) ** _SHRINK_EXPONENT
    n_fewer = min(n_vectors - 1, round(target))
    return sets_for_budget(max(1, n_fewer))


def _max_model_bytes(settings: Settings) -> int:
    """Return the bytes that the budget leaves for the model itself, which can be negative."""
    budget_bytes, _ = parse_budget(settings.budget or "")
    return budget_bytes - _ENVELOPE_BYTES
