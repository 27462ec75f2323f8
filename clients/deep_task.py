"""Hold and train a network at a site, for the deep strategies.

A round is in one of four phases, which follows from the matrices that came (`DeepBroadcast.phase`).
In "pretrain" there are no protocentroids yet. In "trial" the site counts the links between
neighbours that two clusterings keep. In "align" it trains each row towards a given cell, and in
"joint" it trains the network and the protocentroids by the strategy's own loss.
"""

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

# The fewest training steps in a round that aligns, unless --local-steps is given. The clusters
# have far to go, and few rounds to do it in.
_MIN_ALIGN_STEPS = 64


class DeepTask(Task):
    """A deep task holds a network, and shows the queries its latent rows.

    It keeps no optimiser state, so a site that missed a round is as good as any other.
    """

    features_are_rows = False
    drops_small_clusters = False

    def check_request(self) -> None:
        """Refuse a broadcast whose parts do not fit the site's network, the model or the run."""
        if self.request.model is None:
            raise BadMessage("it holds no model")

        parts = self.broadcast_parts
        shapes = self.architecture.weight_shapes
        if [matrix.shape for matrix in parts.weights] != shapes:
            raise BadMessage("its weights do not fit this site's network")
        anchor_shapes = [matrix.shape for matrix in parts.anchor_encoder]
        if anchor_shapes and anchor_shapes != shapes[self.architecture.encoder_slice]:
            raise BadMessage("its anchor does not fit this site's network")

        if not self.n_set_matrices:
            return
        check_deep_cell_limit(self.model.sizes)
        n_cells = self.model.cells
        if parts.centres is not None and parts.centres.shape != (n_cells, self.n_model_features):
            raise BadMessage("its centres do not fit the model")
        if parts.phase == "trial" and self.settings.strategy != "neighbours":
            raise BadMessage("it asks for neighbours, which this strategy has none of")
        frequencies = self.received.get("frequencies")
        if frequencies is not None and frequencies.shape != (n_cells,):
            raise BadMessage("its frequencies do not fit the model")

    # The network that came, and the rows under it.

    @cached_property
    def architecture(self) -> Architecture:
        """Return the network's shape: the run's, with as many Hadamard factors as came."""
        n_factors = self.received.get("factors", np.array(0))
        if n_factors.shape or not 0 <= n_factors <= len(self.broadcast_matrices):
            raise BadMessage("its weights do not fit this site's network")
        architecture = Architecture.from_settings(self.settings, self.n_data_features, 1)
        return replace(architecture, factors=int(n_factors))

    @cached_property
    def broadcast_parts(self) -> DeepBroadcast:
        """Return the broadcast's matrices, sorted by what they are for."""
        return DeepBroadcast.from_matrices(
            self.broadcast_matrices, self.architecture, self.n_set_matrices
        )

    @cached_property
    def network(self) -> Autoencoder:
        """Return the network that came, on the site's device. Training leaves it unchanged."""
        device = find_device(self.shard.device or self.settings.device)
        return Autoencoder(self.architecture, self.broadcast_parts.weights, device)

    @cached_property
    def inputs(self) -> Tensor:
        """Return the site's rows as the network takes them, with shape (n_rows, n_features)."""
        return self.network.prepare_inputs(self.shard.rows(self.setup, "cpu"))

    @cached_property
    def latent(self) -> Array:
        """Return the rows' embeddings, with shape (n_rows, n_model_features)."""
        return self.network.embed(self.inputs)

    @cached_property
    def rows(self) -> Rows:
        """Return the embeddings as the rows that the protocentroids cluster."""
        return make_rows(self.latent)

    @property
    def n_model_features(self) -> int:
        """Return the width of the latent space."""
        return self.settings.latent

    @cached_property
    def neighbours(self) -> Tensor | None:
        """Return each row's neighbours, as indices with shape (n_rows, n_neighbours).

        Only the strategy `neighbours` has any. They are found once, and never leave the site.
        """
        settings = self.settings
        n_rows = len(self.inputs)
        if settings.strategy != "neighbours":
            return None

        if remembered := self.memory.recall_matrices("neighbours", [n_rows], np.int32):
            return as_indices(remembered[0], self.network.device)

        n_cells = math.prod(self.request.sizes or settings.sizes)
        n_neighbours = neighbour_count(n_rows, n_cells, settings.n_neighbours)
        rng = random_stream(settings.seed, "neighbours", self.shard.table.name)
        indices = find_neighbours(self.inputs, n_neighbours, rng).cpu().numpy().astype(np.int32)
        self.memory.keep_matrices("neighbours", [n_rows], [indices])
        return as_indices(indices, self.network.device)

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """Name the losses that the site reports, which are more once there are protocentroids."""
        return network_loss_names(bool(self.n_set_matrices))

    def total_loss(self, name: str) -> float:
        """Sum a loss over the rows.

        But for the latent inertia, it is the error of decoding each row's embedding or centroid.
        """
        if name == "latent_inertia":
            return self.inertia
        points = self.latent if name == "reconstruction" else self.model.compose(self.codes)
        return self.network.reconstruction_error(self.inputs, points)

    # Training.

    def training_query(self) -> Training:
        """Return the query that fits the model that came."""
        shapes = self.broadcast_parts.trained_shapes(self.settings.freeze_encoder)
        return Training.from_phase(shapes, self.broadcast_parts.phase, self.settings.strategy)

    def train_locally(self) -> TrainingChanges | None:
        """Train for one round, and return what that does to the broadcast.

        A site with fewer rows than its minimum size returns None. A protocentroid with fewer has
        its change and its count withheld, as zeros.
        """
        if len(self.inputs) < self.min_cluster_size:
            return None

        phase = self.broadcast_parts.phase
        is_frozen = self.settings.freeze_encoder and phase != "pretrain"
        targets = self._alignment_targets() if phase == "align" else None
        trainer = self._make_trainer(phase, targets, is_frozen)
        if phase == "pretrain":
            return self._train(trainer, self.inputs)

        # These are of the broadcast, so they are taken before the training.
        soft_counts = None if trainer.frequencies is None else trainer.soft_counts(self.latent)
        links = self._count_kept_links() if phase == "trial" else None
        codes = self.codes if targets is None else self.model.codes(targets)
        counts = protocentroid_counts(self.model.sizes, codes)
        vectors_before = trainer.current_model().vectors
        counts[counts < self.min_cluster_size] = 0

        x = as_tensor(self.latent, self.network.device) if is_frozen else self.inputs
        changes = self._train(trainer, x)

        is_sent = counts > 0
        moves = (trainer.current_model().vectors - vectors_before) * is_sent[:, None]
        return replace(changes, vectors=moves, counts=counts, frequencies=soft_counts, links=links)

    def _make_trainer(self, phase: str, targets: Array | None, is_frozen: bool) -> Trainer:
        settings = self.settings
        # Training changes its network, and the broadcast's must still be scored.
        network = Autoencoder(self.architecture, self.broadcast_parts.weights, self.network.device)
        return Trainer(
            network,
            settings.learning_rate_in(phase),
            self.model if self.n_set_matrices else None,
            settings.strategy,
            protocentroid_rate=settings.protocentroid_rate,
            neighbours=self.neighbours,
            targets=targets,
            frequencies=self._idec_frequencies(),
            frozen=is_frozen,
        )

    def _train(self, trainer: Trainer, x: Tensor) -> TrainingChanges:
        """Take the round's steps, and return the changes in the weights alone."""
        settings = self.settings
        weights_before = trainer.network.weights()[1:]  # the first matrix is never trained
        min_steps = MIN_LOCAL_STEPS if trainer.targets is None else _MIN_ALIGN_STEPS
        n_steps = settings.local_steps
        if not n_steps:
            n_steps = max(min_steps, batches_per_epoch(len(x), settings.batch_size))

        # The pace falls again, or the change would mostly tell of the last few batches.
        rise = warm_up_factors(n_steps, n_steps / 3)
        fall = np.minimum(1, np.linspace(2, 0, n_steps, endpoint=False))
        for _ in trainer.scheduled_steps(x, settings.batch_size, self.rng(), rise * fall):
            pass

        pairs = zip(trainer.network.weights()[1:], weights_before, strict=True)
        weight_changes = [] if trainer.frozen else [new - old for new, old in pairs]
        return TrainingChanges(len(x), weight_changes)

    def _idec_frequencies(self) -> Array | None:
        """Return each cell's total soft assignment over all the sites, if the run is IDEC's."""
        if self.settings.strategy != "idec" or not self.n_set_matrices:
            return None
        return self.received.get("frequencies", np.ones(1))  # until the server has the sums

    def _alignment_targets(self) -> Array:
        """Return each row's target: the cell whose centre is nearest under the anchor encoder."""
        weights = self.broadcast_parts.weights
        anchor = self.broadcast_parts.anchor_encoder
        anchored_weights = [weights[0], *anchor, *weights[1 + len(anchor) :]]
        network = Autoencoder(self.architecture, anchored_weights, self.network.device)
        return self._nearest_centres(make_rows(network.embed(self.inputs)))

    def _count_kept_links(self) -> Array:
        """Count the neighbour links that stay within a cell, and within a centre's cluster."""
        assert self.neighbours is not None
        cell_labels = self.model.labels(self.codes)
        centre_labels = self._nearest_centres(self.rows)
        neighbours = self.neighbours.cpu().numpy()
        kept_by_cells = links_within_clusters(cell_labels, neighbours)
        kept_by_centres = links_within_clusters(centre_labels, neighbours)
        return np.array([kept_by_cells, kept_by_centres])

    def _nearest_centres(self, latent: Rows) -> Array:
        assert self.broadcast_parts.centres is not None
        return nearest_centre_labels(latent, self.broadcast_parts.centres)
