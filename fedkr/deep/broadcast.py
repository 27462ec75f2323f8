"""The matrices of a deep broadcast, by what they are for."""

from dataclasses import dataclass, field

from fedkr.core.model import Array
from fedkr.deep.architecture import Architecture


@dataclass(frozen=True)
class DeepBroadcast:
    """While the clusters are aligned, a row's target is the cell whose centre is nearest to it
    under the anchor. Both travel with the model, so a client needs no memory of earlier rounds.
    """

    weights: list[Array]  # the frame first
    centres: Array | None = None  # cells × latent: the plain cluster that each cell is to hold
    anchor_encoder: list[Array] = field(
        default_factory=list
    )  # the encoder under which they were found
    sets: list[Array] = field(default_factory=list)

    @classmethod
    def from_tensors(
        cls, tensors: list[Array], architecture: Architecture, sets: int
    ) -> "DeepBroadcast":
        weights, end = len(architecture.weight_shapes), len(tensors) - sets
        centres = tensors[weights] if end > weights else None
        return cls(tensors[:weights], centres, tensors[weights + 1 : end], tensors[end:])

    @property
    def tensors(self) -> list[Array]:
        centres = [] if self.centres is None else [self.centres]
        return [*self.weights, *centres, *self.anchor_encoder, *self.sets]

    def trained_shapes(self, frozen_encoder: bool) -> list[tuple[int, int]]:
        """The shapes of the weights that a round trains. The frame is never among them."""
        return [] if self.sets and frozen_encoder else [own.shape for own in self.weights[1:]]

    @property
    def phase(self) -> str:
        """In the trial, clients count the neighbour links that the cells and the centres keep."""
        if not self.sets:
            return "pretrain"
        if self.centres is None:
            return "joint"
        return "align" if self.anchor_encoder else "trial"
