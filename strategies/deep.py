"""The deep strategies: pretraining, a start in the latent space, alignment, and joint training."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.metrics import collapse, empty_cells
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import place
from fedkr.deep.alignment import matched_centres, nearest_centres, plain_centres
from fedkr.deep.architecture import Architecture
from fedkr.deep.neighbours import worth_aligning
from fedkr.deep.parts import Parts
from fedkr.deep.training import check_cells
from fedkr.errors import FedkrError, note
from fedkr.protocol.arrays import write_arrays
from fedkr.protocol.precision import centroid_step
from fedkr.protocol.summary import Summary
from fedkr.protocol.tensors import Tensors
from fedkr.queries.base import Query
from fedkr.queries.local_means import Means
from fedkr.queries.request import Request
from fedkr.queries.training import Training, joined, losses_of, split
from fedkr.randomness import stream
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.aggregation.base import Part, Sending, add_up
from strategies.base import ClusteringStrategy
from strategies.server.state import State
from strategies.starts.base import Space
from strategies.starts.summaries import Effort, cluster_summaries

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
    align_rounds: int = 0  # still to come
    reach: float = 30.0  # the largest change in a weight, over the learning rate


class FederatedDeepClustering(ClusteringStrategy[Part]):
    """Clients train from the broadcast, and the server adds their average change."""

    State, asks = DeepState, Training
    misfit = None  # the latent space changes under the inertia
    state: DeepState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        # By default the length of pretraining follows --rounds.
        self.resume_flags = f"--resume --pretrain-rounds {settings.start_round}"

    @cached_property
    def architecture(self) -> Architecture:
        return Architecture.for_run(self.settings, self.federation.features, len(self.sizes))

    @property
    def parts(self) -> Parts:
        """The last broadcast, as clients decoded it."""
        return Parts.of(self.sent.decoded, self.architecture, self.sent.sets)

    @property
    def phase(self) -> str:
        return "start" if self.sent.round == self.settings.start_round else self.parts.phase

    def begin(self, grid: Grid) -> Tensors:
        check_cells(self.sizes)
        self.federation.watch.remark()
        mean, variance = self.federation.scaling.mean_and_variance(self.federation.moments)
        rng = stream(self.settings.seed, "weights")
        return self.architecture.initial(mean, variance, rng, self.settings.strategy)

    def request(self, round: int) -> Request:
        known = {"factors": self.architecture.factors, "frequencies": self.state.frequencies}
        arrays = write_arrays(self.codec, {k: v for k, v in known.items() if v is not None})
        return Request(round, arrays=arrays, query=self._query())

    def _query(self) -> Query:
        settings = self.settings
        if self.phase == "start":
            means = Means((max(_LATENT_MEANS, sum(self.sizes)),), features=settings.latent)
            return self.protection.start.means_query(means)
        query = Training.of(
            self.parts.learned(settings.freeze_encoder), self.phase, settings.strategy
        )
        return replace(query, largest=_HEADROOM * self.state.reach * settings.rate_in(self.phase))

    def _sending(self, points: Model, spread: float) -> Sending:
        """Points in the latent space follow the network that the sites hold."""
        network, step = self.sent, centroid_step(spread, points)
        source, steps = [*network.source, points.vectors], [*network.steps, step]
        sent = replace(network, source=source, steps=steps, sets=1)
        request = replace(self.request(sent.round), model=sent.full, sizes=points.sizes)
        return Sending(request, points.replace(sent.vectors), sent.change_from(network))

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        sets = len(self.sizes) * (len(tensors) > len(self.architecture.shapes))
        parts = Parts.of(tensors, self.architecture, sets)
        steps = [float(np.sqrt((matrix**2).mean())) / _WEIGHT_LEVELS for matrix in tensors]
        steps[0] = 1e-4 * float(tensors[0][0, -1])  # the frame, by its unit
        fine = 1e-3 * max((float(own.std(axis=0).mean()) for own in parts.sets), default=0)
        steps[len(tensors) - sets :] = [fine] * sets
        if parts.centres is not None:
            steps[len(parts.weights)] = fine
        return tensors, steps, sets

    def losses(self, round: int) -> tuple[str, ...]:
        return losses_of(bool(self.sent.sets))

    def round_facts(self) -> dict[str, Any]:
        return {"phase": self.phase}

    def remark_on_sizes(self, sizes: Array) -> None:
        if problem := collapse(sizes, self.sizes):
            mend = (
                "Take out any wild values, or raise --pretrain-rounds. Where sites have few rows, "
                "use --strategy exact."
            )
            remark = f"The clusters have collapsed: {problem}. {mend}"
            # A cluster's share could fill in a blank.
            self.federation.note_with_stand_in(remark, f"The clusters have collapsed. {mend}")
        elif remark := empty_cells(len(sizes), self.sizes):
            note(remark)

    @property
    def searching(self) -> bool:
        return self.broadcast is None or self.phase != "joint"

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        if self.phase == "start":
            latent = Space(self.settings.latent, "latent_inertia", self._sending)
            summaries = self.protection.start.summaries_after(list(updates), latent, self.sizes)
            return self._started(summaries, round).tensors
        total = add_up(updates)
        if not total.get("trained"):
            return self.sent.decoded
        if (frequencies := total.get("frequencies")) is not None and frequencies.any():
            self.state.frequencies = np.maximum(frequencies, 1e-12 * frequencies.max())
        parts = self._changed(total)
        if "links" in total:
            assert self.state.trial_sizes is not None
            if worth_aligning(total["links"] / total["trained"], *self.state.trial_sizes):
                return replace(parts, anchor=self._encoder).tensors
        elif self.phase == "align" and self.state.align_rounds > 1:
            self.state.align_rounds -= 1
            return parts.tensors
        return replace(parts, centres=None, anchor=[]).tensors

    @property
    def _encoder(self) -> Tensors:
        return self.parts.weights[self.architecture.encoder]

    def _started(self, summaries: list[Summary], round: int) -> Parts:
        settings, state = self.settings, self.state
        fit = cluster_summaries(
            summaries, self.sizes, self.protection.start.settings, round, Effort.MOVES
        )
        if fit is None:
            raise FedkrError("No client has a cluster as large as min-cluster-size. Lower it.")
        grid, parts = fit.model, replace(self.parts, sets=fit.model.sets)
        state.align_rounds, state.velocity = settings.rounds_to_align, None
        if not state.align_rounds:
            return parts
        counts = np.concatenate([own.counts for own in summaries])
        latent = place(np.concatenate([own.means for own in summaries]), counts)
        plain = plain_centres(latent, grid.cells, stream(settings.seed, "plain"), settings.n_init)
        centres = matched_centres(plain, grid)
        if len(self.sizes) == 1:  # one set can hold any clusters as they lie
            return replace(parts, sets=[centres])
        if settings.strategy != "neighbours":
            return replace(parts, centres=centres, anchor=self._encoder)
        labellings = grid.labels(latent.assign(grid)), nearest_centres(latent, centres)
        state.trial_sizes = np.array([np.bincount(own, counts, grid.cells) for own in labellings])
        return replace(parts, centres=centres)

    def _changed(self, total: dict[str, Array]) -> Parts:
        """Changes go onto the unrounded model, where the small ones can add up."""
        parts, state = self.parts, self.state
        source = Parts.of(self.sent.source, self.architecture, self.sent.sets)
        if len(step := total["weights"] / total["trained"]):
            if step.any() and (rate := self.settings.rate_in(self.phase)):
                state.reach = float(np.abs(step).max()) / rate
            # Alignment has a goal to stop at, and momentum would carry the clusters past it.
            if self.settings.strategy == "neighbours" and self.phase in ("pretrain", "joint"):
                step += 0 if state.velocity is None else _MOMENTUM * state.velocity
                state.velocity = step
            moved = split(joined(source.weights[1:]) + step, self.architecture.shapes[1:])
            parts = replace(parts, weights=[parts.weights[0], *moved])
        if "vectors" in total:
            model, shifts = (
                Model.of(source.sets),
                total["vectors"] / total["counts"].clip(1)[:, None],
            )
            parts = replace(parts, sets=model.replace(model.vectors + shifts).sets)
        return parts

    def saved_model(self) -> SavedModel | None:
        if not self.sent.sets:
            return None
        details = self.architecture.details(self.settings.strategy)
        plain = super().saved_model()
        return plain and replace(plain, network=self.parts.weights, details=details)
