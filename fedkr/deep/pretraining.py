"""Centralised training by epochs, and the paper's search for the rank."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from fedkr.core.search.rows import Rows
from fedkr.deep.architecture import Architecture
from fedkr.deep.network import Autoencoder
from fedkr.deep.training import Trainer, batches_per_epoch, warm_up_factors
from fedkr.errors import FedkrError
from fedkr.limits import MAX_RANK_MULTIPLIER
from fedkr.progress import progress_bar

_EPOCHS, _LEAST_STEPS = 50, 500
_DENSE_EPOCHS, _FACTORED_EPOCHS = 150, 1000  # the paper's, for its search
_EASING_STEPS = 20
_PATIENCE_STEPS = 300
_CLOSE_ENOUGH = 1e-3  # of the data's variance, since near zero the losses are only noise


@dataclass
class TrainingSchedule:
    batch_size: int
    tol: float
    rng: np.random.Generator
    progress: bool | None

    def train_epochs(
        self,
        title: str,
        trainer: Trainer,
        x: Tensor,
        epochs: int,
        done: Callable[[int, float], bool] | None = None,
    ) -> float:
        """Train until the epochs are over or the loss has stopped falling. Returns the lowest."""
        steps, each = (
            trainer.steps(x, self.batch_size, self.rng),
            batches_per_epoch(len(x), self.batch_size),
        )
        lowest, mark, marked = np.inf, np.inf, 0
        with progress_bar(title, self.progress) as advance:
            for epoch in range(1, epochs + 1):
                loss = float(torch.stack(list(islice(steps, each))).mean())
                if not np.isfinite(loss):
                    raise FedkrError("Training has diverged. Lower the learning rate.")
                advance(epoch, epochs, f"loss {loss:.4g}")
                lowest = min(lowest, loss)
                if loss < mark * (1 - self.tol):
                    mark, marked = loss, epoch
                stalled = self.tol and epoch - marked > max(10, _PATIENCE_STEPS / each)
                if stalled or (done and done(epoch, loss)):
                    break
        return float(lowest)

    def train_with_decay(self, title: str, trainer: Trainer, x: Tensor, steps: int) -> None:
        """So many steps, at a rate that falls to zero."""
        paces = warm_up_factors(steps, _EASING_STEPS) * np.linspace(1, 0, steps, endpoint=False)
        with progress_bar(title, self.progress) as advance:
            for done, _ in enumerate(
                trainer.scheduled_steps(x, self.batch_size, self.rng, paces), 1
            ):
                advance(done, steps)


def pretrain(
    rows: Rows,
    architecture: Architecture,
    search: bool,
    epochs: int | None,
    learning_rate: float,
    schedule: TrainingSchedule,
    device: str,
) -> Autoencoder:
    """With `search`, the rank grows until the factored network reconstructs like a dense one."""
    mean, rng = rows.mean, schedule.rng

    def fresh(shape: Architecture) -> Autoencoder:
        return Autoencoder(shape, shape.initial_weights(mean, rows.variance, rng), device)

    network, factored = fresh(architecture), any(layer.factors for layer in architecture.layers)
    x, goal = network.prepare_inputs(rows), 0.0
    if epochs is None:
        usual = max(_EPOCHS, _LEAST_STEPS // batches_per_epoch(len(x), schedule.batch_size))
        epochs = _FACTORED_EPOCHS if search and factored else usual
    yardstick_epochs = -(-epochs * _DENSE_EPOCHS // _FACTORED_EPOCHS)
    if search := search and factored and epochs > 0:
        dense = Trainer(fresh(architecture.to_dense()), learning_rate)
        goal = schedule.train_epochs("dense yardstick", dense, x, yardstick_epochs)
        goal += _CLOSE_ENOUGH * rows.variance / network.unit**2

    def matched(epoch: int, loss: float) -> bool:
        return bool(schedule.tol) and epoch >= yardstick_epochs and loss <= goal

    loss = schedule.train_epochs("pretraining", Trainer(network, learning_rate), x, epochs, matched)
    while search and loss > goal and network.architecture.multiplier < MAX_RANK_MULTIPLIER:
        wider, weights = network.architecture.with_higher_rank(network.weights(), rng)
        if wider.n_parameters >= wider.to_dense().n_parameters:
            break
        network, title = Autoencoder(wider, weights, device), f"rank × {wider.multiplier}"
        loss = schedule.train_epochs(
            title, Trainer(network, learning_rate), x, -(-epochs // 2), matched
        )
    return network
