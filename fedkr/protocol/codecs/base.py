"""What a codec must do."""

from typing import Protocol

from fedkr.core.model import Array


class Codec(Protocol):
    """Writes one matrix. What it decodes to must not depend on `held`."""

    is_coarse: bool  # then sums are normalised first, so that every row's error costs alike
    uses_previous: bool  # then the receiver keeps each model, for the next to be coded against

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        """`step` is the rounding that the values can bear. `held` is the receiver's old copy."""

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        """Raises BadMessage, and allocates no more than `shape` calls for."""
