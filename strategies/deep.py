"""The deep strategies: pretraining, a start in the latent space, alignment, and joint training."""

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

_HEADROOM = 4  # over the largest change of the round before
_WEIGHT_LEVELS = 32  # rounding steps to a weight matrix's spread
_LATENT_MEANS = 256  # they are short, so a client can afford many
_MOMENTUM = 0.5  # for neighbours; it made an autoencoder's pretraining unstable


@dataclass
class DeepState(State):
    """What deep training keeps between rounds."""

    frequencies: Array | None = None  # for IDEC, each cell's soft count over all clients
    velocity: Array | None = None  # of all the weights, end to end
    trial_sizes: Array | None = None  # the rows of each cell, and of each plain cluster
    # still to come
    align_rounds_left: int = field(default=0, metadata={"key": "align_rounds"})
    # the largest change in a weight, over the learning rate
    max_relative_change: float = field(default=30.0, metadata={"key": "reach"})


class FederatedDeepClustering(ClusteringStrategy[QueryResult]):
    """Clients train from the broadcast, and the server adds their average change."""

    State, query_type = DeepState, Training
    round_loss = None  # the latent space changes under the inertia
    state: DeepState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        # By default the length of pretraining follows --rounds.
        self.resume_flags = f"--resume --pretrain-rounds {settings.last_pretrain_round}"

    @cached_property
    def architecture(self) -> Architecture:
        return Architecture.from_settings(self.settings, self.federation.features, len(self.sizes))

    @property
    def deep_model(self) -> DeepBroadcast:
        """The last broadcast, as clients decoded it."""
        return DeepBroadcast.from_tensors(
            self.last_broadcast.decoded, self.architecture, self.last_broadcast.n_set_matrices
        )

    @property
    def phase(self) -> str:
        return (
            "start"
            if self.last_broadcast.round == self.settings.last_pretrain_round
            else self.deep_model.phase
        )

    def begin(self, grid: Grid) -> Matrices:
        check_deep_cell_limit(self.sizes)
        self.federation.column_checker.warn()
        mean, variance = self.federation.scaling.mean_and_variance(self.federation.moments)
        rng = random_stream(self.settings.seed, "weights")
        return self.architecture.initial_weights(mean, variance, rng, self.settings.strategy)

    def request(self, round: int) -> Request:
        known = {"factors": self.architecture.factors, "frequencies": self.state.frequencies}
        arrays = write_arrays(self.codec, {k: v for k, v in known.items() if v is not None})
        return Request(round, arrays=arrays, query=self._query())

    def _query(self) -> Query:
        settings = self.settings
        if self.phase == "start":
            means = Means((max(_LATENT_MEANS, sum(self.sizes)),), n_features=settings.latent)
            return self.protection.start.means_query(means)
        query = Training.from_phase(
            self.deep_model.trained_shapes(settings.freeze_encoder), self.phase, settings.strategy
        )
        return replace(
            query,
            largest_change=_HEADROOM
            * self.state.max_relative_change
            * settings.learning_rate_in(self.phase),
        )

    def _sending(self, points: Model, spread: float) -> OutgoingModel:
        """Points in the latent space follow the network that the sites hold."""
        network, step = self.last_broadcast, centroid_step(spread, points)
        source, steps = [*network.unrounded, points.vectors], [*network.steps, step]
        sent = replace(network, unrounded=source, steps=steps, n_set_matrices=1)
        request = replace(self.request(sent.round), model=sent.encoded_in_full, sizes=points.sizes)
        return OutgoingModel(
            request, points.replace(sent.vectors), sent.encode_change_from(network)
        )

    def broadcast_matrices(self, tensors: Matrices) -> tuple[Matrices, list[float], int]:
        sets = len(self.sizes) * (len(tensors) > len(self.architecture.weight_shapes))
        parts = DeepBroadcast.from_tensors(tensors, self.architecture, sets)
        steps = [float(np.sqrt((matrix**2).mean())) / _WEIGHT_LEVELS for matrix in tensors]
        steps[0] = 1e-4 * float(tensors[0][0, -1])  # the frame, by its unit
        fine = 1e-3 * max((float(own.std(axis=0).mean()) for own in parts.sets), default=0)
        steps[len(tensors) - sets :] = [fine] * sets
        if parts.centres is not None:
            steps[len(parts.weights)] = fine
        return tensors, steps, sets

    def loss_names(self, round: int) -> tuple[str, ...]:
        return network_loss_names(bool(self.last_broadcast.n_set_matrices))

    def extra_round_columns(self) -> dict[str, Any]:
        return {"phase": self.phase}

    def warn_about_cluster_sizes(self, sizes: Array) -> None:
        if problem := describe_collapse(sizes, self.sizes):
            mend = (
                "Take out any wild values, or raise --pretrain-rounds. Where sites have few rows, "
                "use --strategy exact."
            )
            remark = f"The clusters have collapsed: {problem}. {mend}"
            # A cluster's share could fill in a blank.
            self.federation.note_with_redaction(remark, f"The clusters have collapsed. {mend}")
        elif remark := describe_empty_cells(len(sizes), self.sizes):
            note(remark)

    @property
    def is_searching(self) -> bool:
        return self.broadcast is None or self.phase != "joint"

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        if self.phase == "start":
            latent = SummarySpace(self.settings.latent, "latent_inertia", self._sending)
            summaries = self.protection.start.summaries_from_results(
                list(updates), latent, self.sizes
            )
            return self._started(summaries, round).tensors
        total = sum_results(updates)
        if not total.get("trained"):
            return self.last_broadcast.decoded
        if (frequencies := total.get("frequencies")) is not None and frequencies.any():
            self.state.frequencies = np.maximum(frequencies, 1e-12 * frequencies.max())
        parts = self._changed(total)
        if "links" in total:
            assert self.state.trial_sizes is not None
            if is_worth_aligning(total["links"] / total["trained"], *self.state.trial_sizes):
                return replace(parts, anchor_encoder=self._encoder).tensors
        elif self.phase == "align" and self.state.align_rounds_left > 1:
            self.state.align_rounds_left -= 1
            return parts.tensors
        return replace(parts, centres=None, anchor_encoder=[]).tensors

    @property
    def _encoder(self) -> Matrices:
        return self.deep_model.weights[self.architecture.encoder_slice]

    def _started(self, summaries: list[LocalSummary], round: int) -> DeepBroadcast:
        settings, state = self.settings, self.state
        fit = cluster_summaries(
            summaries, self.sizes, self.protection.start.settings, round, SearchEffort.MOVES
        )
        if fit is None:
            raise FedkrError("No client has a cluster as large as min-cluster-size. Lower it.")
        grid, parts = fit.model, replace(self.deep_model, sets=fit.model.sets)
        state.align_rounds_left, state.velocity = settings.rounds_to_align, None
        if not state.align_rounds_left:
            return parts
        counts = np.concatenate([own.counts for own in summaries])
        latent = make_rows(np.concatenate([own.means for own in summaries]), counts)
        plain = fit_plain_centres(
            latent, grid.cells, random_stream(settings.seed, "plain"), settings.n_init
        )
        centres = match_centres_to_cells(plain, grid)
        if len(self.sizes) == 1:  # one set can hold any clusters as they lie
            return replace(parts, sets=[centres])
        if settings.strategy != "neighbours":
            return replace(parts, centres=centres, anchor_encoder=self._encoder)
        labellings = grid.labels(latent.assign(grid)), nearest_centre_labels(latent, centres)
        state.trial_sizes = np.array([np.bincount(own, counts, grid.cells) for own in labellings])
        return replace(parts, centres=centres)

    def _changed(self, total: dict[str, Array]) -> DeepBroadcast:
        """Changes go onto the unrounded model, where the small ones can add up."""
        parts, state = self.deep_model, self.state
        source = DeepBroadcast.from_tensors(
            self.last_broadcast.unrounded, self.architecture, self.last_broadcast.n_set_matrices
        )
        if len(step := total["weights"] / total["trained"]):
            if step.any() and (rate := self.settings.learning_rate_in(self.phase)):
                state.max_relative_change = float(np.abs(step).max()) / rate
            # Alignment has a goal to stop at, and momentum would carry the clusters past it.
            if self.settings.strategy == "neighbours" and self.phase in ("pretrain", "joint"):
                step += 0 if state.velocity is None else _MOMENTUM * state.velocity
                state.velocity = step
            moved = unflatten_matrices(
                flatten_matrices(source.weights[1:]) + step, self.architecture.weight_shapes[1:]
            )
            parts = replace(parts, weights=[parts.weights[0], *moved])
        if "vectors" in total:
            model, shifts = (
                Model.from_sets(source.sets),
                total["vectors"] / total["counts"].clip(1)[:, None],
            )
            parts = replace(parts, sets=model.replace(model.vectors + shifts).sets)
        return parts

    def saved_model(self) -> SavedModel | None:
        if not self.last_broadcast.n_set_matrices:
            return None
        details = self.architecture.model_file_details(self.settings.strategy)
        plain = super().saved_model()
        return plain and replace(plain, network_weights=self.deep_model.weights, details=details)
