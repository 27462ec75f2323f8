"""A finite mixture, by EM on totals."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

from flwr.serverapp import Grid

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.gaussian import GaussianMixture
from fedkr.core.em.mixture import MixtureModel, MixtureOptions
from fedkr.core.em.scored_model import Trial, lowest_bic
from fedkr.core.em.start import check_one_set
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import write_arrays
from fedkr.protocol.precision import broadcast_matrices
from fedkr.queries.model_sums import ModelSums
from fedkr.queries.request import Request
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.aggregation.base import QueryResult
from strategies.flower_adapter import ClusteringStrategy
from strategies.server.fit_diagnostics import RoundLoss
from strategies.server.state import State
from strategies.trial_start import adopt_first_model, column_moments, make_em_start, support_arrays


@dataclass
class MixtureState(State):
    """The next round's mixture, but for its means."""

    mixture_kind: str = field(default="", metadata={"key": "kind"})
    mixture: dict[str, Array] = field(default_factory=dict)  # as `MixtureModel.state`


class MixtureStrategy(ClusteringStrategy[QueryResult]):
    """Each round is the EM step that the pooled rows would give. A subclass sets `family`.

    Means that the caller gives start with equal weights.

    >>> class Laplace(fedkr.MixtureModel):
    ...     def log_densities(self, x):
    ...         return -numpy.nansum(abs(x[:, None] - self.means) + numpy.log(2), axis=2)
    >>> class LaplaceMixture(MixtureStrategy):
    ...     family = Laplace
    """

    family: ClassVar[type[MixtureModel]] = GaussianMixture
    State, query_type = MixtureState, ModelSums
    can_start_by_trials = needs_moments = True
    round_loss = RoundLoss("log_likelihood", lambda row: -row["log_likelihood"] / row["rows"])
    state: MixtureState

    def __init__(self, settings: Settings) -> None:
        if settings.budget:
            raise FedkrError("A mixture has one set of clusters. Give --sets, and no --budget.")
        check_one_set(settings.size_range)
        super().__init__(settings)

    def begin(self, grid: Grid) -> Matrices:
        found = make_em_start(self).fit_mixtures(self._one_cluster())
        best = lowest_bic(found.best_by_size)
        self._keep(best.cluster_model.without_site_effects)
        return adopt_first_model(self, found, best).sets

    def warm_start(self, first: SavedModel) -> Matrices:
        check_one_set([first.model.sizes])
        self._keep(
            self._one_cluster().warm_start(
                first.cluster_model().without_site_effects, first.details
            )
        )
        return super().warm_start(first)

    def prepare_for_refit(self, candidate: ClusterModel) -> ClusterModel:
        return candidate.with_same_site_effects(
            self._mixture(self.model).prepare_for_refit(candidate.without_site_effects)
        )

    def objective_scale(self, objective: float, rows: int) -> float:
        return rows  # a log-likelihood has no natural zero

    def broadcast_matrices(self, tensors: Matrices) -> tuple[Matrices, list[float], int]:
        """Means are rounded as finely as the narrowest cluster needs."""
        model = Model.from_sets(tensors)
        if not self.state.mixture_kind:
            self._keep(self._one_cluster().init_from_means(model))
        spread = self._mixture(model).min_variance * model.features
        return *broadcast_matrices(spread, model, False), 1

    def request(self, round: int) -> Request:
        mixture = self._mixture(self.model)
        arrays = write_arrays(self.codec, self.site_offset_arrays | mixture.arrays())
        return Request(round, query=self._query(mixture), arrays=arrays)

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        mixture = self._mixture(self.model)
        self.state.model_arrays |= self.site_offset_arrays | mixture.arrays()
        values = self.round_total(updates)
        if not values:
            return self.model.sets
        [total] = self._query(mixture).split_by_model(values)
        self.state.model_arrays = (
            self.site_offset_arrays | mixture.arrays() | support_arrays(self, total)
        )
        self.state.outliers_left_out |= bool(total["wild"])
        stepped = mixture.m_step(total)
        self._keep(stepped)
        return stepped.model.sets

    def loss_names(self, round: int) -> tuple[str, ...]:
        return "inertia", "log_likelihood"

    def saved_model(self) -> SavedModel | None:
        saved = super().saved_model()
        return saved and replace(saved, details=saved.details | self._mixture(self.model).details())

    def warn_about_cluster_sizes(self, sizes: Array) -> None:
        super().warn_about_cluster_sizes(sizes)
        self._mixture(self.model).warn_about_fit(self.federation.schema.numeric_feature_names)

    def _one_cluster(self) -> MixtureModel:
        settings = self.settings
        clusters = None if settings.auto_sets else sum(self.sizes)
        first = self.federation.init_model
        options = MixtureOptions(
            self.federation.rows,
            clusters,
            settings.covariance,
            settings.variance_floor,
            first.mixture_kind if first else "",
        )
        return self.family.one_cluster(column_moments(self), options)

    def _query(self, mixture: MixtureModel) -> ModelSums:
        return ModelSums.from_trials([Trial(mixture)], [{}], broadcast=mixture)

    def _mixture(self, model: Model) -> MixtureModel:
        """The mixture with those means, and all else as the state has it."""
        origins = self.federation.schema.level_columns
        return self.family.of(self.state.mixture_kind, model, origins, self.state.mixture)

    def _keep(self, mixture: ClusterModel) -> None:
        assert isinstance(mixture, MixtureModel)
        self.state.mixture_kind = mixture.kind
        self.state.mixture = mixture.state()
