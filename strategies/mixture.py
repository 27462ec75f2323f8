"""A mixture of Gaussians and categories, by EM on totals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.em.candidate import Candidate
from fedkr.core.em.mixture import MixtureCandidate
from fedkr.core.em.mixture_start import MixtureStart, check_one_set
from fedkr.core.em.search import bic_of
from fedkr.core.em.variance_floor import VarianceFloor
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.protocol.precision import for_broadcast
from fedkr.protocol.tensors import Tensors
from fedkr.queries.candidates import MixtureSums
from fedkr.queries.request import Request
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel, mixture_details
from strategies.aggregation.base import Part
from strategies.base import ClusteringStrategy
from strategies.server.state import State
from strategies.trials import adopt, next_candidate, trials_of, with_candidate

_SHARE_VARIANCE = 1e-4  # so that a codec keeps small shares of a level


@dataclass
class MixtureState(State):
    """The next round's mixture, but for its means."""

    covariance: str = ""
    weights: Array | None = None
    covariances: Array | None = None
    floor: VarianceFloor | None = None


class GaussianMixture(ClusteringStrategy[Part]):
    """Numbers are Gaussian and categories multinomial, so categories alone give latent classes.

    Each round is the EM step that the pooled rows would give. Means that the caller gives start
    with equal weights, and with each column's variance over all the rows.

    >>> strategy = GaussianMixture(fedkr.settings.Settings(strategy="mixture", sets=3))
    """

    State, asks = MixtureState, MixtureSums
    state: MixtureState

    def __init__(self, settings: Settings) -> None:
        if settings.budget:
            raise FedkrError("A mixture has one set of clusters. Give --sets, and no --budget.")
        check_one_set(settings.shapes)
        super().__init__(settings)

    def begin(self, grid: Grid) -> Tensors:
        self.prepare()
        found = self._start().search()
        best = min(found.each, key=bic_of)
        self._keep(best.candidate)
        return adopt(self, found, best).sets

    def go_on_from(self, first: SavedModel) -> Tensors:
        self._keep(self._start().going_on_from(first.candidate(), first.raised_floors))
        return super().go_on_from(first)

    def able_to_step(self, candidate: Candidate) -> Candidate:
        return self._mixture(self.model).lending_floor(candidate)

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        """Means are rounded as finely as the narrowest cluster needs."""
        model = Model.of(tensors)
        if self.state.weights is None:
            self._keep(self._start().around(model))
        mixture = self._mixture(model)
        least = mixture.variances.min(initial=np.inf if mixture.numeric.all() else _SHARE_VARIANCE)
        return *for_broadcast(least * model.features, model, False), 1

    def request(self, round: int) -> Request:
        return with_candidate(super().request(round), self._mixture(self.model), self)

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        self._keep(mixture := next_candidate(self._mixture(self.model), updates, self))
        return mixture.model.sets

    def losses(self, round: int) -> tuple[str, ...]:
        return "inertia", "log_likelihood"

    def saved_model(self) -> SavedModel | None:
        saved = super().saved_model()
        details = mixture_details(self._mixture(self.model))
        return saved and replace(saved, details=saved.details | details)

    def remark_on_sizes(self, sizes: Array) -> None:
        super().remark_on_sizes(sizes)
        assert self.state.floor is not None
        self.state.floor.remark(self.federation.schema.number_names)

    def _start(self) -> MixtureStart:
        return MixtureStart(trials_of(self), self.settings.covariance, self.settings.variance_floor)

    def _mixture(self, model: Model) -> MixtureCandidate:
        """The mixture with those means, and all else as the state has it."""
        state = self.state
        assert state.weights is not None and state.covariances is not None
        return MixtureCandidate(
            model,
            self.federation.schema.level_origins,
            state.weights,
            state.covariances,
            state.floor,
            tied=state.covariance == "tied",
            offsets=self.has_offsets,
        )

    def _keep(self, mixture: Candidate) -> None:
        assert isinstance(mixture, MixtureCandidate)
        self.state.covariance = mixture.covariance
        self.state.weights = mixture.weights
        self.state.covariances = mixture.covariances
        self.state.floor = mixture.floor
