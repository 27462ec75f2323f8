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
from fedkr.protocol.body import BadMessage
from fedkr.queries.training import Changes, Training, losses_of
from fedkr.randomness import stream
from fedkr.settings.deep import LEAST_LOCAL_STEPS

_LEAST_ALIGN_STEPS = 64  # the clusters have far to go, and few rounds to do it in


class DeepTask(Task):
    """A site with a network, whose latent rows the queries see.

    It keeps no optimiser state, so a client that missed a round is as good as any other.
    """

    features_are_rows = sits_rows_out = False

    def check_request(self) -> None:
        if self.request.model is None:
            raise BadMessage("it holds no model")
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
        known = self.received.get("frequencies")
        if known is not None and known.shape != (self.model.cells,):
            raise BadMessage("its frequencies do not fit the model")

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        return losses_of(bool(self.sent_sets))

    def total_loss(self, name: str) -> float:
        if name == "latent_inertia":
            return self.inertia
        points = self.latent if name == "reconstruction" else self.model.compose(self.codes)
        return self.network.error(self.inputs, points)

    def training(self) -> Training:
        """The query that fits the model that came."""
        shapes = self.parts.learned(self.settings.freeze_encoder)
        return Training.of(shapes, self.parts.phase, self.settings.strategy)

    def changes(self) -> Changes | None:
        """What this round's training does to the broadcast."""
        if len(self.inputs) < self.floor:
            return None
        settings, phase = self.settings, self.parts.phase
        frozen = settings.freeze_encoder and phase != "pretrain"
        targets = self._targets() if phase == "align" else None
        # Training changes its network, and the broadcast's must still be scored.
        trainer = Trainer(
            Autoencoder(self.architecture, self.parts.weights, self.network.device),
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
        settings, before = self.settings, trainer.network.weights()[1:]
        least = LEAST_LOCAL_STEPS if trainer.targets is None else _LEAST_ALIGN_STEPS
        count = settings.local_steps or max(least, batches(len(x), settings.batch_size))
        # The pace falls again, or the change would mostly tell of the last few batches.
        paces = eased_in(count, count / 3) * np.minimum(1, np.linspace(2, 0, count, endpoint=False))
        list(trainer.paced_steps(x, settings.batch_size, self.rng(), paces))
        pairs = zip(trainer.network.weights()[1:], before, strict=True)
        return Changes(len(x), [] if trainer.frozen else [new - old for new, old in pairs])

    def _frequencies(self) -> Array | None:
        if self.settings.strategy != "idec" or not self.sent_sets:
            return None
        return self.received.get("frequencies", np.ones(1))  # until the server has the sums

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
        if not (found := self.memory.matrices("neighbours", [rows], np.int32)):
            cells = math.prod(self.request.sizes or settings.sizes)
            count = neighbour_count(rows, cells, settings.n_neighbours)
            rng = stream(settings.seed, "neighbours", self.shard.table.name)
            found = [find_neighbours(self.inputs, count, rng).cpu().numpy().astype(np.int32)]
            self.memory.keep_matrices("neighbours", [rows], found)
        return as_indices(found[0], self.network.device)

    @cached_property
    def architecture(self) -> Architecture:
        factors = self.received.get("factors", np.array(0))
        if factors.shape or not 0 <= factors <= len(self.tensors):
            raise BadMessage("its weights do not fit this site's network")
        shape = Architecture.for_run(self.settings, self.data_features, 1)
        return replace(shape, factors=int(factors))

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
