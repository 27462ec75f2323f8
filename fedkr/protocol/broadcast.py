"""Encode the model on its way to the sites: in full, or as a change to one that they hold."""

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

# A matrix keeps its rounding step while the one that is wanted lies within these ratios of it.
# A wider range changes the step less often, which saves bytes, and strays further from the wish.
_MIN_STEP_RATIO = 0.8
_MAX_STEP_RATIO = 2


@dataclass(frozen=True)
class EncodedModel(DeclaredMessage):
    """An encoded model is a broadcast as one site gets it."""

    # The packed matrices, one after another.
    data: bytes = sent_as("model")
    # How many of the matrices, the last ones, hold protocentroids.
    n_set_matrices: int = sent_as("sets", 1)
    # The round of the model that this is a change to, or None if it is in full.
    base_round: int | None = sent_as("base", None)

    def decode(self, codec: Codec, held: Sequence[Array]) -> Matrices:
        """Return the model's matrices. `held` are those of `base_round`, if the site has them."""
        if self.base_round is not None and not held:
            raise BadMessage("it builds on a model that this client does not hold")
        return unpack_matrices(codec, self.data, held=held)


@dataclass(frozen=True, eq=False)
class Broadcast:
    """A broadcast is one round's model at the server, from which each site's copy is encoded.

    `unrounded` has the matrices before the codec rounds them, and `steps` a rounding step for
    each. The last `n_set_matrices` hold the protocentroids, and the others a network's weights.
    """

    codec: Codec
    round: int
    unrounded: Matrices
    steps: list[float]
    n_set_matrices: int

    @cached_property
    def _packed(self) -> list[bytes]:
        """Return each matrix's bytes, in full."""
        pairs = zip(self.unrounded, self.steps, strict=True)
        return [pack_matrix(self.codec, matrix, step) for matrix, step in pairs]

    @cached_property
    def decoded(self) -> Matrices:
        """Return the matrices as the sites hold them, whether they came in full or as a change.

        Updates start from these, so that no rounding error builds up.
        """
        return unpack_matrices(self.codec, b"".join(self._packed))

    @cached_property
    def vectors(self) -> Array:
        """Return the decoded protocentroids, with shape (n_protocentroids, n_features)."""
        return np.concatenate(self.decoded[-self.n_set_matrices :])

    @cached_property
    def encoded_in_full(self) -> EncodedModel:
        """Return the model for a site that holds no earlier one."""
        return EncodedModel(b"".join(self._packed), self.n_set_matrices)

    def encode_change_from(self, old: "Broadcast") -> EncodedModel:
        """Encode the model for a site that holds the `old` one."""
        packed = list(self._packed)
        for index, held in old._held_with_same_shape(self.decoded):
            if np.array_equal(held, self.decoded[index]):
                packed[index] = pack_unchanged_matrix(held)
            elif self.codec.uses_previous:
                matrix = self.unrounded[index]
                packed[index] = pack_matrix(self.codec, matrix, self.steps[index], held)
        return EncodedModel(b"".join(packed), self.n_set_matrices, old.round)

    def next_broadcast(
        self, round: int, matrices: Matrices, steps: list[float], n_set_matrices: int
    ) -> "Broadcast":
        """Make the broadcast that follows this one.

        A matrix's step changes only when it must, since that costs bytes.
        """
        unrounded = list(matrices)
        steps = list(steps)
        for index, held in self._held_with_same_shape(matrices):
            old_step = self.steps[index]
            if np.array_equal(held, matrices[index]):
                unrounded[index] = self.unrounded[index]
                steps[index] = old_step
            elif _MIN_STEP_RATIO * old_step < steps[index] < _MAX_STEP_RATIO * old_step:
                steps[index] = old_step
        return Broadcast(self.codec, round, unrounded, steps, n_set_matrices)

    def _held_with_same_shape(self, matrices: Matrices) -> list[tuple[int, Array]]:
        """List the decoded matrices, with their indices, whose shapes the next model keeps.

        A deep model's matrices come and go.
        """
        pairs = enumerate(zip(self.decoded, matrices, strict=False))
        return [(index, held) for index, (held, new) in pairs if held.shape == new.shape]


def codec_of_round(round: int, run_codec: Codec) -> Codec:
    """Return the codec that carries a round's model.

    The points of the start, which is round 0, need not be exact. So they go compact in any run.
    """
    return run_codec if round else CODECS_BY_NAME["compact"]
