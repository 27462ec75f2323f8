"""Name the matrices of a deep broadcast, which travel as one flat list."""

from dataclasses import dataclass, field

from fedkr.core.model import Array
from fedkr.deep.architecture import Architecture


@dataclass(frozen=True)
class DeepBroadcast:
    """A deep broadcast holds the matrices of one round, by what they are for.

    While the clusters are aligned, a row's target is the cell whose centre is nearest to it under
    the anchor encoder. The centres and that encoder both travel with the model, so a client needs
    no memory of earlier rounds.
    """

    # The network's weights, with the input scaling first.
    weights: list[Array]
    # The centre of the plain cluster that each cell is to hold, with shape (n_cells, latent).
    centres: Array | None = None
    # The weights of the encoder under which those centres were found.
    anchor_encoder: list[Array] = field(default_factory=list)
    # Each set's protocentroids, with shape (set size, latent). There are none while pretraining.
    sets: list[Array] = field(default_factory=list)

    @classmethod
    def from_matrices(
        cls, tensors: list[Array], architecture: Architecture, n_sets: int
    ) -> "DeepBroadcast":
        """Split a flat list of matrices, whose last `n_sets` are sets, into its parts."""
        n_weights = len(architecture.weight_shapes)
        first_set = len(tensors) - n_sets
        return cls(
            weights=tensors[:n_weights],
            centres=tensors[n_weights] if first_set > n_weights else None,
            anchor_encoder=tensors[n_weights + 1 : first_set],
            sets=tensors[first_set:],
        )

    @property
    def tensors(self) -> list[Array]:
        """Return all the matrices as one flat list, which `from_matrices` reads."""
        centres = [] if self.centres is None else [self.centres]
        return [*self.weights, *centres, *self.anchor_encoder, *self.sets]

    @property
    def phase(self) -> str:
        """Return the round's phase, which follows from the matrices that it has.

        In the "trial", clients count the neighbour links that the cells and the centres keep.
        """
        if not self.sets:
            return "pretrain"
        if self.centres is None:
            return "joint"
        return "align" if self.anchor_encoder else "trial"

    def trained_shapes(self, frozen_encoder: bool) -> list[tuple[int, int]]:
        """Return the shapes of the weights that a round trains, so never the input scaling's."""
        if self.sets and frozen_encoder:
            return []
        return [matrix.shape for matrix in self.weights[1:]]
