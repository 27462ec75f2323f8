"""Federated DKM and IDEC: pretraining, a k-means start in the latent space, and joint training."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Model
from fedkr.deep.architecture import Architecture
from fedkr.deep.training import check_cells
from fedkr.errors import FedkrError
from fedkr.protocol.body import Body, pack_floats
from fedkr.protocol.changes import Changes, read_changes
from fedkr.protocol.summary import Summary, read_summary
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from fedkr.storage import Stored
from strategies.base import ClusteringStrategy
from strategies.roster import Site
from strategies.summaries import cluster_summaries

_WEIGHT_LEVELS = 32  # rounding steps to a weight matrix's spread
_LATENT_MEANS = 256  # they are short, so a client can afford many


class FederatedDeepClustering(ClusteringStrategy[Changes | Summary | None]):
    """Clients train from the broadcast, and the server adds their average change.

    The server uses no momentum, which made pretraining unstable.
    """

    @cached_property
    def architecture(self) -> Architecture:
        return Architecture.for_run(self.settings, self.roster.features, len(self.sizes))

    def begin(self, grid: Grid) -> Tensors:
        check_cells(self.sizes)
        mean, variance = self.roster.scaling.mean_and_variance(self.roster.moments)
        return self.architecture.initial(mean, variance, stream(self.settings.seed, "weights"))

    def request(self, round: int) -> Body:
        request: Body = {"factors": self.architecture.factors}
        if self.settings.phase(round) == "start":
            request["local"] = [max(_LATENT_MEANS, sum(self.sizes))]
        if "frequencies" in self.memory:
            request["frequencies"] = pack_floats(self.memory["frequencies"])
        return request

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
        if site.rows < site.hello.floor:
            return None
        if phase == "start":
            return read_summary(self.codec, body, site.rows, settings.latent, "sum")
        model = self.model if phase == "joint" else None
        shapes = [] if model and settings.freeze_encoder else self.architecture.shapes[1:]
        return read_changes(self.codec, body, site.rows, shapes, model, settings.strategy == "idec")

    def combine(self, round: int, updates: Iterator[Changes | Summary | None]) -> Tensors:
        if self.settings.phase(round) != "start":
            return self._average(u for u in updates if isinstance(u, Changes))
        model = cluster_summaries(self, (u for u in updates if isinstance(u, Summary)), round, True)
        if model is None:
            raise FedkrError("No client has a cluster as large as min-cluster-size. Lower it.")
        return [*self.sent.decoded, *model.sets]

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
            self.memory["frequencies"] = np.maximum(frequencies, 1e-12 * frequencies.max())
        tensors = self.sent.decoded[: len(weights) + 1]
        if rows:
            tensors[1:] = [old + total / rows for old, total in zip(weights, totals, strict=True)]
        if not self.sent.sets:
            return tensors
        model = Model.of(self.sent.source[-self.sent.sets :])
        step = moved / np.maximum(used, 1)
        return [*tensors, *model.replace(model.vectors + step).sets]

    def stored(self) -> Stored | None:
        if not self.sent.sets:
            return None
        weights, details = (
            self.sent.decoded[: -self.sent.sets],
            self.architecture.details(self.settings.strategy),
        )
        return Stored(self.model, self.roster.scaling, self.roster.columns, weights, details)
