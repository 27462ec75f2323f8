"""Gradient steps, the same for one machine and for a client, and for every method."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fedkr.core.model import Array, Model
from fedkr.deep import losses
from fedkr.deep.network import Autoencoder, as_array, as_indices, as_tensor
from fedkr.errors import FedkrError
from fedkr.limits import MAX_DEEP_CELLS, Sizes
from fedkr.settings.deep import PROTOCENTROID_RATE


def check_deep_cell_limit(sizes: Sizes) -> None:
    if math.prod(sizes) > MAX_DEEP_CELLS:
        raise FedkrError(
            f"Deep clustering is limited to {MAX_DEEP_CELLS:,} cells, and these sets make "
            f"{math.prod(sizes):,}. Use smaller sets."
        )


class Trainer:
    """Without a model it pretrains, and with `targets`, a cell for each row, it aligns.

    With `frozen`, its rows are latent and only the sets learn.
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
        self.network, self.initial_model, self.method = network, model, method
        self.frozen, self.reconstruction_weight = frozen, reconstruction_weight
        self.neighbours, self.cluster_weight = neighbours, 1.0
        self.targets = None if targets is None else as_indices(targets, device)
        self.frequencies = None if frequencies is None else as_tensor(frequencies, device)
        self.sets = [as_tensor(v, device, learn=True) for v in model.sets] if model else []
        groups = [] if frozen else [(network.parameters, learning_rate)]
        groups += [(self.sets, protocentroid_rate * learning_rate)] if model else []
        self.optimiser = torch.optim.Adam(
            [{"params": learned, "lr": rate, "full": rate} for learned, rate in groups], fused=True
        )

    def loss(self, x: Tensor, batch: Tensor, rng: np.random.Generator) -> Tensor:
        rows, partners = x[batch], None
        if self.neighbours is None:
            z = self._encode(rows)
        else:
            picks = as_indices(rng.integers(self.neighbours.shape[1], size=len(batch)), x.device)
            z, partners = self._encode(torch.cat([rows, x[self.neighbours[batch, picks]]])).chunk(2)
        terms = [self.cluster_weight * self._cluster_loss(z, partners, batch)] if self.sets else []
        if not self.frozen:
            terms.append(self._network_loss(rows, z, partners))
        return torch.stack(terms).sum()

    def steps(self, x: Tensor, batch_size: int, rng: np.random.Generator) -> Iterator[Tensor]:
        """Step for ever, through one shuffled epoch after another, and yield each loss."""
        if self.targets is not None and self.neighbours is None:
            # It has to outweigh the reconstruction loss, which grows with the rows' variance.
            self.cluster_weight = max(1.0, float(x.norm()) ** 2 / len(x))
        while True:
            order = as_indices(rng.permutation(len(x)), x.device)
            # Even batches, since a small last one would take a full step on a few rows.
            for batch in order.tensor_split(batches_per_epoch(len(x), batch_size)):
                self.optimiser.zero_grad()
                with torch.enable_grad():
                    (loss := self.loss(x, batch, rng)).backward()
                self.optimiser.step()
                yield loss.detach()

    def scheduled_steps(
        self, x: Tensor, batch_size: int, rng: np.random.Generator, paces: Array
    ) -> Iterator[Tensor]:
        """One step for each of `paces`, at that share of the full rates."""
        steps = self.steps(x, batch_size, rng)
        for pace in paces.tolist():
            for group in self.optimiser.param_groups:
                group["lr"] = group["full"] * pace
            yield next(steps)

    def current_model(self) -> Model:
        assert self.initial_model is not None
        return Model.from_sets(
            [as_array(vectors) for vectors in self.sets], self.initial_model.aggregator
        )

    @torch.no_grad()
    def soft_counts(self, z: Array) -> Array:
        """This site's part of IDEC's cluster frequencies."""
        chunks = as_tensor(z, self.network.device).split(1024)
        parts = (as_array(losses.soft_assignments(self._distances(c))) for c in chunks)
        return np.sum([part.sum(axis=0, dtype=np.float64) for part in parts], axis=0)

    def _encode(self, rows: Tensor) -> Tensor:
        return rows if self.frozen else self.network.encode(rows)

    def _centroids(self) -> Tensor:
        assert self.initial_model is not None
        return losses.centroids(self.sets, self.initial_model.aggregator)

    def _distances(self, z: Tensor) -> Tensor:
        return losses.squared_distances(z, self._centroids())

    @torch.no_grad()
    def _cells(self, z: Tensor) -> Tensor:
        return self._distances(z).argmin(1)

    def _cluster_loss(self, z: Tensor, partners: Tensor | None, batch: Tensor) -> Tensor:
        distances = self._distances(z)
        if self.targets is not None:
            return losses.cell_loss(distances, self.targets[batch])
        if partners is not None:
            return losses.cell_loss(distances, self._cells(partners))
        if self.method == "dkm":
            return losses.dkm_loss(distances)
        return losses.idec_loss(distances, self.frequencies)

    def _network_loss(self, rows: Tensor, z: Tensor, partners: Tensor | None) -> Tensor:
        if partners is None:
            error = losses.reconstruction_loss(rows, self.network.decode(z))
            return self.reconstruction_weight * error if self.sets else error
        # Here the decoder only shows what the latent space holds, and must not shape it. A
        # centroid may lie well off its rows, so half of them teach it what that stands for.
        shown = z.detach().clone()
        if self.sets:
            shown[::2] = self._centroids().detach()[self._cells(shown[::2])]
        error = losses.reconstruction_loss(rows, self.network.decode(shown))
        return losses.neighbour_loss(z, partners) + error


def batches_per_epoch(rows: int, batch_size: int) -> int:
    return math.ceil(rows / batch_size)


def warm_up_factors(steps: int, over: float) -> Array:
    """Paces that rise `over` so many steps, since a new Adam moves every weight at full rate."""
    return np.minimum(1.0, np.arange(1, steps + 1) / over)
