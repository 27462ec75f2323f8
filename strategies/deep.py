"""Federated DKM and IDEC: pretraining, a k-means start in the latent space, and joint training."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array, Model
from fedkr.deep.architecture import Architecture
from fedkr.deep.training import check_cells
from fedkr.errors import FedkrError
from fedkr.protocol.body import Body
from fedkr.protocol.changes import Changes, read_changes
from fedkr.protocol.request import Request
from fedkr.protocol.summary import Summary, read_summary
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from fedkr.storage.model_file import SavedModel
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site
from strategies.server.state import State
from strategies.server.summaries import Effort, cluster_summaries

_WEIGHT_LEVELS = 32  # rounding steps to a weight matrix's spread
_LATENT_MEANS = 256  # they are short, so a client can afford many


@dataclass
class DeepState(State):
    frequencies: Array | None = None  # for IDEC, each cell's soft count over all clients


class FederatedDeepClustering(ClusteringStrategy[Changes | Summary | None]):
    """Clients train from the broadcast, and the server adds their average change.

    The server uses no momentum, which made pretraining unstable.
    """

    State = DeepState
    state: DeepState

    @cached_property
    def architecture(self) -> Architecture:
        return Architecture.for_run(self.settings, self.federation.features, len(self.sizes))

    def begin(self, grid: Grid) -> Tensors:
        check_cells(self.sizes)
        self.federation.watch.remark()
        mean, variance = self.federation.scaling.mean_and_variance(self.federation.moments)
        return self.architecture.initial(mean, variance, stream(self.settings.seed, "weights"))

    def request(self, round: int) -> Request:
        starting = self.settings.phase(round) == "start"
        return replace(
            super().request(round),
            factors=self.architecture.factors,
            local_sizes=(max(_LATENT_MEANS, sum(self.sizes)),) if starting else None,
            frequencies=self.state.frequencies,
        )

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        steps = [float(np.sqrt((matrix**2).mean())) / _WEIGHT_LEVELS for matrix in tensors]
        steps[0] = 1e-4 * float(tensors[0][0, -1])  # the frame, by its unit
        weights = len(self.architecture.shapes)
        spread = max(
            (float(vectors.std(axis=0).mean()) for vectors in tensors[weights:]), default=0
        )
        sets = len(tensors) - weights
        return tensors, steps[:weights] + [1e-3 * spread] * sets, sets

    def losses(self, round: int) -> tuple[str, ...]:
        joint = self.settings.phase(round) == "joint"
        return ("inertia", "latent_inertia", "reconstruction") if joint else ("reconstruction",)

    def read(self, body: Body, site: Site) -> Changes | Summary | None:
        settings, phase = self.settings, self.settings.phase(self.sent.round)
        if not site.can_send:
            return None
        if phase == "start":
            return read_summary(self.codec, body, site.rows, settings.latent, "sum")
        model = self.model if phase == "joint" else None
        shapes = [] if model and settings.freeze_encoder else self.architecture.shapes[1:]
        return read_changes(self.codec, body, site.rows, shapes, model, settings.strategy == "idec")

    def combine(self, round: int, updates: Iterator[Changes | Summary | None]) -> Tensors:
        if self.settings.phase(round) != "start":
            return self._average(u for u in updates if isinstance(u, Changes))
        summaries = (update for update in updates if isinstance(update, Summary))
        fit = cluster_summaries(summaries, self.sizes, self.settings, round, Effort.MOVES)
        if fit is None:
            raise FedkrError("No client has a cluster as large as min-cluster-size. Lower it.")
        return [*self.sent.decoded, *fit.model.sets]

    def _average(self, updates: Iterator[Changes]) -> Tensors:
        """Changes go onto the unrounded model, where the small ones can add up."""
        weights = self.sent.source[1 : len(self.architecture.shapes)]
        totals, rows = [np.zeros_like(matrix) for matrix in weights], 0
        moved, used, frequencies = np.zeros(1), np.zeros(1), np.zeros(1)
        for update in updates:
            rows += update.rows * bool(update.weights)
            for total, change in zip(totals, update.weights, strict=False):
                total += update.rows * change
            if update.vectors is not None and update.counts is not None:
                moved = moved + update.counts[:, None] * update.vectors
                used = used + update.counts[:, None]
            if update.frequencies is not None:
                frequencies = frequencies + update.frequencies
        if frequencies.any():
            self.state.frequencies = np.maximum(frequencies, 1e-12 * frequencies.max())
        tensors = self.sent.decoded[: len(weights) + 1]
        if rows:
            tensors[1:] = [old + total / rows for old, total in zip(weights, totals, strict=True)]
        if not self.sent.sets:
            return tensors
        model = Model.of(self.sent.source[-self.sent.sets :])
        step = moved / np.maximum(used, 1)
        return [*tensors, *model.replace(model.vectors + step).sets]

    def saved_model(self) -> SavedModel | None:
        if not self.sent.sets:
            return None
        details = self.architecture.details(self.settings.strategy)
        plain = super().saved_model()
        return plain and replace(
            plain, network=self.sent.decoded[: -self.sent.sets], details=details
        )
