"""The deep strategies train a network, and cluster the rows in its latent space.

`dkm`, `idec` and `neighbours` share this server. Each round is in one of these phases:

- `pretrain`: the sites train the network, without clusters.
- `start`: the server fits the protocentroids, and plain centres too, to means of the latent rows.
- `trial`: for `neighbours`, the sites count the links that the cells and the plain centres keep.
- `align`: the encoder learns to put each plain cluster into its cell.
- `joint`: the sites train the network and the protocentroids together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.metrics import describe_collapse, describe_empty_cells
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.deep.alignment import fit_plain_centres, match_centres_to_cells, nearest_centre_labels
from fedkr.deep.architecture import Architecture
from fedkr.deep.broadcast import DeepBroadcast
from fedkr.deep.neighbours import is_worth_aligning
from fedkr.deep.training import check_deep_cell_limit
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.protocol.local_summary import LocalSummary
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import write_arrays
from fedkr.protocol.precision import centroid_step
from fedkr.queries.base import Query
from fedkr.queries.local_means import Means
from fedkr.queries.network_training import (
    Training,
    flatten_matrices,
    network_loss_names,
    unflatten_matrices,
)
from fedkr.queries.request import Request
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.aggregation.base import OutgoingModel, QueryResult, sum_results
from strategies.flower_adapter import ClusteringStrategy
from strategies.server.state import State
from strategies.starts.base import SummarySpace
from strategies.starts.summaries import SearchEffort, cluster_summaries

# A round leaves room for a change in a weight of this many times the largest of the round before.
# More makes an overflow under masks rarer, and the fixed point coarser.
_CHANGE_HEADROOM = 4
# The least number of means that stand for the latent rows. They are short, so a site can afford
# many.
_MIN_LATENT_MEANS = 256
# The share of the last change in the weights that is added to the next. It is for `neighbours`
# alone, since it made an autoencoder's pretraining unstable.
_MOMENTUM = 0.5
# IDEC's soft counts are kept above this share of the largest, so that none is zero.
_MIN_FREQUENCY_SHARE = 1e-12

# How a broadcast is rounded. A finer step is more exact, and takes more bytes.
# The number of steps to the root mean square of a weight matrix.
_STEPS_PER_WEIGHT_RMS = 32
# The step of the frame, which holds the rows' mean and a unit, as a share of that unit.
_FRAME_STEP_SHARE = 1e-4
# The step of protocentroids and plain centres, as a share of the widest set's standard deviation.
_LATENT_STEP_SHARE = 1e-3


@dataclass
class DeepState(State):
    """This state holds what deep training keeps between rounds."""

    # For IDEC, each cell's soft count over all the sites, of shape (n_cells,).
    frequencies: Array | None = None
    # For momentum, the last change in all the learned weights, end to end.
    velocity: Array | None = None
    # For the trial, the rows of each cell and of each plain cluster, of shape (2, n_cells).
    trial_sizes: Array | None = None
    # The rounds of alignment that are still to come.
    align_rounds_left: int = field(default=0, metadata={"key": "align_rounds"})
    # The last round's largest change in a weight, over the learning rate.
    max_relative_change: float = field(default=30.0, metadata={"key": "reach"})


class FederatedDeepClustering(ClusteringStrategy[QueryResult]):
    """Clients train from the broadcast, and the server adds their average change."""

    State = DeepState
    query_type = Training
    round_loss = None  # the latent space changes under the inertia
    state: DeepState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        # By default the length of pretraining follows --rounds.
        self.resume_flags = f"--resume --pretrain-rounds {settings.last_pretrain_round}"

    @cached_property
    def architecture(self) -> Architecture:
        """Return the network's shape, which is known once the sites have agreed on the columns."""
        return Architecture.from_settings(
            self.settings, self.federation.n_features, len(self.sizes)
        )

    @property
    def deep_model(self) -> DeepBroadcast:
        """Return the last broadcast as the sites decoded it, with its matrices sorted by role."""
        broadcast = self.last_broadcast
        return DeepBroadcast.from_matrices(
            broadcast.decoded, self.architecture, broadcast.n_set_matrices
        )

    @property
    def phase(self) -> str:
        """Name the phase of the last broadcast's round."""
        if self.last_broadcast.round == self.settings.last_pretrain_round:
            return "start"
        return self.deep_model.phase

    @property
    def is_searching(self) -> bool:
        """Say whether joint training has yet to begin, before which a run must not stop early."""
        return self.broadcast is None or self.phase != "joint"

    def begin(self, grid: Grid) -> Matrices:
        """Draw the network's first weights.

        There are no protocentroids until pretraining is over.
        """
        check_deep_cell_limit(self.sizes)
        self.federation.column_checker.warn()
        mean, variance = self.federation.scaling.mean_and_variance(self.federation.moments)
        rng = random_stream(self.settings.seed, "weights")
        return self.architecture.initial_weights(mean, variance, rng, self.settings.strategy)

    def request(self, round: int) -> Request:
        """Ask the query of this phase, and send the network's factors and any soft counts."""
        arrays: dict[str, Any] = {"factors": self.architecture.factors}
        if self.state.frequencies is not None:
            arrays["frequencies"] = self.state.frequencies
        return Request(round, arrays=write_arrays(self.codec, arrays), query=self._phase_query())

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        """Add the sites' average change to the model, and go on to the next phase if it is due."""
        if self.phase == "start":
            summaries = self._latent_summaries(updates)
            return self._start_clusters(summaries, round).tensors

        total = sum_results(updates)
        if not total.get("trained"):  # no site had rows enough
            return self.last_broadcast.decoded

        frequencies = total.get("frequencies")
        if frequencies is not None and frequencies.any():
            min_frequency = _MIN_FREQUENCY_SHARE * frequencies.max()
            self.state.frequencies = np.maximum(frequencies, min_frequency)

        trained = self._apply_changes(total)
        return self._advance_phase(trained, total).tensors

    def matrices_to_broadcast(self, tensors: Matrices) -> tuple[Matrices, list[float], int]:
        """Give the network's matrices and any sets, their rounding steps, and how many are sets."""
        has_sets = len(tensors) > len(self.architecture.weight_shapes)
        n_sets = len(self.sizes) if has_sets else 0
        deep_model = DeepBroadcast.from_matrices(tensors, self.architecture, n_sets)

        steps = [_root_mean_square(matrix) / _STEPS_PER_WEIGHT_RMS for matrix in tensors]
        frame_unit = float(tensors[0][0, -1])
        steps[0] = _FRAME_STEP_SHARE * frame_unit

        set_sds = [float(vectors.std(axis=0).mean()) for vectors in deep_model.sets]
        latent_step = _LATENT_STEP_SHARE * max(set_sds, default=0)
        steps[len(tensors) - n_sets :] = [latent_step] * n_sets
        if deep_model.centres is not None:  # they come right after the weights
            steps[len(deep_model.weights)] = latent_step
        return tensors, steps, n_sets

    def loss_names(self, round: int) -> tuple[str, ...]:
        """Name the network's losses, which include inertias once it has protocentroids."""
        has_sets = bool(self.last_broadcast.n_set_matrices)
        return network_loss_names(has_sets)

    def extra_round_columns(self) -> dict[str, Any]:
        """Give the round's phase, for rounds.csv."""
        return {"phase": self.phase}

    def warn_about_cluster_sizes(self, cluster_sizes: Array) -> None:
        """Tell the user if the clusters have collapsed, or cells are left empty."""
        if problem := describe_collapse(cluster_sizes, self.sizes):
            hint = (
                "Take out any extreme values, or raise --pretrain-rounds. Where sites have few "
                "rows, use --strategy exact."
            )
            message = f"The clusters have collapsed: {problem}. {hint}"
            # A cluster's share of the rows could fill in a size that is published as a blank.
            redacted = f"The clusters have collapsed. {hint}"
            self.federation.note_with_redaction(message, redacted)
        elif message := describe_empty_cells(len(cluster_sizes), self.sizes):
            note(message)

    def saved_model(self) -> SavedModel | None:
        """Give the protocentroids and the network for the model file, or None in pretraining."""
        if not self.last_broadcast.n_set_matrices:
            return None
        details = self.architecture.model_file_details(self.settings.strategy)
        saved = super().saved_model()
        if saved is None:
            return None
        return replace(saved, network_weights=self.deep_model.weights, details=details)

    @property
    def _encoder_weights(self) -> Matrices:
        return self.deep_model.weights[self.architecture.encoder_slice]

    def _phase_query(self) -> Query:
        """Make the query of this phase: means of the latent rows in the start, or else training."""
        settings = self.settings
        if self.phase == "start":
            n_means = max(_MIN_LATENT_MEANS, sum(self.sizes))
            return self.protection.start.means_query(Means((n_means,), n_features=settings.latent))

        trained_shapes = self.deep_model.trained_shapes(settings.freeze_encoder)
        query = Training.from_phase(trained_shapes, self.phase, settings.strategy)
        learning_rate = settings.learning_rate_in(self.phase)
        largest_change = _CHANGE_HEADROOM * self.state.max_relative_change * learning_rate
        return replace(query, largest_change=largest_change)

    # The start in the latent space.

    def _latent_summaries(self, updates: Iterator[QueryResult]) -> list[LocalSummary]:
        """Get the means that stand for the latent rows, which under masks takes further trips."""
        space = SummarySpace(self.settings.latent, "latent_inertia", self._encode_latent_points)
        return self.protection.start.summaries_from_results(list(updates), space, self.sizes)

    def _encode_latent_points(self, points: Model, mean_inertia: float) -> OutgoingModel:
        """Encode points in the latent space, as one more matrix after the network's."""
        network = self.last_broadcast
        step = centroid_step(mean_inertia, points)
        broadcast = replace(
            network,
            unrounded=[*network.unrounded, points.vectors],
            steps=[*network.steps, step],
            n_set_matrices=1,
        )
        request = replace(
            self.request(broadcast.round), model=broadcast.encoded_in_full, sizes=points.sizes
        )
        decoded_points = points.replace(broadcast.vectors)
        # The sites hold the network already, so it need not go again.
        return OutgoingModel(request, decoded_points, broadcast.encode_change_from(network))

    def _start_clusters(self, summaries: list[LocalSummary], round: int) -> DeepBroadcast:
        """Fit the protocentroids to the latent means, and set up the phase that follows."""
        fit = cluster_summaries(
            summaries, self.sizes, self.protection.start.settings, round, SearchEffort.MOVES
        )
        if fit is None:
            raise FedkrError("No client has a cluster as large as min-cluster-size. Lower it.")
        deep_model = replace(self.deep_model, sets=fit.model.sets)

        self.state.align_rounds_left = self.settings.rounds_to_align
        self.state.velocity = None
        if not self.state.align_rounds_left:
            return deep_model
        return self._add_plain_centres(deep_model, fit.model, summaries)

    def _add_plain_centres(
        self, deep_model: DeepBroadcast, model: Model, summaries: list[LocalSummary]
    ) -> DeepBroadcast:
        """Find plain clusters among the latent means, and match one to each of the model's cells.

        What goes with the centres decides whether the trial or alignment comes next.
        """
        settings = self.settings
        counts = np.concatenate([summary.counts for summary in summaries])
        means = np.concatenate([summary.means for summary in summaries])
        latent_rows = make_rows(means, counts)

        rng = random_stream(settings.seed, "plain")
        plain_centres = fit_plain_centres(latent_rows, model.cells, rng, settings.n_init)
        centres = match_centres_to_cells(plain_centres, model)
        if len(self.sizes) == 1:  # one set can hold any clusters as they lie
            return replace(deep_model, sets=[centres])
        if settings.strategy != "neighbours":
            return replace(deep_model, centres=centres, anchor_encoder=self._encoder_weights)

        cell_labels = model.labels(latent_rows.assign(model))
        plain_labels = nearest_centre_labels(latent_rows, centres)
        cell_sizes = np.bincount(cell_labels, weights=counts, minlength=model.cells)
        plain_sizes = np.bincount(plain_labels, weights=counts, minlength=model.cells)
        self.state.trial_sizes = np.array([cell_sizes, plain_sizes])
        return replace(deep_model, centres=centres)

    # A round of training.

    def _apply_changes(self, total: dict[str, Array]) -> DeepBroadcast:
        """Add the sites' average changes to the weights and the protocentroids.

        Changes go onto the unrounded model, where the small ones can add up.
        """
        deep_model = self.deep_model
        broadcast = self.last_broadcast
        unrounded = DeepBroadcast.from_matrices(
            broadcast.unrounded, self.architecture, broadcast.n_set_matrices
        )

        weight_change = total["weights"] / total["trained"]
        if len(weight_change):  # there is none while the encoder is frozen
            self._record_largest_change(weight_change)
            self._add_momentum(weight_change)
            # The first matrix is the frame, which is never trained.
            flat_weights = flatten_matrices(unrounded.weights[1:]) + weight_change
            learned = unflatten_matrices(flat_weights, self.architecture.weight_shapes[1:])
            deep_model = replace(deep_model, weights=[deep_model.weights[0], *learned])

        if "vectors" in total:
            model = Model.from_sets(unrounded.sets)
            shifts = total["vectors"] / total["counts"].clip(1)[:, None]
            deep_model = replace(deep_model, sets=model.replace(model.vectors + shifts).sets)
        return deep_model

    def _record_largest_change(self, weight_change: Array) -> None:
        """Keep the largest change in a weight, for which the next round's query leaves room."""
        if not weight_change.any():
            return
        if learning_rate := self.settings.learning_rate_in(self.phase):
            self.state.max_relative_change = float(np.abs(weight_change).max()) / learning_rate

    def _add_momentum(self, weight_change: Array) -> None:
        """Add a share of the last change to this one in place, in the rounds that have momentum."""
        # Alignment has a goal to stop at, and momentum would carry the clusters past it.
        if self.settings.strategy == "neighbours" and self.phase in ("pretrain", "joint"):
            velocity = self.state.velocity
            momentum = 0 if velocity is None else _MOMENTUM * velocity
            weight_change += momentum
            self.state.velocity = weight_change

    def _advance_phase(self, deep_model: DeepBroadcast, total: dict[str, Array]) -> DeepBroadcast:
        """Keep or drop the centres and the anchor, which tell the sites the next round's phase."""
        state = self.state
        if "links" in total:  # this round was the trial
            assert state.trial_sizes is not None
            cell_sizes, plain_sizes = state.trial_sizes
            kept_link_shares = total["links"] / total["trained"]
            if is_worth_aligning(kept_link_shares, cell_sizes, plain_sizes):
                return replace(deep_model, anchor_encoder=self._encoder_weights)
        elif self.phase == "align" and state.align_rounds_left > 1:
            state.align_rounds_left -= 1
            return deep_model
        return replace(deep_model, centres=None, anchor_encoder=[])


def _root_mean_square(matrix: Array) -> float:
    return float(np.sqrt((matrix**2).mean()))
