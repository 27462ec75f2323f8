"""The model on its way down: in full, or as a change to the one of the round before."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.body import BadMessage
from fedkr.protocol.codecs import BY_NAME
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.messages import Declared, sent_as
from fedkr.protocol.tensors import Tensors, frame, unchanged, unpack


@dataclass(frozen=True)
class EncodedModel(Declared):
    """A broadcast as one client gets it."""

    data: bytes = sent_as("model")
    sets: int = 1  # how many of its matrices, the last ones, hold protocentroids
    base: int | None = None  # the round of the model that it is a change to

    def decode(self, codec: Codec, held: Sequence[Array]) -> Tensors:
        """`held` is the model of the round `base`."""
        if self.base is not None and not held:
            raise BadMessage("it builds on a model that this client does not hold")
        return unpack(codec, self.data, held=held)


@dataclass(frozen=True, eq=False)
class Broadcast:
    """One round's model. The last `sets` matrices hold the protocentroids, the rest weights."""

    codec: Codec
    round: int
    source: Tensors  # before rounding
    steps: list[float]
    sets: int

    @cached_property
    def _frames(self) -> list[bytes]:
        return [frame(self.codec, *pair) for pair in zip(self.source, self.steps, strict=True)]

    @cached_property
    def decoded(self) -> Tensors:
        """What clients hold, by whichever route. Updates start here, so no error builds up."""
        return unpack(self.codec, b"".join(self._frames))

    @cached_property
    def vectors(self) -> Array:
        return np.concatenate(self.decoded[-self.sets :])

    @cached_property
    def full(self) -> EncodedModel:
        return EncodedModel(b"".join(self._frames), self.sets)

    def follow(self, round: int, tensors: Tensors, steps: list[float], sets: int) -> "Broadcast":
        """The next broadcast. A step changes only when it must, since that costs bytes."""
        source, steps = list(tensors), list(steps)
        for at, held in self._held_for(tensors):
            if np.array_equal(held, tensors[at]):
                source[at], steps[at] = self.source[at], self.steps[at]
            elif 0.8 * self.steps[at] < steps[at] < 2 * self.steps[at]:
                steps[at] = self.steps[at]
        return Broadcast(self.codec, round, source, steps, sets)

    def _held_for(self, tensors: Tensors) -> list[tuple[int, Array]]:
        """Where the next model has a matrix of the same shape. A deep model's come and go."""
        pairs = enumerate(zip(self.decoded, tensors, strict=False))
        return [(at, held) for at, (held, new) in pairs if held.shape == new.shape]

    def change_from(self, old: "Broadcast") -> EncodedModel:
        frames = list(self._frames)
        for at, held in old._held_for(self.decoded):
            if np.array_equal(held, self.decoded[at]):
                frames[at] = unchanged(held)
            elif self.codec.uses_held:
                frames[at] = frame(self.codec, self.source[at], self.steps[at], held)
        return EncodedModel(b"".join(frames), self.sets, old.round)


def codec_of_round(round: int, usual: Codec) -> Codec:
    """For the model. The start's points need not be exact, so they go compact under any codec."""
    return usual if round else BY_NAME["compact"]
