"""Bending the latent space to the Khatri-Rao grid before the joint training. Our own addition.

DKM and IDEC mostly sharpen the partition that they start from, and a rigid grid starts them
from a poor one where the clusters form no grid. An encoder can move the clusters instead.
"""

from itertools import islice

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.devices import place
from fedkr.core.starts.restarts import fit_model
from fedkr.deep import losses
from fedkr.deep.network import Autoencoder
from fedkr.deep.pretraining import Schedule
from fedkr.deep.training import Trainer


class _Aligner(Trainer):
    targets: Tensor  # each row's cell
    spread: float  # of the latent rows, at the start

    def loss(self, x: Tensor, batch: Tensor) -> Tensor:
        assert self.start is not None
        z, centres = (
            self.network.encode(x[batch]),
            losses.centroids(self.sets, self.start.aggregator),
        )
        pull = losses.squared_distances(z, centres).gather(1, self.targets[batch, None]).mean()
        # Otherwise the space would shrink, until IDEC could not tell the clusters apart.
        pull = pull * self.spread / (z.var(0, correction=0).sum() + 1e-3 * self.spread + 1e-30)
        return pull + losses.reconstruction_loss(x[batch], self.network.decode(z))


def align(
    network: Autoencoder,
    x: Tensor,
    model: Model,
    steps: int,
    rate: float,
    n_init: int,
    schedule: Schedule,
) -> Model:
    """Give each plain k-means cluster a cell of its own, and train the encoder to put it there."""
    latent = place(network.embed(x))
    plain = fit_model(latent, (min(model.cells, len(x)),), "sum", schedule.rng, n_init=n_init)
    cells = linear_sum_assignment(cdist(plain.model.vectors, model.centroids(), "sqeuclidean"))[1]
    aligner = _Aligner(network, rate, model)
    aligner.spread = latent.variance
    aligner.targets = torch.from_numpy(cells[plain.codes[0]].astype(np.int64)).to(x.device)
    for _ in islice(aligner.steps(x, schedule.batch_size, schedule.rng), steps):
        pass
    return lloyd(place(network.embed(x)), aligner.model(), 300, 1e-4).model
