"""What every fitted estimator can do, and the checks on what it is given."""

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

_MOST_SIZES = 2**16  # of clusters, that a model file keeps for its report


class BaseClusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """The base of fedkr's estimators."""

    _model: Model
    _scaling = Scaling()
    _given_scaling: Scaling | None = None  # `fedkr fit` sets it, so that no scaled copy is made
    _loaded_model: SavedModel | None = None  # where it was loaded from one
    _arrays: dict[str, Array] = {}  # for the model file
    _other_sizes: dict[str, Array] = {}  # likewise, as `SavedModel.others`
    _has_offsets = False  # each site's rows have one
    _detail_names: tuple[str, ...] = ("distance",)  # of what `_details` gives
    _dtype: Any = np.float64
    n_features_in_: int
    rounds_: Any  # from `fit_federated`, the table of rounds

    @property
    def protocentroids_(self) -> list[Array]:
        """One array of protocentroids for each set."""
        check_is_fitted(self)
        return [vectors.astype(self._dtype) for vectors in self._model.sets]

    @property
    def cluster_centers_(self) -> Array:
        """Every centroid, in the order of the labels. Made on request."""
        check_is_fitted(self)
        return self._model.centroids().astype(self._dtype)

    @property
    def sets_(self) -> tuple[int, ...]:
        """The size of each set."""
        check_is_fitted(self)
        return self._model.sizes

    @property
    def aggregator_(self) -> str:
        """How protocentroids make a centroid: "sum" or "product"."""
        check_is_fitted(self)
        return self._model.aggregator

    def predict(self, X: Any) -> Array:
        """Each row's cell, numbered as `np.ravel_multi_index` does.

        Beyond 2^62 cells there are no numbers, and this is `predict_sets`.
        """
        return self._labels(self.predict_sets(X).T)

    def _labels(self, codes: Codes) -> Array:
        return self._model.labels(codes) if self._model.has_cell_numbers else codes.T

    def predict_sets(self, X: Any) -> Array:
        """Each row's index in each set, as rows × sets."""
        if not self._can_use_nearest_centroid(x := self._validate_rows(X)):
            return self._e_step(x).codes.T
        return self._scaled_rows(x).assign(self._model).T

    def transform(self, X: Any) -> Array:
        """Each row's distance to each centroid."""
        from sklearn.metrics import euclidean_distances

        x = self._validate_rows(X)
        self._model.check_listable(len(x) // 8)
        centroids = self._model.centroids()
        if not self._can_use_nearest_centroid(x):
            moved = self._e_step(x).rows.to_array()
            return np.sqrt([np.nansum((moved - centroid) ** 2, axis=1) for centroid in centroids]).T
        if (rows := self._scaled_rows(x)).is_sparse:
            stored = cast(Any, x).csr.multiply(rows.inverse_scale).tocsr()
            return np.asarray(euclidean_distances(stored, centroids - rows.origin))
        centre = centroids.mean(axis=0)
        table = euclidean_distances(rows.take(slice(None)) - centre, centroids - centre)
        return np.asarray(table, np.float32 if x.dtype == np.float32 else np.float64)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia, so that higher is better."""
        x = self._validate_rows(X)
        weights = check_sample_weight(sample_weight, len(x))
        if not self._can_use_nearest_centroid(x):
            return -float((self._e_step(x).losses * (1 if weights is None else weights)).sum())
        rows = self._scaled_rows(x, weights)
        return -rows.inertia(self._model, rows.assign(self._model))

    def save(self, path: PathLike) -> None:
        """Write a file for `fedkr.load`. It holds no pickle and no rows' labels."""
        check_is_fitted(self)
        self._to_saved_model().save(path)

    @classmethod
    def restore(cls, saved: SavedModel) -> Self:
        """The estimator for a stored model; `fedkr.load` is the way to call this."""
        self = cls()
        known = self.get_params()
        params = saved.details.get("params", {})
        params = params | {"sets": saved.model.sizes, "aggregator": saved.model.aggregator}
        self.set_params(**{name: value for name, value in params.items() if name in known})
        self._model, self._scaling, self._loaded_model = saved.model, saved.scaling, saved
        self._dtype = np.float32 if saved.details.get("float32") else np.float64
        self._has_offsets = bool(saved.details.get("site_effects"))
        self.n_features_in_ = saved.schema.width
        if saved.schema.columns is not None:
            self.feature_names_in_ = np.array(saved.schema.columns, dtype=object)
        for name in {"inertia_", "n_iter_"} & saved.details.keys():
            setattr(self, name, saved.details[name])
        if "privacy" in saved.details:
            self.privacy_ = saved.details["privacy"]
        return self

    def _to_saved_model(self) -> SavedModel:
        plain = bool | int | float | str | None
        params = {k: v for k, v in self.get_params().items() if isinstance(v, plain)}
        params.pop("device", None)  # the next machine may lack it
        details = {name: getattr(self, name, None) for name in ("inertia_", "n_iter_")}
        details |= {"params": params, "float32": self._dtype == np.float32}
        if self._loaded_model:
            kept = self._loaded_model.details.keys() & {
                "privacy",
                "found",
                "assignment",
                "site_effects",
                "mixture",
                "raised",
                "study",
            }
            details |= {name: self._loaded_model.details[name] for name in sorted(kept)}
            return replace(
                self._loaded_model, model=self._model, network_weights=[], details=details
            )
        details["found"] = found = dict(getattr(self, "_found", {}))
        if not getattr(self, "_weighted", False):  # counts would not go with a weighted inertia
            numbers = self.labels_ if self._model.has_cell_numbers else np.zeros(0)
            sizes = np.column_stack(np.unique(numbers, return_counts=True))
            listed = sizes.tolist() if len(sizes) <= _MOST_SIZES else []
            found |= {"rows": len(self.labels_), "clusters": listed}
        names = getattr(self, "feature_names_in_", None)
        schema = Schema(
            self.n_features_in_,
            None if names is None else tuple(names),
            keeps_gaps=self._keeps_gaps,
        )
        saved = SavedModel(self._model, self._scaling, schema, details=details)
        return replace(saved, arrays=self._arrays, other_sizes=dict(self._other_sizes))

    def _store_fit(self, fit: Fit, x: Array, weighted: bool = False) -> None:
        self._weighted = weighted
        self._model, self._dtype = fit.model, np.float32 if x.dtype == np.float32 else np.float64
        self.labels_ = self._labels(fit.codes)
        self.set_labels_ = fit.codes.T
        self.inertia_, self.n_iter_ = fit.inertia, fit.iterations

    def _validate_rows(self, X: Any, fitting: bool = False) -> Array:
        if fitting:
            self._scaling, self._loaded_model = self._given_scaling or Scaling(), None
            self._arrays, self._other_sizes, self._has_offsets = {}, {}, False
            for stale in ("privacy_", "rounds_"):  # of the federated run that this fit replaces
                self.__dict__.pop(stale, None)
        else:
            check_is_fitted(self)
        accepted: dict[str, Any] = {
            "dtype": [np.float64, np.float32, np.uint8],
            "ensure_all_finite": False,
        }
        accepted |= {"accept_sparse": "csr" if self._accepts_sparse else False}
        if self._loaded_model:  # a saved model meets other people's tables, so it matches by name
            x: Any = (
                X.x
                if isinstance(X, EncodedFeatures)
                else read_model_features(self._loaded_model, X)
            )
            x = x if is_sparse(x) and self._accepts_sparse else check_array(x, **accepted)
        elif is_sparse(X):
            x = validate_data(self, X.csr, reset=fitting, **accepted)
        else:
            x = validate_data(self, X, reset=fitting, **accepted)
        x = validate_sparse_matrix(x, "X") if is_scipy_sparse(x) else x
        x = x if is_sparse(x) or self._keeps_gaps else self._scaling.fill_gaps(x)
        names = (
            self._loaded_model.schema.feature_names
            if self._loaded_model
            else getattr(self, "feature_names_in_", None)
        )
        check_values(x, "X", names, None if self._keeps_gaps else "Drop or fill such rows.")
        return x

    @property
    def _accepts_sparse(self) -> bool:
        return False

    @property
    def _keeps_gaps(self) -> bool:
        return (
            self._loaded_model.schema.keeps_gaps
            if self._loaded_model
            else getattr(self, "missing", "") == "keep"
        )

    def _can_use_nearest_centroid(self, x: Array) -> bool:
        """Whether the nearest centroid is all that these rows need."""
        return not self._has_offsets and (not self._keeps_gaps or has_no_gaps(x))

    def _cluster_model(self) -> ClusterModel:
        """The model without its site effects."""
        if self._loaded_model:
            return self._loaded_model.cluster_model().without_site_effects
        return KMeansModel(self._model, Schema(self._model.features).level_columns)

    def _site_offset(self, scaled: Array) -> Array:
        """That of the site whose model this is, or else an estimate from these rows."""
        if not self._has_offsets:
            return np.zeros(scaled.shape[1])
        if self._loaded_model and OFFSET_KEY in self._loaded_model.arrays:
            return self._loaded_model.arrays[OFFSET_KEY]
        return fit_offset(self._cluster_model(), RowsWithGaps(scaled))

    def _e_step(self, x: Array) -> Assignment:
        """The scaled rows less their site's offset, and their clusters."""
        scaled = self._scaling.transform(x)
        return self._cluster_model().e_step(
            without_offset(RowsWithGaps(scaled), self._site_offset(scaled))
        )

    def _prediction_details(self, X: Any, codes: Codes) -> dict[str, Array]:
        """For `predict --details`: each row's distance from the centre of its cell in `codes`."""
        codes = np.ascontiguousarray(codes, np.int32)
        if self._can_use_nearest_centroid(x := self._validate_rows(X)):
            return {"distance": np.sqrt(self._scaled_rows(x).distances(self._model, codes))}
        assignment = self._e_step(x)
        found = {"distance": np.sqrt(assignment.rows.distances(self._model, codes))}
        soft = assignment.memberships
        return found if soft is None else found | {"probability": soft.max(axis=1)}

    def _scaled_rows(self, x: Array, weights: Array | None = None) -> Rows:
        device = getattr(self, "device", "cpu")
        return make_rows(x, weights, self._scaling.shift, self._scaling.scale, device)

    def _make_rng(self) -> np.random.Generator:
        state = getattr(self, "random_state", None)
        if isinstance(state, np.random.Generator):
            return state
        return np.random.default_rng(check_random_state(state).randint(2**31, size=2))

    def _check_numbers(self, **lowest: float) -> None:
        """A whole-number bound asks for a whole number."""
        for name, low in lowest.items():
            value, whole = getattr(self, name), isinstance(low, int)
            if not isinstance(value, Integral if whole else Real) or not float(value) >= low:
                kind = "a whole number" if whole else "a number"
                raise FedkrError(f"{name} is {value!r}, but must be {kind} of at least {low}.")

    def _check_choice(self, name: str, choices: tuple[str, ...]) -> None:
        if (value := getattr(self, name)) not in choices:
            raise FedkrError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")

    @property
    def _n_features_out(self) -> int:
        return self._model.cells

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.sparse = self._keeps_gaps, self._accepts_sparse
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def check_sample_weight(sample_weight: Any, count: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight, np.float64)
    weights = np.full(count, weights) if weights.ndim == 0 else weights
    if weights.shape != (count,):
        raise FedkrError(
            f"sample_weight has shape {weights.shape}. Give one for each of {count} rows."
        )
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise FedkrError("Sample weights must be finite, not negative, and not all zero.")
    return weights
