"""The model on its way down: in full, or as a change to the one of the round before."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.matrices import Matrices, pack_matrix, pack_unchanged_matrix, unpack_matrices
from fedkr.protocol.messages import DeclaredMessage, sent_as


@dataclass(frozen=True)
class EncodedModel(DeclaredMessage):
    """A broadcast as one client gets it."""

    data: bytes = sent_as("model")
    # how many of its matrices, the last ones, hold protocentroids
    n_set_matrices: int = sent_as("sets", 1)
    # the round of the model that it is a change to
    base_round: int | None = sent_as("base", None)

    def decode(self, codec: Codec, held: Sequence[Array]) -> Matrices:
        """`held` is the model of the round `base`."""
        if self.base_round is not None and not held:
            raise BadMessage("it builds on a model that this client does not hold")
        return unpack_matrices(codec, self.data, held=held)


@dataclass(frozen=True, eq=False)
class Broadcast:
    """One round's model. The last `sets` matrices hold the protocentroids, the rest weights."""

    codec: Codec
    round: int
    unrounded: Matrices  # before rounding
    steps: list[float]
    n_set_matrices: int

    @cached_property
    def _frames(self) -> list[bytes]:
        return [
            pack_matrix(self.codec, *pair) for pair in zip(self.unrounded, self.steps, strict=True)
        ]

    @cached_property
    def decoded(self) -> Matrices:
        """What clients hold, by whichever route. Updates start here, so no error builds up."""
        return unpack_matrices(self.codec, b"".join(self._frames))

    @cached_property
    def vectors(self) -> Array:
        return np.concatenate(self.decoded[-self.n_set_matrices :])

    @cached_property
    def encoded_in_full(self) -> EncodedModel:
        return EncodedModel(b"".join(self._frames), self.n_set_matrices)

    def next_broadcast(
        self, round: int, tensors: Matrices, steps: list[float], sets: int
    ) -> "Broadcast":
        """The next broadcast. A step changes only when it must, since that costs bytes."""
        source, steps = list(tensors), list(steps)
        for at, held in self._held_for(tensors):
            if np.array_equal(held, tensors[at]):
                source[at], steps[at] = self.unrounded[at], self.steps[at]
            elif 0.8 * self.steps[at] < steps[at] < 2 * self.steps[at]:
                steps[at] = self.steps[at]
        return Broadcast(self.codec, round, source, steps, sets)

    def _held_for(self, tensors: Matrices) -> list[tuple[int, Array]]:
        """Where the next model has a matrix of the same shape. A deep model's come and go."""
        pairs = enumerate(zip(self.decoded, tensors, strict=False))
        return [(at, held) for at, (held, new) in pairs if held.shape == new.shape]

    def encode_change_from(self, old: "Broadcast") -> EncodedModel:
        frames = list(self._frames)
        for at, held in old._held_for(self.decoded):
            if np.array_equal(held, self.decoded[at]):
                frames[at] = pack_unchanged_matrix(held)
            elif self.codec.uses_previous:
                frames[at] = pack_matrix(self.codec, self.unrounded[at], self.steps[at], held)
        return EncodedModel(b"".join(frames), self.n_set_matrices, old.round)


def codec_of_round(round: int, usual: Codec) -> Codec:
    """For the model. The start's points need not be exact, so they go compact under any codec."""
    return usual if round else CODECS_BY_NAME["compact"]
