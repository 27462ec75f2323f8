"""A finite mixture, by EM on totals."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

from flwr.serverapp import Grid

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.gaussian import GaussianMixture
from fedkr.core.em.mixture import MixtureModel, MixtureOptions
from fedkr.core.em.search import Trial, lowest_bic
from fedkr.core.em.start import check_one_set
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.protocol.arrays import write_arrays
from fedkr.protocol.precision import for_broadcast
from fedkr.protocol.tensors import Tensors
from fedkr.queries.model_sums import ModelSums
from fedkr.queries.request import Request
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.aggregation.base import Part
from strategies.base import ClusteringStrategy
from strategies.server.doubts import Misfit
from strategies.server.state import State
from strategies.trials import adopt, blanks, columns_of, start_of


@dataclass
class MixtureState(State):
    """The next round's mixture, but for its means."""

    kind: str = ""
    mixture: dict[str, Array] = field(default_factory=dict)  # as `MixtureModel.state`


class MixtureStrategy(ClusteringStrategy[Part]):
    """Each round is the EM step that the pooled rows would give. A subclass sets `family`.

    Means that the caller gives start with equal weights.

    >>> class Laplace(fedkr.MixtureModel):
    ...     def log_densities(self, x):
    ...         return -numpy.nansum(abs(x[:, None] - self.means) + numpy.log(2), axis=2)
    >>> class LaplaceMixture(MixtureStrategy):
    ...     family = Laplace
    """

    family: ClassVar[type[MixtureModel]] = GaussianMixture
    State, asks = MixtureState, ModelSums
    tries_models = needs_moments = True
    misfit = Misfit("log_likelihood", lambda row: -row["log_likelihood"] / row["rows"])
    state: MixtureState

    def __init__(self, settings: Settings) -> None:
        if settings.budget:
            raise FedkrError("A mixture has one set of clusters. Give --sets, and no --budget.")
        check_one_set(settings.shapes)
        super().__init__(settings)

    def begin(self, grid: Grid) -> Tensors:
        found = start_of(self).mixtures(self._one_cluster())
        best = lowest_bic(found.each)
        self._keep(best.candidate.bare)
        return adopt(self, found, best).sets

    def go_on_from(self, first: SavedModel) -> Tensors:
        check_one_set([first.model.sizes])
        self._keep(self._one_cluster().going_on_from(first.candidate().bare, first.details))
        return super().go_on_from(first)

    def able_to_step(self, candidate: ClusterModel) -> ClusterModel:
        return candidate.like(self._mixture(self.model).able_to_step(candidate.bare))

    def objective_unit(self, objective: float, rows: int) -> float:
        return rows  # a log-likelihood has no natural zero

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        """Means are rounded as finely as the narrowest cluster needs."""
        model = Model.of(tensors)
        if not self.state.kind:
            self._keep(self._one_cluster().around(model))
        spread = self._mixture(model).least_variance * model.features
        return *for_broadcast(spread, model, False), 1

    def request(self, round: int) -> Request:
        mixture = self._mixture(self.model)
        arrays = write_arrays(self.codec, self.offset_mark | mixture.arrays())
        return Request(round, query=self._query(mixture), arrays=arrays)

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        mixture = self._mixture(self.model)
        self.state.model_arrays |= self.offset_mark | mixture.arrays()
        values = self.total_of(updates)
        if not values:
            return self.model.sets
        [total] = self._query(mixture).totals(values)
        self.state.model_arrays = self.offset_mark | mixture.arrays() | blanks(self, total)
        self.state.lacks_outliers |= bool(total["wild"])
        stepped = mixture.m_step(total)
        self._keep(stepped)
        return stepped.model.sets

    def losses(self, round: int) -> tuple[str, ...]:
        return "inertia", "log_likelihood"

    def saved_model(self) -> SavedModel | None:
        saved = super().saved_model()
        return saved and replace(saved, details=saved.details | self._mixture(self.model).details())

    def remark_on_sizes(self, sizes: Array) -> None:
        super().remark_on_sizes(sizes)
        self._mixture(self.model).remark(self.federation.schema.number_names)

    def _one_cluster(self) -> MixtureModel:
        settings = self.settings
        clusters = None if settings.auto_sets else sum(self.sizes)
        first = self.federation.first
        options = MixtureOptions(
            self.federation.rows,
            clusters,
            settings.covariance,
            settings.variance_floor,
            first.mixture_kind if first else "",
        )
        return self.family.one_cluster(columns_of(self), options)

    def _query(self, mixture: MixtureModel) -> ModelSums:
        return ModelSums.about([Trial(mixture)], [{}], broadcast=mixture)

    def _mixture(self, model: Model) -> MixtureModel:
        """The mixture with those means, and all else as the state has it."""
        origins = self.federation.schema.level_origins
        return self.family.of(self.state.kind, model, origins, self.state.mixture)

    def _keep(self, mixture: ClusterModel) -> None:
        assert isinstance(mixture, MixtureModel)
        self.state.kind = mixture.kind
        self.state.mixture = mixture.state()
