"""A mixture of Gaussians as a scikit-learn estimator."""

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

_SEARCHED_A_NUMBER = 10  # rows of each cluster, so that its covariance is well known


class Mixture(KhatriRaoKMeans):
    """A mixture of Gaussians, fitted by EM as `--strategy mixture` fits one across sites.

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
        Of the k-means start. EM runs on the CPU.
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
        Of the numbers, in the shape that `covariance_type_` has in scikit-learn.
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
    _first: SavedModel | None = None  # the model of `fedkr fit --init`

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
        shapes = self._checked_shapes()
        x = self._validate_rows(X, fitting=True)
        largest = shapes[-1] if shapes else (2,)
        check_model_size(largest, *x.shape)
        pooled = self._pooled_rows(x, None)
        final = replace(
            pooled.make_search(self._make_rng()),
            max_iter=self.max_iter,
            tol=2 * self.tol,  # of deviance
        )
        clusters = largest[0] if shapes else None
        first_kind = self._first.mixture_kind if self._first else ""
        options = MixtureOptions(len(x), clusters, self.covariance, self.variance_floor, first_kind)
        one_cluster = (self.family or GaussianMixture).one_cluster(pooled.columns, options)
        if isinstance(self.init, str):
            searched = max(SEARCH_SAMPLE_ROWS, _SEARCHED_A_NUMBER * (x.shape[1] + 1) * largest[0])
            found = self._make_em_start(pooled, None, shapes, searched, final).fit_mixtures(
                one_cluster
            )
        else:
            given = self._given_start(one_cluster, largest)
            found = EMStartResult(final.run_em([Trial(given)], fine=True))
        best = lowest_bic(found.best_by_size)
        self._store_search_result(pooled, x, found, best, final.trips)
        assert isinstance(best.cluster_model.without_site_effects, MixtureModel)
        self._mixture = best.cluster_model.without_site_effects
        self._found["log_likelihood"] = -float(best.total["loss"])
        self._mixture.warn_about_fit(self._schema_or_default(x.shape[1]).numeric_feature_names)
        return self

    @property
    def weights_(self) -> Array:
        """Each cluster's share of the rows."""
        return self._cluster_model().weights

    @property
    def means_(self) -> Array:
        """Clusters × features."""
        return self._cluster_model().model.vectors

    @property
    def covariance_type_(self) -> str:
        """What was fitted, also where it was "auto"."""
        return self._cluster_model().kind

    @property
    def covariances_(self) -> Array:
        """The clusters' covariances."""
        covariances = self._cluster_model().arrays().get("covariances")
        if covariances is None:
            raise AttributeError("Only a mixture of Gaussians has covariances_.")
        return covariances[0] if self.covariance_type_ == "tied" else covariances

    def predict_proba(self, X: Any) -> Array:
        """Each row's probability of each cluster."""
        memberships = self._e_step(self._validate_rows(X)).memberships
        assert memberships is not None
        return memberships

    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each row's known values, in scaled units."""
        return -self._e_step(self._validate_rows(X)).losses

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of a row."""
        scores = self.score_samples(X)
        return float(np.average(scores, weights=check_sample_weight(sample_weight, len(scores))))

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on the rows `X`. Lower is better."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + self._cluster_model().parameters * math.log(len(scores)))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on the rows `X`. Lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self._cluster_model().parameters)

    def _checked_shapes(self) -> list[Sizes]:
        """Check the parameters, and return the sizes to fit: none for "auto"."""
        self._check_choice("covariance", ("auto", *COVARIANCE_TYPES))
        self._check_choice("missing", ("error", "keep"))
        self._check_numbers(n_init=1, max_iter=1, tol=0.0)
        if self.variance_floor is not None:
            self._check_numbers(variance_floor=0.0)
        if not isinstance(self.sets, str):
            shapes = [parse_sets(self.sets)]
        else:
            shapes = [] if self.sets == "auto" else list(parse_size_range(self.sets))
        check_one_set(shapes)
        if self.family and not (
            isinstance(self.family, type) and issubclass(self.family, MixtureModel)
        ):
            raise FedkrError(
                "family must be a subclass of fedkr.MixtureModel, and not its strategy."
            )
        if self.family and (self.covariance != "auto" or self.variance_floor is not None):
            raise FedkrError("covariance and variance_floor are for Gaussians. Leave them out.")
        if len(shapes) != 1 and not isinstance(self.init, str):
            raise FedkrError("With means as init, give their number as sets.")
        return shapes

    def _given_start(self, one_cluster: MixtureModel, sizes: Sizes) -> ClusterModel:
        if self._first:
            mixture = one_cluster.warm_start(
                self._first.cluster_model().without_site_effects, self._first.details
            )
        else:
            mixture = one_cluster.init_from_means(
                Model.from_sets(self._sets_from_init(sizes, self.n_features_in_))
            )
        return mixture if self._row_sites is None else WithSiteEffects(mixture)

    def _warm_start_from(self, first: SavedModel) -> None:
        super()._warm_start_from(first)
        self._first = first

    def _prepare_for_refit(self, candidate: ClusterModel) -> ClusterModel:
        return candidate.with_same_site_effects(
            self._mixture.prepare_for_refit(candidate.without_site_effects)
        )

    def _to_saved_model(self) -> SavedModel:
        saved = super()._to_saved_model()
        if not self._loaded_model:
            saved.details.update(self._mixture.details())
        return saved

    def _cluster_model(self) -> MixtureModel:
        check_is_fitted(self)
        mixture = (
            self._loaded_model.cluster_model().without_site_effects
            if self._loaded_model
            else self._mixture
        )
        assert isinstance(mixture, MixtureModel)
        return mixture

    def use_strategy(self, strategy: str | type | None) -> Self:
        """For `fedkr.load`: take the caller's copy of the strategy that has fitted it."""
        if strategy:
            name = registry.register_class(strategy) if isinstance(strategy, type) else strategy
            registry.mixture_family(name)  # which loads its class
        kind = self._loaded_model.mixture_kind if self._loaded_model else ""
        if kind in MODEL_CLASS_BY_KIND and kind not in COVARIANCE_TYPES:
            self.family = cast(type[MixtureModel], MODEL_CLASS_BY_KIND[kind])
        return self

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
