"""Fit a mixture on one machine, as a scikit-learn estimator."""

import math
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fedkr import registry
from fedkr.core.em.cluster_model import MODEL_CLASS_BY_KIND, ClusterModel
from fedkr.core.em.covariances import COVARIANCE_TYPES
from fedkr.core.em.gaussian import GaussianMixture
from fedkr.core.em.mixture import MixtureModel, MixtureOptions
from fedkr.core.em.scored_model import Trial, lowest_bic
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.em.start import EMStartResult, check_one_set
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.estimators.base import check_sample_weight
from fedkr.estimators.kmeans import SEARCH_SAMPLE_ROWS, KhatriRaoKMeans
from fedkr.limits import Sizes, check_model_size, parse_sets, parse_size_range
from fedkr.storage.model_file import SavedModel

# The trials of the start use at least this many rows for each cluster and feature, so that a
# cluster's covariance is well known.
_SAMPLE_ROWS_PER_CLUSTER_AND_FEATURE = 10


class Mixture(KhatriRaoKMeans):
    """Fit a mixture of Gaussians by EM, as `--strategy mixture` fits one across sites.

    It starts from k-means, and then tries merging and splitting clusters. A mixture that
    `fedkr fit` or a run has fitted may have categories too, which are multinomial.

    Parameters
    ----------
    sets : int, a range such as "2..8", or "auto"
        The number of clusters. The BIC chooses within a range, and for "auto" up to 24.
    covariance : "auto", "full", "tied" or "diag"
        "auto" is the first of those that the rows can bear.
    variance_floor : float or None
        The least variance in a cluster, as a share of its column's. By default it is 1e-6, and
        0.2 in a column where a cluster would collapse onto one value.
    init : as for `KhatriRaoKMeans`, or the clusters' means
        From given means it takes EM's steps alone.
    n_init : int
        Restarts of k-means. Unless it is 1, up to 12 mixtures are then tried side by side.
    max_iter : int
        The most steps of EM after the search.
    tol : float
        Those stop when a row's mean log-likelihood gains less than this.
    random_state : int, RandomState, Generator or None
    device : as for `KhatriRaoKMeans`
        Where the k-means start runs. EM runs on the CPU.
    missing : "error" or "keep"
        "keep" lets NaN in, and fits the known values.
    family : a subclass of `MixtureModel`, or None for Gaussians
    aggregator, progress
        They make no difference to a mixture.

    Attributes
    ----------
    weights_, means_ : arrays
        In scaled units. A category has its levels' shares among the means.
    covariances_ : array
        The numeric features' covariances, in the shape that `covariance_type_` has in scikit-learn.
    labels_ : array
        Each row's likeliest cluster.

    Examples
    --------
    >>> rows = [[0], [1], [2], [3], [100], [110], [120], [130]]
    >>> model = Mixture(2, covariance="full", random_state=0).fit(rows)
    >>> sorted(model.covariances_.round(2).ravel().tolist())
    [1.25, 125.0]
    """

    _detail_names = "distance", "probability"
    _warm_start_model: SavedModel | None = None  # the model of `fedkr fit --init`

    def __init__(
        self,
        sets: int | str = "auto",
        covariance: str = "auto",
        *,
        variance_floor: float | None = None,
        init: Any = "auto",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = None,
        device: str = "cpu",
        missing: str = "error",
        family: type[MixtureModel] | None = None,
        aggregator: str = "sum",
        progress: bool | None = None,
    ) -> None:
        self.sets = sets
        self.covariance = covariance
        self.variance_floor = variance_floor
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.missing = missing
        self.family = family
        self.aggregator = aggregator
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:  # type: ignore[override]
        """Fit the mixture to the rows `X`. `y` is ignored."""
        set_sizes = self._check_params_and_list_sizes()
        x = self._validate_rows(X, fitting=True)
        n_rows, n_features = x.shape
        largest_sizes = set_sizes[-1] if set_sizes else (2,)
        check_model_size(largest_sizes, n_rows, n_features)

        pooled = self._pooled_rows(x, None)
        deviance_tol = 2 * self.tol  # the search goes by deviance, which is -2 × log-likelihood
        search = pooled.make_search(self._make_rng())
        final_search = replace(search, max_iter=self.max_iter, tol=deviance_tol)

        options = self._mixture_options(n_rows, largest_sizes[0] if set_sizes else None)
        family = self.family or GaussianMixture
        one_cluster = family.one_cluster(pooled.columns, options)

        if isinstance(self.init, str):
            needed_rows = _SAMPLE_ROWS_PER_CLUSTER_AND_FEATURE * (n_features + 1) * largest_sizes[0]
            n_sample_rows = max(SEARCH_SAMPLE_ROWS, needed_rows)
            start = self._make_em_start(pooled, None, set_sizes, n_sample_rows, final_search)
            result = start.fit_mixtures(one_cluster)
        else:
            initial_model = self._model_from_init(one_cluster, largest_sizes)
            result = EMStartResult(final_search.run_em([Trial(initial_model)], to_convergence=True))

        best = lowest_bic(result.best_by_size)
        self._store_search_result(pooled, x, result, best, final_search.trips)
        mixture = best.cluster_model.without_site_effects
        assert isinstance(mixture, MixtureModel)
        self._mixture = mixture
        self._fit_summary["log_likelihood"] = -float(best.total["loss"])
        mixture.warn_about_fit(self._schema_or_default(n_features).numeric_feature_names)
        return self

    @property
    def weights_(self) -> Array:
        """Return each cluster's share of the rows, with shape (n_clusters,)."""
        return self._cluster_model().weights

    @property
    def means_(self) -> Array:
        """Return the clusters' means in scaled units, with shape (n_clusters, n_features)."""
        return self._cluster_model().model.vectors

    @property
    def covariance_type_(self) -> str:
        """Return the type of covariance that was fitted, also where it was "auto"."""
        return self._cluster_model().kind

    @property
    def covariances_(self) -> Array:
        """Return the clusters' covariances, in scikit-learn's shape for `covariance_type_`."""
        covariances = self._cluster_model().arrays().get("covariances")
        if covariances is None:
            raise AttributeError("Only a mixture of Gaussians has covariances_.")
        return covariances[0] if self.covariance_type_ == "tied" else covariances

    def predict_proba(self, X: Any) -> Array:
        """Compute each row's probability of each cluster, with shape (n_rows, n_clusters)."""
        memberships = self._e_step(self._validate_rows(X)).memberships
        assert memberships is not None
        return memberships

    def score_samples(self, X: Any) -> Array:
        """Compute the log-likelihood of each row's known values, in scaled units."""
        return -self._e_step(self._validate_rows(X)).losses

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of a row."""
        log_likelihoods = self.score_samples(X)
        weights = check_sample_weight(sample_weight, len(log_likelihoods))
        return float(np.average(log_likelihoods, weights=weights))

    def bic(self, X: Any) -> float:
        """Compute the Bayesian information criterion on the rows `X`. Lower is better."""
        log_likelihoods = self.score_samples(X)
        deviance = -2 * log_likelihoods.sum()
        penalty = self._cluster_model().parameters * math.log(len(log_likelihoods))
        return float(deviance + penalty)

    def aic(self, X: Any) -> float:
        """Compute Akaike's information criterion on the rows `X`. Lower is better."""
        deviance = -2 * self.score_samples(X).sum()
        return float(deviance + 2 * self._cluster_model().parameters)

    def use_strategy(self, strategy: str | type | None) -> Self:
        """Take the caller's copy of the strategy that has fitted a saved mixture, for `fedkr.load`.

        A plug-in's kind of mixture is known only once its class is loaded.
        """
        if strategy:
            name = registry.register_class(strategy) if isinstance(strategy, type) else strategy
            registry.mixture_family(name)  # which loads its class

        kind = self._loaded_model.mixture_kind if self._loaded_model else ""
        if kind in MODEL_CLASS_BY_KIND and kind not in COVARIANCE_TYPES:
            self.family = cast(type[MixtureModel], MODEL_CLASS_BY_KIND[kind])
        return self

    def _check_params_and_list_sizes(self) -> list[Sizes]:
        """Check the parameters, and return the sizes to fit: none for "auto"."""
        self._check_choice("covariance", ("auto", *COVARIANCE_TYPES))
        self._check_choice("missing", ("error", "keep"))
        self._check_numbers(n_init=1, max_iter=1, tol=0.0)
        if self.variance_floor is not None:
            self._check_numbers(variance_floor=0.0)

        if not isinstance(self.sets, str):
            set_sizes = [parse_sets(self.sets)]
        elif self.sets == "auto":
            set_sizes = []
        else:
            set_sizes = list(parse_size_range(self.sets))
        check_one_set(set_sizes)

        if self.family:
            self._check_family()
        if len(set_sizes) != 1 and not isinstance(self.init, str):
            raise FedkrError("With means as init, give their number as sets.")
        return set_sizes

    def _check_family(self) -> None:
        if not (isinstance(self.family, type) and issubclass(self.family, MixtureModel)):
            raise FedkrError(
                "family must be a subclass of fedkr.MixtureModel, and not its strategy."
            )
        if self.covariance != "auto" or self.variance_floor is not None:
            raise FedkrError("covariance and variance_floor are for Gaussians. Leave them out.")

    def _mixture_options(self, n_rows: int, max_clusters: int | None) -> MixtureOptions:
        saved = self._warm_start_model
        saved_kind = saved.mixture_kind if saved else ""
        return MixtureOptions(
            n_rows, max_clusters, self.covariance, self.variance_floor, saved_kind
        )

    def _model_from_init(self, one_cluster: MixtureModel, sizes: Sizes) -> ClusterModel:
        """Make EM's first mixture from the model of `fedkr fit --init`, or from given means."""
        if saved := self._warm_start_model:
            saved_mixture = saved.cluster_model().without_site_effects
            mixture = one_cluster.warm_start(saved_mixture, saved.details)
        else:
            means = Model.from_sets(self._sets_from_init(sizes, self.n_features_in_))
            mixture = one_cluster.init_from_means(means)
        return mixture if self._row_sites is None else WithSiteEffects(mixture)

    # Where a mixture differs from k-means.

    def _warm_start_from(self, saved: SavedModel) -> None:
        super()._warm_start_from(saved)
        self._warm_start_model = saved

    def _prepare_for_refit(self, cluster_model: ClusterModel) -> ClusterModel:
        mixture = self._mixture.prepare_for_refit(cluster_model.without_site_effects)
        return cluster_model.with_same_site_effects(mixture)

    def _to_saved_model(self) -> SavedModel:
        saved = super()._to_saved_model()
        if not self._loaded_model:
            saved.details.update(self._mixture.details())
        return saved

    def _cluster_model(self) -> MixtureModel:
        check_is_fitted(self)
        if self._loaded_model:
            mixture = self._loaded_model.cluster_model().without_site_effects
        else:
            mixture = self._mixture
        assert isinstance(mixture, MixtureModel)
        return mixture

    @property
    def _tries_several_starts(self) -> bool:
        return self.n_init > 1

    @property
    def _accepts_sparse(self) -> bool:
        return False

    def _can_use_nearest_centroid(self, x: Array) -> bool:
        return False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags
