"""Choosing the sets for a budget of vectors, or of bytes a broadcast."""

import numpy as np

from fedkr.core.design import sets_for_budget
from fedkr.errors import FedkrError
from fedkr.limits import MAX_PROTOCENTROIDS, Sizes, parse_budget
from fedkr.protocol import codecs
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.matrices import Matrices
from fedkr.settings import Settings

_ENVELOPE = 250  # bytes of a message around its model, with room for the longest ids
_LEAST_BITS = 0.5  # a value, for a codec whose size depends on the data
_ROWS_A_VECTOR = 10  # a generous budget should not be spent on fitting single rows


def is_budget_in_bytes(settings: Settings) -> bool:
    return bool(settings.budget and parse_budget(settings.budget)[1])


def first_sizes(settings: Settings) -> Sizes:
    """Final unless the budget is in bytes, which needs the data's width."""
    if not settings.budget or is_budget_in_bytes(settings):
        return settings.sizes
    return sets_for_budget(parse_budget(settings.budget)[0])


def guess_sizes(settings: Settings, rows: int, features: int) -> Sizes:
    """On the large side. `shrink_to_budget` then measures a real model."""
    codec = codecs.CODECS_BY_NAME[settings.codec]
    a_vector = max(
        len(codec.encode(np.zeros((1, features)), 1, None)) - 32, features * _LEAST_BITS / 8
    )
    most = min(MAX_PROTOCENTROIDS, rows // _ROWS_A_VECTOR, int(_room(settings) / a_vector))
    return sets_for_budget(max(1, most))


def shrink_to_budget(settings: Settings, matrices: Matrices, steps: list[float]) -> Sizes | None:
    """Smaller sets to try, if this model in full is over the budget."""
    if not is_budget_in_bytes(settings):
        return None
    broadcast = Broadcast(codecs.CODECS_BY_NAME[settings.codec], 1, matrices, steps, len(matrices))
    size, vectors = len(broadcast.encoded_in_full.data), sum(map(len, matrices))
    if size <= _room(settings):
        return None
    if vectors == 1:
        raise FedkrError(
            f"--budget {settings.budget} is too small: one vector takes {size + _ENVELOPE} bytes "
            f"with the codec {settings.codec}. Raise it."
        )
    # A little less than in proportion, so as not to shrink past the largest model that fits.
    aim = vectors * (max(_room(settings), 0) / size) ** 0.8
    return sets_for_budget(max(1, min(vectors - 1, round(aim))))


def _room(settings: Settings) -> int:
    return parse_budget(settings.budget or "")[0] - _ENVELOPE
