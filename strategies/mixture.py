"""The strategy `mixture` fits a finite mixture, by EM on the sites' totals."""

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
from strategies.trial_start import (
    adopt_first_model,
    feature_statistics,
    make_em_start,
    support_arrays,
)


@dataclass
class MixtureState(State):
    """This state holds the next round's mixture, but for its means, which are the model."""

    mixture_kind: str = field(default="", metadata={"key": "kind"})  # empty before there is one
    mixture: dict[str, Array] = field(default_factory=dict)  # as `MixtureModel.state` gives it


class MixtureStrategy(ClusteringStrategy[QueryResult]):
    """Each round is the EM step that the pooled rows would give.

    A subclass sets `family`. Means that the caller gives start with equal weights.

    >>> class Laplace(fedkr.MixtureModel):
    ...     def log_densities(self, x):
    ...         return -numpy.nansum(abs(x[:, None] - self.means) + numpy.log(2), axis=2)
    >>> class LaplaceMixture(MixtureStrategy):
    ...     family = Laplace
    """

    family: ClassVar[type[MixtureModel]] = GaussianMixture
    State = MixtureState
    query_type = ModelSums
    can_start_by_trials = True
    needs_moments = True
    round_loss = RoundLoss(
        "log_likelihood", lambda record: -record["log_likelihood"] / record["rows"]
    )
    state: MixtureState

    def __init__(self, settings: Settings) -> None:
        if settings.budget:
            raise FedkrError("A mixture has one set of clusters. Give --sets, and no --budget.")
        check_one_set(settings.size_range)
        super().__init__(settings)

    def begin(self, grid: Grid) -> Matrices:
        """Find a mixture of each size by trials, and start from the one with the lowest BIC."""
        start_result = make_em_start(self).fit_mixtures(self._one_cluster_mixture())
        best = lowest_bic(start_result.best_by_size)
        self._store_mixture(best.cluster_model.without_site_effects)
        return adopt_first_model(self, start_result, best).sets

    def warm_start(self, init_model: SavedModel) -> Matrices:
        """Make the mixture for round 1 from the model of --init, which need not be a mixture."""
        check_one_set([init_model.model.sizes])
        one_cluster = self._one_cluster_mixture()
        cluster_model = init_model.cluster_model().without_site_effects
        self._store_mixture(one_cluster.warm_start(cluster_model, init_model.details))
        return super().warm_start(init_model)

    def prepare_for_refit(self, cluster_model: ClusterModel) -> ClusterModel:
        """Give a saved mixture what it needs of this run's mixture to be fitted to a resample."""
        mixture = self._mixture_with_means(self.model)
        prepared = mixture.prepare_for_refit(cluster_model.without_site_effects)
        return cluster_model.with_same_site_effects(prepared)

    def objective_scale(self, objective: float, n_rows: int) -> float:
        """Judge a change by the number of rows, since a log-likelihood has no natural zero."""
        return n_rows

    def matrices_to_broadcast(self, tensors: Matrices) -> tuple[Matrices, list[float], int]:
        """Give the means to send, with a rounding step as fine as the narrowest cluster needs."""
        model = Model.from_sets(tensors)
        if not self.state.mixture_kind:  # the caller has given the means
            self._store_mixture(self._one_cluster_mixture().init_from_means(model))

        narrowest_mean_inertia = self._mixture_with_means(model).min_variance * model.features
        is_anchored = False  # with one set, no offset can move between sets
        matrices, steps = broadcast_matrices(narrowest_mean_inertia, model, is_anchored)
        return matrices, steps, 1

    def request(self, round: int) -> Request:
        """Send the mixture's other parameters beside its means, and ask for the E step's sums."""
        mixture = self._mixture_with_means(self.model)
        arrays = write_arrays(self.codec, self.site_offset_arrays | mixture.arrays())
        return Request(round, query=self._e_step_query(mixture), arrays=arrays)

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        """Take the M step on the round's total, and return the new means."""
        state = self.state
        mixture = self._mixture_with_means(self.model)
        state.model_arrays |= self.site_offset_arrays | mixture.arrays()

        values = self.round_total(updates)
        if not values:
            return self.model.sets
        [total] = self._e_step_query(mixture).split_by_model(values)
        support = support_arrays(self, total)
        state.model_arrays = self.site_offset_arrays | mixture.arrays() | support
        n_outliers = total["wild"]
        state.outliers_left_out |= bool(n_outliers)

        updated = mixture.m_step(total)
        self._store_mixture(updated)
        return updated.model.sets

    def loss_names(self, round: int) -> tuple[str, ...]:
        """Have the sites report the log-likelihood as well as the inertia."""
        return "inertia", "log_likelihood"

    def saved_model(self) -> SavedModel | None:
        """Give the last broadcast for the model file, with the details of its mixture."""
        saved = super().saved_model()
        if saved is None:
            return None
        mixture = self._mixture_with_means(self.model)
        return replace(saved, details=saved.details | mixture.details())

    def warn_about_cluster_sizes(self, cluster_sizes: Array) -> None:
        """Tell the user if the clusters' sizes look wrong, or the mixture's fit does."""
        super().warn_about_cluster_sizes(cluster_sizes)
        mixture = self._mixture_with_means(self.model)
        mixture.warn_about_fit(self.federation.schema.numeric_feature_names)

    def _one_cluster_mixture(self) -> MixtureModel:
        """Make the mixture of one cluster, from which all others of the run are made."""
        settings = self.settings
        n_clusters = None if settings.auto_sets else sum(self.sizes)
        init_model = self.federation.init_model
        init_kind = init_model.mixture_kind if init_model else ""
        options = MixtureOptions(
            self.federation.n_rows,
            n_clusters,
            settings.covariance,
            settings.variance_floor,
            init_kind,
        )
        return self.family.one_cluster(feature_statistics(self), options)

    def _e_step_query(self, mixture: MixtureModel) -> ModelSums:
        """Make the query for the sums of the mixture that the round broadcasts."""
        return ModelSums.from_trials([Trial(mixture)], [{}], broadcast=mixture)

    def _mixture_with_means(self, model: Model) -> MixtureModel:
        """Make the mixture that has the model's vectors as means, and all else from the state."""
        level_columns = self.federation.schema.level_columns
        return self.family.of(self.state.mixture_kind, model, level_columns, self.state.mixture)

    def _store_mixture(self, mixture: ClusterModel) -> None:
        """Keep all of a mixture but its means in the state."""
        assert isinstance(mixture, MixtureModel)
        self.state.mixture_kind = mixture.kind
        self.state.mixture = mixture.state()
