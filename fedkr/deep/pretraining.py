"""Decide how long to train on one machine, and pretrain with the paper's search for the rank."""

import math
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

# By default the pretraining may take this many epochs, or on few rows this many steps. Longer
# reconstructs better, and is slower.
_DEFAULT_EPOCHS = 50
_DEFAULT_STEPS = 500

# The paper's epochs for the dense and the factored network, in its search for the rank.
_PAPER_DENSE_EPOCHS = 150
_PAPER_FACTORED_EPOCHS = 1000

# The factored network's loss may pass the dense one's by this share of the data's variance, since
# near zero the losses are only noise.
_LOSS_SLACK_SHARE = 1e-3

# The steps over which the learning rate first rises. See `warm_up_factors` for why it does.
_WARM_UP_STEPS = 20

# Training stops once the loss has not fallen for this many epochs, and this many steps too. More
# patience outlasts a longer plateau, and is slower.
_PATIENCE_EPOCHS = 10
_PATIENCE_STEPS = 300


@dataclass
class TrainingSchedule:
    """A training schedule drives a trainer through one phase, under a progress bar."""

    batch_size: int
    tol: float  # the share by which the loss must keep falling; 0 never stops early
    rng: np.random.Generator
    progress: bool | None

    def train_epochs(
        self,
        title: str,
        trainer: Trainer,
        x: Tensor,
        epochs: int,
        is_done: Callable[[int, float], bool] | None = None,
    ) -> float:
        """Train until the epochs are over or the loss has stopped falling. Return the lowest loss.

        `is_done` gets each epoch's number and mean loss, and may stop the training sooner.
        """
        steps = trainer.steps(x, self.batch_size, self.rng)
        steps_per_epoch = batches_per_epoch(len(x), self.batch_size)
        lowest_loss = np.inf
        loss_at_last_gain = np.inf
        epoch_of_last_gain = 0

        with progress_bar(title, self.progress) as advance:
            for epoch in range(1, epochs + 1):
                batch_losses = list(islice(steps, steps_per_epoch))
                loss = float(torch.stack(batch_losses).mean())
                if not np.isfinite(loss):
                    raise FedkrError("Training has diverged. Lower the learning rate.")
                advance(epoch, epochs, f"loss {loss:.4g}")

                lowest_loss = min(lowest_loss, loss)
                if loss < loss_at_last_gain * (1 - self.tol):
                    loss_at_last_gain = loss
                    epoch_of_last_gain = epoch

                patience = max(_PATIENCE_EPOCHS, _PATIENCE_STEPS / steps_per_epoch)
                has_stalled = self.tol and epoch - epoch_of_last_gain > patience
                if has_stalled or (is_done and is_done(epoch, loss)):
                    break
        return float(lowest_loss)

    def train_with_decay(self, title: str, trainer: Trainer, x: Tensor, n_steps: int) -> None:
        """Train for `n_steps`, at a rate that warms up and then falls to zero."""
        warm_up = warm_up_factors(n_steps, _WARM_UP_STEPS)
        decay = np.linspace(1, 0, n_steps, endpoint=False)
        steps = trainer.scheduled_steps(x, self.batch_size, self.rng, warm_up * decay)
        with progress_bar(title, self.progress) as advance:
            for n_done, _ in enumerate(steps, 1):
                advance(n_done, n_steps)


def pretrain(
    rows: Rows,
    architecture: Architecture,
    search_rank: bool,
    epochs: int | None,
    learning_rate: float,
    schedule: TrainingSchedule,
    device: str,
) -> Autoencoder:
    """Train a new autoencoder to reconstruct the rows.

    With `search_rank`, the rank grows until the factored network reconstructs like a dense one.
    """
    mean = rows.mean
    rng = schedule.rng

    def new_network(architecture: Architecture) -> Autoencoder:
        weights = architecture.initial_weights(mean, rows.variance, rng)
        return Autoencoder(architecture, weights, device)

    network = new_network(architecture)
    x = network.prepare_inputs(rows)

    is_factored = any(layer.factors for layer in architecture.layers)
    if epochs is None:
        epochs = _default_epochs(len(x), schedule.batch_size, search_rank and is_factored)
    searches = search_rank and is_factored and epochs > 0

    # A dense network sets the goal. It gets the same share of the epochs as in the paper.
    dense_epochs = math.ceil(epochs * _PAPER_DENSE_EPOCHS / _PAPER_FACTORED_EPOCHS)
    goal_loss = 0.0
    if searches:
        dense_trainer = Trainer(new_network(architecture.to_dense()), learning_rate)
        goal_loss = schedule.train_epochs("dense network", dense_trainer, x, dense_epochs)
        goal_loss += _LOSS_SLACK_SHARE * rows.variance / network.unit**2

    def has_reached_goal(epoch: int, loss: float) -> bool:
        return bool(schedule.tol) and epoch >= dense_epochs and loss <= goal_loss

    def train(title: str, network: Autoencoder, max_epochs: int) -> float:
        trainer = Trainer(network, learning_rate)
        return schedule.train_epochs(title, trainer, x, max_epochs, has_reached_goal)

    loss = train("pretraining", network, epochs)
    while searches and loss > goal_loss and network.architecture.multiplier < MAX_RANK_MULTIPLIER:
        wider, weights = network.architecture.with_higher_rank(network.weights(), rng)
        if wider.n_parameters >= wider.to_dense().n_parameters:
            break
        network = Autoencoder(wider, weights, device)
        loss = train(f"rank × {wider.multiplier}", network, math.ceil(epochs / 2))
    return network


def _default_epochs(n_rows: int, batch_size: int, may_search_rank: bool) -> int:
    if may_search_rank:
        return _PAPER_FACTORED_EPOCHS
    return max(_DEFAULT_EPOCHS, _DEFAULT_STEPS // batches_per_epoch(n_rows, batch_size))
