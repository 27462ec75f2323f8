"""A client of the deep strategies."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from clients.task import Task
from fedkr.core.model import Array
from fedkr.core.search.devices import find_device, place
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import count_rows
from fedkr.deep.alignment import nearest_centres
from fedkr.deep.architecture import Architecture
from fedkr.deep.neighbours import find_neighbours, links_kept, neighbour_count
from fedkr.deep.network import Autoencoder, as_indices, as_tensor
from fedkr.deep.parts import Parts
from fedkr.deep.training import Trainer, batches, check_cells, eased_in
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.changes import Changes, write_changes
from fedkr.randomness import stream
from fedkr.settings.deep import LEAST_LOCAL_STEPS

_LEAST_ALIGN_STEPS = 64  # the clusters have far to go, and few rounds to do it in


class DeepTask(Task):
    """It keeps no optimiser state, so a client that missed a round is as good as any other."""

    def check(self) -> None:
        parts, shapes = self.parts, self.architecture.shapes
        if [matrix.shape for matrix in parts.weights] != shapes:
            raise BadMessage("its weights do not fit this site's network")
        if [matrix.shape for matrix in parts.anchor] not in ([], shapes[self.architecture.encoder]):
            raise BadMessage("its anchor does not fit this site's network")
        if not self.sent_sets:
            return
        check_cells(self.model.sizes)
        if parts.centres is not None and parts.centres.shape != (self.model.cells, self.features):
            raise BadMessage("its centres do not fit the model")
        if parts.phase == "trial" and self.settings.strategy != "neighbours":
            raise BadMessage("it asks for neighbours, which this strategy has none of")
        known = self.request.frequencies
        if known is not None and len(known) != self.model.cells:
            raise BadMessage("its frequencies do not fit the model")

    def losses(self) -> dict[str, float]:
        losses = {"reconstruction": self.network.error(self.inputs, self.latent)}
        if self.sent_sets:
            inertia = self.network.error(self.inputs, self.model.compose(self.codes))
            losses |= {"inertia": inertia, "latent_inertia": self.inertia}
        return losses

    def update(self) -> Body:
        if len(self.inputs) < self.floor:
            return {}
        if self.request.local_sizes:
            return self.start()
        return write_changes(self.codec, self.changes())

    def changes(self) -> Changes:
        """What this round's training does to the broadcast."""
        settings, phase = self.settings, self.parts.phase
        frozen = settings.freeze_encoder and phase != "pretrain"
        targets = self._targets() if phase == "align" else None
        trainer = Trainer(
            self.network,
            settings.rate_in(phase),
            self.model if self.sent_sets else None,
            settings.strategy,
            protocentroid_rate=settings.protocentroid_rate,
            neighbours=self.neighbours,
            targets=targets,
            frequencies=self._frequencies(),
            frozen=frozen,
        )
        if phase == "pretrain":
            return self._train(trainer, self.inputs)
        soft = None if trainer.frequencies is None else trainer.soft_counts(self.latent)
        links = self._links() if phase == "trial" else None
        codes = self.codes if targets is None else self.model.codes(targets)
        counts, before = count_rows(self.model.sizes, codes), trainer.model().vectors
        counts[counts < self.floor] = 0
        changes = self._train(
            trainer, as_tensor(self.latent, self.network.device) if frozen else self.inputs
        )
        moved = (trainer.model().vectors - before) * (counts > 0)[:, None]
        return replace(changes, vectors=moved, counts=counts, frequencies=soft, links=links)

    def _train(self, trainer: Trainer, x: Tensor) -> Changes:
        settings, before = self.settings, self.network.weights()[1:]
        least = LEAST_LOCAL_STEPS if trainer.targets is None else _LEAST_ALIGN_STEPS
        count = settings.local_steps or max(least, batches(len(x), settings.batch_size))
        # The pace falls again, or the change would mostly tell of the last few batches.
        paces = eased_in(count, count / 3) * np.minimum(1, np.linspace(2, 0, count, endpoint=False))
        list(trainer.paced_steps(x, settings.batch_size, self.rng(), paces))
        pairs = zip(self.network.weights()[1:], before, strict=True)
        return Changes(len(x), [] if trainer.frozen else [new - old for new, old in pairs])

    def _frequencies(self) -> Array | None:
        if self.settings.strategy != "idec" or not self.sent_sets:
            return None
        known = self.request.frequencies
        return np.ones(1) if known is None else known  # until the server has the sums

    def _targets(self) -> Array:
        weights, anchor = self.parts.weights, self.parts.anchor
        anchored = [weights[0], *anchor, *weights[1 + len(anchor) :]]
        network = Autoencoder(self.architecture, anchored, self.network.device)
        return self._nearest_centres(place(network.embed(self.inputs)))

    def _links(self) -> Array:
        assert self.neighbours is not None
        labellings = self.model.labels(self.codes), self._nearest_centres(self.rows)
        return np.array([links_kept(own, self.neighbours.cpu().numpy()) for own in labellings])

    def _nearest_centres(self, latent: Rows) -> Array:
        assert self.parts.centres is not None
        return nearest_centres(latent, self.parts.centres)

    @cached_property
    def neighbours(self) -> Tensor | None:
        """They are found once, and never leave the client."""
        settings, rows = self.settings, len(self.inputs)
        if settings.strategy != "neighbours":
            return None
        if (found := self.memory.neighbours(rows)) is None:
            cells = math.prod(self.request.sizes or settings.sizes)
            count = neighbour_count(rows, cells, settings.n_neighbours)
            rng = stream(settings.seed, "neighbours", self.shard.table.name)
            found = find_neighbours(self.inputs, count, rng).cpu().numpy()
            self.memory.keep_neighbours(found)
        return as_indices(found, self.network.device)

    @cached_property
    def architecture(self) -> Architecture:
        shape = Architecture.for_run(self.settings, self.data_features, 1)
        return replace(shape, factors=self.request.factors or 0)

    @cached_property
    def parts(self) -> Parts:
        return Parts.of(self.tensors, self.architecture, self.sent_sets)

    @cached_property
    def network(self) -> Autoencoder:
        device = find_device(self.shard.device or self.settings.device)
        return Autoencoder(self.architecture, self.parts.weights, device)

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
