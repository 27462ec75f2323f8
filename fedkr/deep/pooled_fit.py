"""Take a pretrained network to clusters on one machine, by a start, alignment and training."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model
from fedkr.deep.alignment import fit_plain_centres, match_centres_to_cells, nearest_centre_labels
from fedkr.deep.neighbours import is_worth_aligning, links_within_clusters
from fedkr.deep.network import Autoencoder
from fedkr.deep.pretraining import TrainingSchedule
from fedkr.deep.training import Trainer
from fedkr.limits import Sizes


class LearningRates(NamedTuple):
    """The learning rates say how fast Adam moves in each phase of a fit."""

    pretraining: float  # and alignment
    joint: float
    protocentroid_multiplier: float  # the protocentroids' rate, as a multiple of the weights'


class PlainClusters(NamedTuple):
    """Plain clusters are what k-means without a grid finds among the latent rows."""

    centres: Array  # (n_clusters, latent)
    labels: Array  # (n_rows,)


@dataclass
class PooledDeepFit:
    """A pooled deep fit holds a network and its clusters while an estimator trains them.

    Each step trains `network` in place, or sets `model`.
    """

    network: Autoencoder
    inputs: Tensor  # (n_rows, n_features), as `Autoencoder.prepare_inputs` gives them
    schedule: TrainingSchedule
    rates: LearningRates
    neighbours: Tensor | None = None  # (n_rows, n_neighbours), for the neighbours method

    def __post_init__(self) -> None:
        self.model: Model | None = None
        self.iterations = 0  # of the k-means that made the start

    def latent_rows(self) -> Rows:
        """Encode the inputs with the network as it is now."""
        return make_rows(self.network.embed(self.inputs))

    def make_trainer(self, learning_rate: float, method: str = "dkm", **options: Any) -> Trainer:
        """Make a trainer for the network, and for the model if there is one yet."""
        return Trainer(
            self.network,
            learning_rate,
            self.model,
            method,
            protocentroid_rate=self.rates.protocentroid_multiplier,
            neighbours=self.neighbours,
            **options,
        )

    def fit_start(self, sizes: Sizes, aggregator: str, n_init: int) -> Model:
        """Fit Khatri-Rao k-means to the latent rows, and make that the `model`."""
        fit = fit_model(self.latent_rows(), sizes, aggregator, self.schedule.rng, n_init=n_init)
        self.model = fit.model.in_standard_form()
        self.iterations = fit.n_iter
        return self.model

    def fit_plain_clusters(
        self, n_cells: int, n_init: int, n_tries: int = 1
    ) -> list[PlainClusters]:
        """Fit plain k-means to the latent rows `n_tries` times, each with `n_init` restarts."""
        latent_rows = self.latent_rows()
        rng = self.schedule.rng
        tries = [fit_plain_centres(latent_rows, n_cells, rng, n_init) for _ in range(n_tries)]
        return [
            PlainClusters(centres, nearest_centre_labels(latent_rows, centres)) for centres in tries
        ]

    def align(self, plain_centres: Array, n_steps: int) -> bool:
        """Train the network to put each plain cluster in a cell of its own, and say if it did.

        With neighbours it does not where the grid suits them as it is.
        """
        grid = self.model
        latent_rows = self.latent_rows()
        assert grid is not None

        if len(grid.sizes) == 1:  # one set can hold any clusters as they lie
            centres = match_centres_to_cells(plain_centres, grid)
            self.model = Model.from_sets([centres], grid.aggregator)
            return False
        if not n_steps:
            return False

        centres = match_centres_to_cells(plain_centres, grid)
        targets = nearest_centre_labels(latent_rows, centres)
        if self.neighbours is not None:
            cells = grid.labels(latent_rows.assign(grid))
            if not _links_favour_aligning(self.neighbours.cpu().numpy(), cells, targets):
                return False

        trainer = self.make_trainer(self.rates.pretraining, targets=targets)
        self.schedule.train_with_decay("aligning", trainer, self.inputs, n_steps)
        self.model = trainer.current_model()
        return True


def _links_favour_aligning(neighbours: Array, cells: Array, targets: Array) -> bool:
    """Say whether the links speak for moving the rows from their `cells` to their `targets`."""
    kept_by_grid = links_within_clusters(cells, neighbours)
    kept_by_plain = links_within_clusters(targets, neighbours)
    kept_shares = np.array([kept_by_grid, kept_by_plain]) / len(neighbours)
    return is_worth_aligning(kept_shares, np.bincount(cells), np.bincount(targets))
