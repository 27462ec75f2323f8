"""On one machine, from a pretrained network to clusters: a start, alignment and joint training."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.restarts import fit_model
from fedkr.deep.alignment import fit_plain_centres, match_centres_to_cells, nearest_centre_labels
from fedkr.deep.neighbours import is_worth_aligning, links_within_clusters
from fedkr.deep.network import Autoencoder
from fedkr.deep.pretraining import TrainingSchedule
from fedkr.deep.training import Trainer
from fedkr.limits import Sizes


class LearningRates(NamedTuple):
    pretraining: float  # and alignment
    joint: float
    protocentroid_multiplier: float  # as a multiple of the weights'


@dataclass
class PooledDeepFit:
    """Each step trains `network` in place, or sets `model`."""

    network: Autoencoder
    inputs: Tensor
    schedule: TrainingSchedule
    rates: LearningRates
    neighbours: Tensor | None = None

    def __post_init__(self) -> None:
        self.model: Model | None = None
        self.iterations = 0  # of the k-means that made the start

    def make_trainer(self, rate: float, method: str = "dkm", **more: Any) -> Trainer:
        shared: dict[str, Any] = {
            "protocentroid_rate": self.rates.protocentroid_multiplier,
            "neighbours": self.neighbours,
        }
        return Trainer(self.network, rate, self.model, method, **shared | more)

    def fit_start(self, sizes: Sizes, aggregator: str, n_init: int) -> Model:
        latent, rng = make_rows(self.network.embed(self.inputs)), self.schedule.rng
        fit = fit_model(latent, sizes, aggregator, rng, n_init=n_init)
        self.model, self.iterations = fit.model.in_standard_form(), fit.iterations
        return self.model

    def fit_plain_clusters(
        self, cells: int, n_init: int, tries: int = 1
    ) -> list[tuple[Array, Array]]:
        """For each try of plain k-means, its centres and the rows' labels."""
        latent, rng = make_rows(self.network.embed(self.inputs)), self.schedule.rng
        found = [fit_plain_centres(latent, cells, rng, n_init) for _ in range(tries)]
        return [(centres, nearest_centre_labels(latent, centres)) for centres in found]

    def align(self, plain: Array, steps: int) -> bool:
        """Whether it did so. With neighbours it does not where the grid suits them as it is."""
        grid, latent = self.model, make_rows(self.network.embed(self.inputs))
        assert grid is not None
        if len(grid.sizes) == 1:  # one set can hold any clusters as they lie
            self.model = Model.from_sets([match_centres_to_cells(plain, grid)], grid.aggregator)
        if len(grid.sizes) == 1 or not steps:
            return False
        targets = nearest_centre_labels(latent, match_centres_to_cells(plain, grid))
        if self.neighbours is not None:
            links, both = self.neighbours.cpu().numpy(), (grid.labels(latent.assign(grid)), targets)
            kept = np.array([links_within_clusters(labels, links) for labels in both]) / len(links)
            if not is_worth_aligning(kept, *map(np.bincount, both)):
                return False
        trainer = self.make_trainer(self.rates.pretraining, targets=targets)
        self.schedule.train_with_decay("aligning", trainer, self.inputs, steps)
        self.model = trainer.current_model()
        return True
