"""Take gradient steps, in the same way on one machine and at a client, and for every method."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedkr.core.model import Array, Model
from fedkr.deep import losses
from fedkr.deep.network import Autoencoder, as_array, as_indices, as_tensor
from fedkr.errors import FedkrError
from fedkr.limits import MAX_DEEP_CELLS, Sizes, describe_smaller_model
from fedkr.settings.deep import PROTOCENTROID_RATE

# The rows whose distances to every cell `soft_counts` holds at once. Larger takes more memory.
_CHUNK_ROWS = 1024


def check_deep_cell_limit(sizes: Sizes) -> None:
    """Refuse sets that make too many cells, since each step measures every row against each."""
    if math.prod(sizes) > MAX_DEEP_CELLS:
        raise FedkrError(
            f"Deep clustering is limited to {MAX_DEEP_CELLS:,} clusters, and this model has "
            f"{math.prod(sizes):,}. Use {describe_smaller_model(sizes)}."
        )


class Trainer:
    """A trainer trains a network in place with Adam, together with a copy of a model's sets.

    What it is given decides what it does:

    - Without a `model`, it pretrains.
    - With `targets`, a cell for each row, it aligns.
    - With `neighbours`, of shape (n_rows, n_neighbours), it uses the neighbours method. Otherwise
      `method` is "dkm" or "idec", and IDEC takes the clusters' `frequencies`.
    - With `frozen`, its rows are latent already, and only the sets learn.

    The sets learn at `protocentroid_rate` times the `learning_rate`.
    """

    def __init__(
        self,
        network: Autoencoder,
        learning_rate: float,
        model: Model | None = None,
        method: str = "dkm",
        *,
        protocentroid_rate: float = PROTOCENTROID_RATE,
        neighbours: Tensor | None = None,
        targets: Array | None = None,
        frequencies: Array | None = None,
        frozen: bool = False,
        reconstruction_weight: float = 1.0,
    ) -> None:
        device = network.device
        self.network = network
        self.initial_model = model
        self.method = method
        self.frozen = frozen
        self.reconstruction_weight = reconstruction_weight
        self.cluster_weight = 1.0
        self.neighbours = neighbours
        self.targets = None if targets is None else as_indices(targets, device)
        self.frequencies = None if frequencies is None else as_tensor(frequencies, device)

        self.sets: list[Tensor] = []
        groups = []
        if not frozen:
            groups.append(_parameter_group(network.parameters, learning_rate))
        if model:
            self.sets = [as_tensor(vectors, device, learn=True) for vectors in model.sets]
            groups.append(_parameter_group(self.sets, protocentroid_rate * learning_rate))
        self.optimiser = torch.optim.Adam(groups, fused=True)

    def loss(self, x: Tensor, batch: Tensor, rng: np.random.Generator) -> Tensor:
        """Compute the loss on those rows of `x` whose indices are in `batch`."""
        rows = x[batch]
        if self.neighbours is None:
            z = self._encode(rows)
            partners = None
        else:
            # Each row's partner in this step is one of its neighbours, drawn at random.
            n_neighbours = self.neighbours.shape[1]
            picks = as_indices(rng.integers(n_neighbours, size=len(batch)), x.device)
            partner_rows = x[self.neighbours[batch, picks]]
            z, partners = self._encode(torch.cat([rows, partner_rows])).chunk(2)

        terms = []
        if self.sets:
            terms.append(self.cluster_weight * self._cluster_loss(z, partners, batch))
        if not self.frozen:
            terms.append(self._network_loss(rows, z, partners))
        return torch.stack(terms).sum()

    def steps(self, x: Tensor, batch_size: int, rng: np.random.Generator) -> Iterator[Tensor]:
        """Step for ever, through one shuffled epoch after another, and yield each loss."""
        if self.targets is not None and self.neighbours is None:
            # Alignment has to outweigh the reconstruction loss, which grows with the variance.
            self.cluster_weight = max(1.0, float(x.norm()) ** 2 / len(x))

        while True:
            order = as_indices(rng.permutation(len(x)), x.device)
            # Even batches, since a small last one would take a full step on a few rows.
            for batch in order.tensor_split(batches_per_epoch(len(x), batch_size)):
                self.optimiser.zero_grad()
                with torch.enable_grad():
                    loss = self.loss(x, batch, rng)
                    loss.backward()
                self.optimiser.step()
                yield loss.detach()

    def scheduled_steps(
        self, x: Tensor, batch_size: int, rng: np.random.Generator, rate_factors: Array
    ) -> Iterator[Tensor]:
        """Step once for each of `rate_factors`, at that share of the full rates. Yield the loss."""
        steps = self.steps(x, batch_size, rng)
        for factor in rate_factors.tolist():
            for group in self.optimiser.param_groups:
                group["lr"] = group["full"] * factor
            yield next(steps)

    def current_model(self) -> Model:
        """Return the model with the sets as they have been trained so far."""
        assert self.initial_model is not None
        sets = [as_array(vectors) for vectors in self.sets]
        return Model.from_sets(sets, self.initial_model.aggregator)

    @torch.no_grad()
    def soft_counts(self, z: Array) -> Array:
        """Compute a site's part of IDEC's cluster frequencies from its latent rows `z`.

        That is the sum of the rows' soft assignments, with shape (n_cells,).
        """
        chunk_counts = []
        for chunk in as_tensor(z, self.network.device).split(_CHUNK_ROWS):
            assignments = as_array(losses.soft_assignments(self._distances(chunk)))
            chunk_counts.append(assignments.sum(axis=0, dtype=np.float64))
        return np.sum(chunk_counts, axis=0)

    def _encode(self, rows: Tensor) -> Tensor:
        return rows if self.frozen else self.network.encode(rows)

    def _centroids(self) -> Tensor:
        assert self.initial_model is not None
        return losses.centroids(self.sets, self.initial_model.aggregator)

    def _distances(self, z: Tensor) -> Tensor:
        """Compute each latent row's squared distance to each centroid."""
        return losses.squared_distances(z, self._centroids())

    @torch.no_grad()
    def _nearest_cells(self, z: Tensor) -> Tensor:
        return self._distances(z).argmin(1)

    def _cluster_loss(self, z: Tensor, partners: Tensor | None, batch: Tensor) -> Tensor:
        """Compute the part of the loss that draws the latent rows to cells."""
        distances = self._distances(z)
        if self.targets is not None:
            return losses.cell_loss(distances, self.targets[batch])
        if partners is not None:
            return losses.cell_loss(distances, self._nearest_cells(partners))
        if self.method == "dkm":
            return losses.dkm_loss(distances)
        return losses.idec_loss(distances, self.frequencies)

    def _network_loss(self, rows: Tensor, z: Tensor, partners: Tensor | None) -> Tensor:
        """Compute the part of the loss that keeps the latent space true to the rows."""
        if partners is None:
            error = losses.reconstruction_loss(rows, self.network.decode(z))
            return self.reconstruction_weight * error if self.sets else error

        # Here the decoder only shows what the latent space holds, and must not shape it.
        decoder_inputs = z.detach().clone()
        if self.sets:
            # A centroid may lie well off its rows, so half of the rows teach the decoder what
            # their centroid stands for.
            centroids = self._centroids().detach()
            decoder_inputs[::2] = centroids[self._nearest_cells(decoder_inputs[::2])]
        error = losses.reconstruction_loss(rows, self.network.decode(decoder_inputs))
        return losses.neighbour_loss(z, partners) + error


def batches_per_epoch(n_rows: int, batch_size: int) -> int:
    """Count the steps that it takes to see every row once."""
    return math.ceil(n_rows / batch_size)


def warm_up_factors(n_steps: int, warm_up_steps: float) -> Array:
    """Return a share of the full learning rate for each step, which reaches 1 at `warm_up_steps`.

    The rate starts low because a new Adam moves every weight at the full rate.
    """
    return np.minimum(1.0, np.arange(1, n_steps + 1) / warm_up_steps)


def _parameter_group(parameters: list[Tensor], learning_rate: float) -> dict[str, Any]:
    """Make a group for Adam. Its "full" keeps the rate, while a schedule changes its "lr"."""
    return {"params": parameters, "lr": learning_rate, "full": learning_rate}
