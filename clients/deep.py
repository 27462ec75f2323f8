"""A client of federated DKM and IDEC."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from clients.task import Task
from fedkr.core.model import Array
from fedkr.core.search.devices import find_device, place
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import count_rows
from fedkr.deep.architecture import Architecture
from fedkr.deep.network import Autoencoder, as_tensor
from fedkr.deep.training import Trainer, batches
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.changes import Changes, write_changes


class DeepTask(Task):
    """It keeps no optimiser state, so a client that missed a round is as good as any other."""

    def losses(self) -> dict[str, float]:
        losses = {"reconstruction": self.network.error(self.inputs, self.latent)}
        if self.sent_sets:
            inertia = self.network.error(self.inputs, self.model.compose(self.codes))
            losses |= {"inertia": inertia, "latent_inertia": self.inertia}
        return losses

    def update(self) -> Body:
        if len(self.latent) < self.floor:
            return {}
        if self.settings.phase(self.round) == "start":
            return self.start()
        return write_changes(self.codec, self._cluster() if self.sent_sets else self._pretrain())

    def _pretrain(self) -> Changes:
        return self._train(Trainer(self.network, self.settings.pretrain_learning_rate), self.inputs)

    def _cluster(self) -> Changes:
        settings, model, frequencies = self.settings, self.model, None
        if settings.strategy == "idec":  # until the server has the sums, all count alike
            known = self.request.frequencies
            if known is not None and len(known) != model.cells:
                raise BadMessage("its frequencies do not fit the model")
            frequencies = np.ones(1) if known is None else known
        frozen = settings.freeze_encoder
        trainer = Trainer(
            self.network,
            settings.learning_rate,
            model,
            settings.strategy,
            frequencies=frequencies,
            frozen=frozen,
        )
        soft = None if frequencies is None else trainer.soft_counts(self.latent)
        counts, before = count_rows(model.sizes, self.codes), trainer.model().vectors
        counts[counts < self.floor] = 0
        changes = self._train(
            trainer, as_tensor(self.latent, self.network.device) if frozen else self.inputs
        )
        moved = (trainer.model().vectors - before) * (counts > 0)[:, None]
        return replace(changes, vectors=moved, counts=counts, frequencies=soft)

    def _train(self, trainer: Trainer, x: Tensor) -> Changes:
        settings, before = self.settings, self.network.weights()[1:]
        count = settings.local_steps or batches(len(x), settings.batch_size)
        steps, [group] = (
            trainer.steps(x, settings.batch_size, self.rng()),
            trainer.optimiser.param_groups,
        )
        rate = group["lr"]
        for done in range(count):
            # A new Adam moves every weight by the full rate, so it is eased in.
            group["lr"] = rate * min(1.0, 3 * (done + 1) / count)
            next(steps)
        pairs = zip(self.network.weights()[1:], before, strict=True)
        return Changes(len(x), [] if trainer.frozen else [new - old for new, old in pairs])

    @cached_property
    def network(self) -> Autoencoder:
        shape = Architecture.for_run(self.settings, self.data_features, 1)
        shape = replace(shape, factors=self.request.factors or 0)
        weights = self.tensors[: len(self.tensors) - self.sent_sets]
        return Autoencoder(shape, weights, find_device(self.shard.device or self.settings.device))

    @cached_property
    def inputs(self) -> Tensor:
        return self.network.inputs(self.shard.rows(self.setup, "cpu"))

    @cached_property
    def latent(self) -> Array:
        return self.network.embed(self.inputs)

    @cached_property
    def rows(self) -> Rows:
        return place(self.latent)

    @property
    def features(self) -> int:
        return self.settings.latent
