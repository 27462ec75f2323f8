"""Give every estimator its predictions, its model file and the checks on its input."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self, cast

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from fedkr.core.em.cluster_model import Assignment, ClusterModel
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.site_effects import fit_offset, without_offset
from fedkr.core.lloyd import Fit
from fedkr.core.model import Array, Codes, Model
from fedkr.core.scaling import Scaling, has_no_gaps
from fedkr.core.search.devices import make_rows
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.rows import Rows
from fedkr.core.sparse_matrix import is_scipy_sparse, is_sparse
from fedkr.data.loading.for_model import EncodedFeatures, read_model_features
from fedkr.data.reader.step2_cells.sparse_matrix import validate_sparse_matrix
from fedkr.data.row_checks import check_values
from fedkr.errors import FedkrError
from fedkr.storage.atomic import PathLike
from fedkr.storage.model_file import OFFSET_KEY, SavedModel
from fedkr.storage.schema import Schema

# The most clusters whose sizes a model file lists for its report. Larger makes a larger file.
_MAX_LISTED_CLUSTERS = 2**16

# The table that `transform` returns may be this many times as large as other tables of cells.
_TRANSFORM_LIMIT_FACTOR = 8

# The details of a loaded model that are written again when it is saved.
_CARRIED_DETAILS = frozenset(
    {"privacy", "found", "assignment", "site_effects", "mixture", "raised", "study"}
)


class BaseClusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """A base clusterer does all that fedkr's estimators share, once a subclass has a model.

    The model comes from a subclass's `fit`, which calls `_validate_rows` and `_store_fit`, or from
    a file, through `restore`. Methods take rows in the data's own units, and the model is in
    scaled units.
    """

    _model: Model
    _scaling = Scaling()
    # `fedkr fit` sets this, so that no scaled copy of the rows is made.
    _given_scaling: Scaling | None = None
    # The file's content, if the estimator was loaded and has not been fitted since.
    _loaded_model: SavedModel | None = None

    # What a fit leaves for the model file: `SavedModel.arrays`, `SavedModel.other_sizes`, and the
    # figures for its report.
    _arrays: dict[str, Array] = {}
    _other_sizes: dict[str, Array] = {}
    _fit_summary: dict[str, Any] = {}

    _weighted = False  # whether the fit had sample weights
    _has_offsets = False  # whether each site's rows have an offset
    _detail_names: tuple[str, ...] = ("distance",)  # the keys of `_prediction_details`
    _dtype: Any = np.float64  # of the centroids that the user gets

    n_features_in_: int
    rounds_: Any  # from `fit_federated`, the table of rounds

    @property
    def protocentroids_(self) -> list[Array]:
        """Return each set's protocentroids, as an array of shape (set size, n_features)."""
        check_is_fitted(self)
        return [vectors.astype(self._dtype) for vectors in self._model.sets]

    @property
    def cluster_centers_(self) -> Array:
        """Compute every centroid, in the order of the labels, with shape (n_cells, n_features)."""
        check_is_fitted(self)
        return self._model.centroids().astype(self._dtype)

    @property
    def sets_(self) -> tuple[int, ...]:
        """Return the size of each set."""
        check_is_fitted(self)
        return self._model.sizes

    @property
    def aggregator_(self) -> str:
        """Return how protocentroids make a centroid: "sum" or "product"."""
        check_is_fitted(self)
        return self._model.aggregator

    def predict(self, X: Any) -> Array:
        """Predict each row's cell, numbered as `np.ravel_multi_index` does.

        Beyond 2^62 cells there are no numbers, and this is `predict_sets`.
        """
        codes = self.predict_sets(X).T
        return self._labels(codes)

    def predict_sets(self, X: Any) -> Array:
        """Predict each row's index in each set, as an array of shape (n_rows, n_sets)."""
        x = self._validate_rows(X)
        if not self._can_use_nearest_centroid(x):
            return self._e_step(x).codes.T
        return self._scaled_rows(x).assign(self._model).T

    def transform(self, X: Any) -> Array:
        """Compute each row's distance to each centroid.

        The result has shape (n_rows, n_cells), and is in scaled units.
        """
        from sklearn.metrics import euclidean_distances

        x = self._validate_rows(X)
        self._model.check_listable(len(x) // _TRANSFORM_LIMIT_FACTOR)
        centroids = self._model.centroids()

        if not self._can_use_nearest_centroid(x):
            shifted = self._e_step(x).rows.to_array()  # without the offset, and with NaN for a gap
            squared = [np.nansum((shifted - centroid) ** 2, axis=1) for centroid in centroids]
            return np.sqrt(squared).T

        rows = self._scaled_rows(x)
        if rows.is_sparse:
            # The centroids take the scaling's shift, so that the rows' zeros stay zeros.
            unshifted = cast(Any, x).csr.multiply(rows.inverse_scale).tocsr()
            return np.asarray(euclidean_distances(unshifted, centroids - rows.origin))

        centre = centroids.mean(axis=0)
        distances = euclidean_distances(rows.take(slice(None)) - centre, centroids - centre)
        return np.asarray(distances, result_dtype(x))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the inertia of the rows `X`, so that higher is better."""
        x = self._validate_rows(X)
        weights = check_sample_weight(sample_weight, len(x))

        if not self._can_use_nearest_centroid(x):
            row_weights = 1 if weights is None else weights
            weighted_losses = self._e_step(x).losses * row_weights
            return -float(weighted_losses.sum())

        rows = self._scaled_rows(x, weights)
        codes = rows.assign(self._model)
        return -rows.inertia(self._model, codes)

    def save(self, path: PathLike) -> None:
        """Write a file for `fedkr.load`. It holds no pickle and no rows' labels."""
        check_is_fitted(self)
        self._to_saved_model().save(path)

    @classmethod
    def restore(cls, saved: SavedModel) -> Self:
        """Make the fitted estimator for a stored model. `fedkr.load` is the way to call this."""
        estimator = cls()
        details = saved.details

        known_params = estimator.get_params()
        params = details.get("params", {})
        params = params | {"sets": saved.model.sizes, "aggregator": saved.model.aggregator}
        params = {name: value for name, value in params.items() if name in known_params}
        estimator.set_params(**params)

        estimator._model = saved.model
        estimator._scaling = saved.scaling
        estimator._loaded_model = saved
        estimator._dtype = np.float32 if details.get("float32") else np.float64
        estimator._has_offsets = bool(details.get("site_effects"))

        estimator.n_features_in_ = saved.schema.width
        if saved.schema.columns is not None:
            estimator.feature_names_in_ = np.array(saved.schema.columns, dtype=object)
        for name in ("inertia_", "n_iter_"):
            if name in details:
                setattr(estimator, name, details[name])
        if "privacy" in details:
            estimator.privacy_ = details["privacy"]
        return estimator

    # Storing a fit.

    def _store_fit(self, fit: Fit, x: Array, weighted: bool = False) -> None:
        """Set the fitted attributes from a fit to the rows `x`."""
        self._weighted = weighted
        self._model = fit.model
        self._dtype = result_dtype(x)
        self.labels_ = self._labels(fit.codes)
        self.set_labels_ = fit.codes.T
        self.inertia_ = fit.inertia
        self.n_iter_ = fit.n_iter

    def _to_saved_model(self) -> SavedModel:
        """Gather what the model file holds."""
        details = {name: getattr(self, name, None) for name in ("inertia_", "n_iter_")}
        details["params"] = self._params_to_save()
        details["float32"] = self._dtype == np.float32

        if loaded := self._loaded_model:
            for name in sorted(loaded.details.keys() & _CARRIED_DETAILS):
                details[name] = loaded.details[name]
            return replace(loaded, model=self._model, network_weights=[], details=details)

        summary = dict(self._fit_summary)
        if not self._weighted:  # counts would not go with a weighted inertia
            summary["rows"] = len(self.labels_)
            summary["clusters"] = self._listed_cluster_sizes()
        details["found"] = summary

        names = getattr(self, "feature_names_in_", None)
        columns = None if names is None else tuple(names)
        schema = Schema(self.n_features_in_, columns, keeps_gaps=self._keeps_gaps)
        saved = SavedModel(self._model, self._scaling, schema, details=details)
        return replace(saved, arrays=self._arrays, other_sizes=dict(self._other_sizes))

    def _params_to_save(self) -> dict[str, Any]:
        """Return the parameters that are single plain values, except the device."""
        plain = bool | int | float | str | None
        all_params = self.get_params()
        params = {name: value for name, value in all_params.items() if isinstance(value, plain)}
        params.pop("device", None)  # the next machine may lack it
        return params

    def _listed_cluster_sizes(self) -> list[list[int]]:
        """Return the number and the size of each cell with rows, or nothing if they are many."""
        labels = self.labels_ if self._model.has_cell_numbers else np.zeros(0)
        cells_and_sizes = np.column_stack(np.unique(labels, return_counts=True))
        return cells_and_sizes.tolist() if len(cells_and_sizes) <= _MAX_LISTED_CLUSTERS else []

    # Reading rows.

    def _validate_rows(self, X: Any, fitting: bool = False) -> Array:
        """Check the user's rows, and return them unscaled, with shape (n_rows, n_features).

        With `fitting`, also forget the last fit, and note the features' number and names.
        """
        if fitting:
            self._forget_last_fit()
        else:
            check_is_fitted(self)

        accepted: dict[str, Any] = {
            "dtype": [np.float64, np.float32, np.uint8],
            "ensure_all_finite": False,
            "accept_sparse": "csr" if self._accepts_sparse else False,
        }
        x: Any
        if self._loaded_model:
            # A saved model meets other people's tables, so it matches their columns by name.
            if isinstance(X, EncodedFeatures):
                x = X.x
            else:
                x = read_model_features(self._loaded_model, X)
            if not (is_sparse(x) and self._accepts_sparse):
                x = check_array(x, **accepted)
        elif is_sparse(X):
            x = validate_data(self, X.csr, reset=fitting, **accepted)
        else:
            x = validate_data(self, X, reset=fitting, **accepted)

        if is_scipy_sparse(x):
            x = validate_sparse_matrix(x, "X")
        if not (is_sparse(x) or self._keeps_gaps):
            x = self._scaling.fill_gaps(x)

        hint = None if self._keeps_gaps else "Drop or fill such rows."
        check_values(x, "X", self._feature_names(), hint)
        return cast(Array, x)

    def _forget_last_fit(self) -> None:
        self._scaling = self._given_scaling or Scaling()
        self._loaded_model = None
        self._arrays = {}
        self._other_sizes = {}
        self._has_offsets = False
        for stale in ("privacy_", "rounds_"):  # of the federated run that this fit replaces
            self.__dict__.pop(stale, None)

    def _feature_names(self) -> Any:
        """Return the features' names for a message, or None if they have none."""
        if self._loaded_model:
            return self._loaded_model.schema.feature_names
        return getattr(self, "feature_names_in_", None)

    def _scaled_rows(self, x: Array, weights: Array | None = None) -> Rows:
        """Wrap validated rows for the search, which scales them on the fly."""
        device = getattr(self, "device", "cpu")
        return make_rows(x, weights, self._scaling.shift, self._scaling.scale, device)

    @property
    def _accepts_sparse(self) -> bool:
        return False

    @property
    def _keeps_gaps(self) -> bool:
        """Say whether missing values stay NaN, instead of being filled or refused."""
        if self._loaded_model:
            return self._loaded_model.schema.keeps_gaps
        return getattr(self, "missing", "") == "keep"

    # Assigning rows to clusters.

    def _labels(self, codes: Codes) -> Array:
        """Turn `codes` of shape (n_sets, n_rows) into what `predict` returns."""
        return self._model.labels(codes) if self._model.has_cell_numbers else codes.T

    def _can_use_nearest_centroid(self, x: Array) -> bool:
        """Say whether the nearest centroid is all that these rows need. If not, use `_e_step`."""
        return not self._has_offsets and (not self._keeps_gaps or has_no_gaps(x))

    def _e_step(self, x: Array) -> Assignment:
        """Scale the rows, take off their site's offset, and assign them to clusters."""
        scaled = self._scaling.transform(x)
        cluster_model = self._cluster_model()
        rows = without_offset(RowsWithGaps(scaled), self._site_offset(scaled))
        return cluster_model.e_step(rows)

    def _cluster_model(self) -> ClusterModel:
        """Return the model that `_e_step` assigns by, without its site effects."""
        if self._loaded_model:
            return self._loaded_model.cluster_model().without_site_effects
        return KMeansModel(self._model, Schema(self._model.features).level_columns)

    def _site_offset(self, scaled: Array) -> Array:
        """Return the offset of the site whose model this is, or else estimate it from these rows.

        It has shape (n_features,), is in scaled units, and is zero without site effects.
        """
        if not self._has_offsets:
            return np.zeros(scaled.shape[1])
        if self._loaded_model and OFFSET_KEY in self._loaded_model.arrays:
            return self._loaded_model.arrays[OFFSET_KEY]
        return fit_offset(self._cluster_model(), RowsWithGaps(scaled))

    def _prediction_details(self, X: Any, codes: Codes) -> dict[str, Array]:
        """Compute the columns that `predict --details` adds.

        They are each row's distance from the centroid of its cell in `codes`, and for a mixture
        the probability of its likeliest cluster.
        """
        codes = np.ascontiguousarray(codes, np.int32)
        x = self._validate_rows(X)
        if self._can_use_nearest_centroid(x):
            return {"distance": np.sqrt(self._scaled_rows(x).distances(self._model, codes))}

        assignment = self._e_step(x)
        details = {"distance": np.sqrt(assignment.rows.distances(self._model, codes))}
        memberships = assignment.memberships
        if memberships is not None:
            details["probability"] = memberships.max(axis=1)
        return details

    # Reading parameters.

    def _make_rng(self) -> np.random.Generator:
        """Return a generator for `random_state`, which may be a generator itself."""
        random_state = getattr(self, "random_state", None)
        if isinstance(random_state, np.random.Generator):
            return random_state
        seed = check_random_state(random_state).randint(2**31, size=2)
        return np.random.default_rng(seed)

    def _check_numbers(self, **minimums: float) -> None:
        """Check each named parameter against its minimum. An `int` asks for a whole number."""
        for name, minimum in minimums.items():
            value = getattr(self, name)
            must_be_whole = isinstance(minimum, int)
            has_right_type = isinstance(value, Integral if must_be_whole else Real)
            if not has_right_type or not float(value) >= minimum:  # so that NaN fails too
                kind = "a whole number" if must_be_whole else "a number"
                raise FedkrError(f"{name} is {value!r}, but must be {kind} of at least {minimum}.")

    def _check_choice(self, name: str, choices: tuple[str, ...]) -> None:
        """Check that the parameter called `name` is one of `choices`."""
        value = getattr(self, name)
        if value not in choices:
            raise FedkrError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")

    # scikit-learn's hooks.

    @property
    def _n_features_out(self) -> int:
        return self._model.cells

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._keeps_gaps
        tags.input_tags.sparse = self._accepts_sparse
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def result_dtype(x: Array) -> Any:
    """Return the type of results for the rows `x`: float32 if they are that, and else float64."""
    return np.float32 if x.dtype == np.float32 else np.float64


def check_sample_weight(sample_weight: Any, n_rows: int) -> Array | None:
    """Check the user's weights, and return them with shape (n_rows,), or None if there are none.

    A single number is every row's weight.
    """
    if sample_weight is None:
        return None

    weights = np.asarray(sample_weight, np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise FedkrError(
            f"sample_weight has shape {weights.shape}. Give one for each of {n_rows} rows."
        )
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise FedkrError("Sample weights must be finite, not negative, and not all zero.")
    return weights
