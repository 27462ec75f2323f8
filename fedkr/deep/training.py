"""Gradient steps, the same for one machine and for a client."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fedkr.core.model import Array, Model
from fedkr.deep import losses
from fedkr.deep.network import Autoencoder, as_array, as_tensor
from fedkr.errors import FedkrError
from fedkr.limits import Sizes

MOST_CELLS = 4096  # the losses weigh every row against every cell


def check_cells(sizes: Sizes) -> None:
    if math.prod(sizes) > MOST_CELLS:
        raise FedkrError(
            f"Deep clustering is limited to {MOST_CELLS:,} cells, and these sets make "
            f"{math.prod(sizes):,}. Use smaller sets."
        )


class Trainer:
    """Without a model it pretrains. With `frozen`, its rows are latent and only the sets learn."""

    def __init__(
        self,
        network: Autoencoder,
        learning_rate: float,
        model: Model | None = None,
        method: str = "dkm",
        *,
        frequencies: Array | None = None,
        frozen: bool = False,
        reconstruction_weight: float = 1.0,
    ) -> None:
        self.network, self.start, self.method = network, model, method
        self.frozen, self.reconstruction_weight = frozen, reconstruction_weight
        self.sets = [as_tensor(v, network.device, learn=True) for v in model.sets] if model else []
        self.frequencies = None if frequencies is None else as_tensor(frequencies, network.device)
        learned = self.sets if frozen else [*network.parameters, *self.sets]
        self.optimiser = torch.optim.Adam(learned, learning_rate, fused=True)

    def loss(self, x: Tensor, batch: Tensor) -> Tensor:
        rows = x[batch]
        if self.frozen:
            return self._cluster_loss(rows)
        z = self.network.encode(rows)
        error = losses.reconstruction_loss(rows, self.network.decode(z))
        return self._cluster_loss(z) + self.reconstruction_weight * error if self.sets else error

    def steps(self, x: Tensor, batch_size: int, rng: np.random.Generator) -> Iterator[Tensor]:
        """Step for ever, through one shuffled epoch after another, and yield each loss."""
        while True:
            order = torch.from_numpy(rng.permutation(len(x))).to(x.device)
            # Even batches, since a small last one would take a full step on a few rows.
            for batch in order.tensor_split(batches(len(x), batch_size)):
                self.optimiser.zero_grad()
                with torch.enable_grad():
                    (loss := self.loss(x, batch)).backward()
                self.optimiser.step()
                yield loss.detach()

    def model(self) -> Model:
        assert self.start is not None
        return Model.of([as_array(vectors) for vectors in self.sets], self.start.aggregator)

    @torch.no_grad()
    def soft_counts(self, z: Array) -> Array:
        """This site's part of IDEC's cluster frequencies."""
        chunks = as_tensor(z, self.network.device).split(1024)
        parts = [as_array(losses.soft_assignments(self._distances(c)).sum(0)) for c in chunks]
        return np.sum(parts, axis=0)

    def _distances(self, z: Tensor) -> Tensor:
        assert self.start is not None
        return losses.squared_distances(z, losses.centroids(self.sets, self.start.aggregator))

    def _cluster_loss(self, z: Tensor) -> Tensor:
        if self.method == "dkm":
            return losses.dkm_loss(self._distances(z))
        return losses.idec_loss(self._distances(z), self.frequencies)


def batches(rows: int, batch_size: int) -> int:
    return math.ceil(rows / batch_size)
