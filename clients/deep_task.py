"""A client of the deep strategies."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from clients.task import Task
from fedkr.core.model import Array
from fedkr.core.search.devices import find_device, make_rows
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import protocentroid_counts
from fedkr.deep.alignment import nearest_centre_labels
from fedkr.deep.architecture import Architecture
from fedkr.deep.broadcast import DeepBroadcast
from fedkr.deep.neighbours import find_neighbours, links_within_clusters, neighbour_count
from fedkr.deep.network import Autoencoder, as_indices, as_tensor
from fedkr.deep.training import Trainer, batches_per_epoch, check_deep_cell_limit, warm_up_factors
from fedkr.protocol.body import BadMessage
from fedkr.queries.network_training import Training, TrainingChanges, network_loss_names
from fedkr.randomness import random_stream
from fedkr.settings.deep import MIN_LOCAL_STEPS

_LEAST_ALIGN_STEPS = 64  # the clusters have far to go, and few rounds to do it in


class DeepTask(Task):
    """A site with a network, whose latent rows the queries see.

    It keeps no optimiser state, so a client that missed a round is as good as any other.
    """

    features_are_rows = drops_small_clusters = False

    def check_request(self) -> None:
        if self.request.model is None:
            raise BadMessage("it holds no model")
        parts, shapes = self.broadcast_parts, self.architecture.weight_shapes
        if [matrix.shape for matrix in parts.weights] != shapes:
            raise BadMessage("its weights do not fit this site's network")
        if [matrix.shape for matrix in parts.anchor_encoder] not in (
            [],
            shapes[self.architecture.encoder_slice],
        ):
            raise BadMessage("its anchor does not fit this site's network")
        if not self.n_set_matrices:
            return
        check_deep_cell_limit(self.model.sizes)
        if parts.centres is not None and parts.centres.shape != (
            self.model.cells,
            self.n_model_features,
        ):
            raise BadMessage("its centres do not fit the model")
        if parts.phase == "trial" and self.settings.strategy != "neighbours":
            raise BadMessage("it asks for neighbours, which this strategy has none of")
        known = self.received.get("frequencies")
        if known is not None and known.shape != (self.model.cells,):
            raise BadMessage("its frequencies do not fit the model")

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        return network_loss_names(bool(self.n_set_matrices))

    def total_loss(self, name: str) -> float:
        if name == "latent_inertia":
            return self.inertia
        points = self.latent if name == "reconstruction" else self.model.compose(self.codes)
        return self.network.reconstruction_error(self.inputs, points)

    def training_query(self) -> Training:
        """The query that fits the model that came."""
        shapes = self.broadcast_parts.trained_shapes(self.settings.freeze_encoder)
        return Training.from_phase(shapes, self.broadcast_parts.phase, self.settings.strategy)

    def train_locally(self) -> TrainingChanges | None:
        """What this round's training does to the broadcast."""
        if len(self.inputs) < self.min_cluster_size:
            return None
        settings, phase = self.settings, self.broadcast_parts.phase
        frozen = settings.freeze_encoder and phase != "pretrain"
        targets = self._targets() if phase == "align" else None
        # Training changes its network, and the broadcast's must still be scored.
        trainer = Trainer(
            Autoencoder(self.architecture, self.broadcast_parts.weights, self.network.device),
            settings.learning_rate_in(phase),
            self.model if self.n_set_matrices else None,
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
        counts, before = (
            protocentroid_counts(self.model.sizes, codes),
            trainer.current_model().vectors,
        )
        counts[counts < self.min_cluster_size] = 0
        changes = self._train(
            trainer, as_tensor(self.latent, self.network.device) if frozen else self.inputs
        )
        moved = (trainer.current_model().vectors - before) * (counts > 0)[:, None]
        return replace(changes, vectors=moved, counts=counts, frequencies=soft, links=links)

    def _train(self, trainer: Trainer, x: Tensor) -> TrainingChanges:
        settings, before = self.settings, trainer.network.weights()[1:]
        least = MIN_LOCAL_STEPS if trainer.targets is None else _LEAST_ALIGN_STEPS
        count = settings.local_steps or max(least, batches_per_epoch(len(x), settings.batch_size))
        # The pace falls again, or the change would mostly tell of the last few batches.
        paces = warm_up_factors(count, count / 3) * np.minimum(
            1, np.linspace(2, 0, count, endpoint=False)
        )
        list(trainer.scheduled_steps(x, settings.batch_size, self.rng(), paces))
        pairs = zip(trainer.network.weights()[1:], before, strict=True)
        return TrainingChanges(len(x), [] if trainer.frozen else [new - old for new, old in pairs])

    def _frequencies(self) -> Array | None:
        if self.settings.strategy != "idec" or not self.n_set_matrices:
            return None
        return self.received.get("frequencies", np.ones(1))  # until the server has the sums

    def _targets(self) -> Array:
        weights, anchor = self.broadcast_parts.weights, self.broadcast_parts.anchor_encoder
        anchored = [weights[0], *anchor, *weights[1 + len(anchor) :]]
        network = Autoencoder(self.architecture, anchored, self.network.device)
        return self._nearest_centres(make_rows(network.embed(self.inputs)))

    def _links(self) -> Array:
        assert self.neighbours is not None
        labellings = self.model.labels(self.codes), self._nearest_centres(self.rows)
        return np.array(
            [links_within_clusters(own, self.neighbours.cpu().numpy()) for own in labellings]
        )

    def _nearest_centres(self, latent: Rows) -> Array:
        assert self.broadcast_parts.centres is not None
        return nearest_centre_labels(latent, self.broadcast_parts.centres)

    @cached_property
    def neighbours(self) -> Tensor | None:
        """They are found once, and never leave the client."""
        settings, rows = self.settings, len(self.inputs)
        if settings.strategy != "neighbours":
            return None
        if not (found := self.memory.recall_matrices("neighbours", [rows], np.int32)):
            cells = math.prod(self.request.sizes or settings.sizes)
            count = neighbour_count(rows, cells, settings.n_neighbours)
            rng = random_stream(settings.seed, "neighbours", self.shard.table.name)
            found = [find_neighbours(self.inputs, count, rng).cpu().numpy().astype(np.int32)]
            self.memory.keep_matrices("neighbours", [rows], found)
        return as_indices(found[0], self.network.device)

    @cached_property
    def architecture(self) -> Architecture:
        factors = self.received.get("factors", np.array(0))
        if factors.shape or not 0 <= factors <= len(self.broadcast_matrices):
            raise BadMessage("its weights do not fit this site's network")
        shape = Architecture.from_settings(self.settings, self.n_data_features, 1)
        return replace(shape, factors=int(factors))

    @cached_property
    def broadcast_parts(self) -> DeepBroadcast:
        return DeepBroadcast.from_tensors(
            self.broadcast_matrices, self.architecture, self.n_set_matrices
        )

    @cached_property
    def network(self) -> Autoencoder:
        device = find_device(self.shard.device or self.settings.device)
        return Autoencoder(self.architecture, self.broadcast_parts.weights, device)

    @cached_property
    def inputs(self) -> Tensor:
        return self.network.prepare_inputs(self.shard.rows(self.setup, "cpu"))

    @cached_property
    def latent(self) -> Array:
        return self.network.embed(self.inputs)

    @cached_property
    def rows(self) -> Rows:
        return make_rows(self.latent)

    @property
    def n_model_features(self) -> int:
        return self.settings.latent
