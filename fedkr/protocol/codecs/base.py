"""Say what a codec must do."""

from typing import Protocol

from fedkr.core.model import Array


class Codec(Protocol):
    """A codec writes one matrix as bytes, and reads it back.

    `held` is the receiver's old copy of the matrix, in the same shape, if it has one. A codec may
    use that to save bytes, but the values that are decoded must not depend on it.
    """

    # Whether it keeps few digits. Sums are then normalised first, so that every row's error
    # costs alike.
    is_coarse: bool
    # Whether it uses `held`. The receiver then keeps each model, for the next to be coded against.
    uses_previous: bool

    def encode(self, values: Array, step: float, held: Array | None) -> bytes:
        """Write a matrix. `step` is the rounding that the values can bear, in their own units."""

    def decode(self, data: bytes, shape: tuple[int, int], held: Array | None) -> Array:
        """Read a matrix of that shape, or raise BadMessage.

        This must allocate no more than `shape` calls for, whatever the data claims.
        """
