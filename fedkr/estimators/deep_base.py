"""What the deep estimators share."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fedkr.core.lloyd import Fit
from fedkr.core.metrics import describe_collapse, describe_empty_cells
from fedkr.core.model import Array
from fedkr.core.search.devices import find_device, make_rows
from fedkr.core.search.rows import Rows
from fedkr.deep.architecture import Architecture, default_factors
from fedkr.deep.network import Autoencoder
from fedkr.deep.pooled_fit import LearningRates, PooledDeepFit
from fedkr.deep.training import check_deep_cell_limit
from fedkr.estimators.base import BaseClusterer
from fedkr.limits import Sizes, check_model_size, parse_sets
from fedkr.settings import AGGREGATORS
from fedkr.storage.model_file import SavedModel


class DeepClusterer(BaseClusterer):
    """The base of the estimators that cluster in a latent space."""

    method: str
    sets: int | str | Sequence[int]
    aggregator: str
    hidden: Sequence[int]
    latent: int
    factors: int | str
    rank_multiplier: int | str
    factor_outer: bool
    pretrain_learning_rate: float
    learning_rate: float
    protocentroid_rate: float
    device: str
    _architecture: Architecture
    _weights: list[Array]

    def transform(self, X: Any) -> Array:
        """The rows in the latent space."""
        x = self._validate_rows(X)
        return self._embed(x).astype(np.float32 if x.dtype == np.float32 else np.float64)

    def inverse_transform(self, X: Any) -> Array:
        """Latent points, decoded into the data's own units."""
        return self._scaling.inverse_transform(self._network().decode_to_rows(np.atleast_2d(X)))

    def predict_sets(self, X: Any) -> Array:
        return make_rows(self._embed(self._validate_rows(X))).assign(self._model).T

    def score(self, X: Any, y: Any = None) -> float:  # type: ignore[override]
        """Minus the inertia in the input space."""
        codes, network = self.predict_sets(X).T, self._network()
        return -network.reconstruction_error(
            network.prepare_inputs(self._scaled_rows(self._validate_rows(X))),
            self._model.compose(codes),
        )

    @property
    def decoded_centers_(self) -> Array:
        """Every centroid, in the input space."""
        return self._network().decode_to_rows(self._model.centroids())

    @property
    def n_parameters_(self) -> int:
        """The autoencoder's and the protocentroids'."""
        check_is_fitted(self)
        return self._architecture.n_parameters + int(self._model.vectors.size)

    @property
    def rank_multiplier_(self) -> int:
        """The one that the fit ended with."""
        check_is_fitted(self)
        return self._architecture.multiplier

    @classmethod
    def restore(cls, saved: SavedModel) -> Self:
        self = super().restore(saved)
        self._architecture, self._weights = (
            Architecture(**saved.details["network"]),
            saved.network_weights,
        )
        return self.set_params(
            hidden=tuple(self._architecture.hidden), latent=self._architecture.latent
        )

    def _to_saved_model(self) -> SavedModel:
        saved = super()._to_saved_model()
        details = saved.details | self._architecture.model_file_details(self.method)
        return replace(saved, network_weights=self._weights, details=details)

    def _check_params_and_rows(self, X: Any) -> tuple[Sizes, Array]:
        """The parameters that all share, and the rows."""
        check_deep_cell_limit(sizes := parse_sets(self.sets))
        self._check_choice("aggregator", AGGREGATORS)
        self._check_numbers(latent=1, batch_size=1, n_init=1, restarts=1, align_steps=0)
        self._check_numbers(pretrain_learning_rate=0.0, learning_rate=0.0, protocentroid_rate=0.0)
        self._check_numbers_unless("auto", factors=0)
        find_device(self.device)
        x = self._validate_rows(X, True)
        check_model_size(sizes, *x.shape)
        return sizes, x

    def _check_numbers_unless(self, other: str | None, **lowest: int) -> None:
        self._check_numbers(**{n: low for n, low in lowest.items() if getattr(self, n) != other})

    @property
    def _learning_rates(self) -> LearningRates:
        return LearningRates(
            self.pretrain_learning_rate, self.learning_rate, self.protocentroid_rate
        )

    def _store_deep_fit(self, fitting: PooledDeepFit, x: Array, mend: str) -> None:
        """`mend` is what to do about a collapse."""
        network, inputs, model = fitting.network, fitting.inputs, fitting.model
        assert model is not None
        self._architecture, self._weights = network.architecture, network.weights()
        latent = make_rows(network.embed(inputs))
        codes = latent.assign(model)
        inertia = network.reconstruction_error(inputs, model.compose(codes))
        self._store_fit(Fit(model, codes, inertia, fitting.iterations), x)
        self.latent_inertia_ = latent.inertia(model, codes)
        counts = np.unique(self.labels_, return_counts=True)[1]
        if problem := describe_collapse(counts, model.sizes):
            message = f"The clusters have collapsed: {problem}. Take out any wild values. {mend}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        elif remark := describe_empty_cells(len(counts), model.sizes):
            warnings.warn(remark, ConvergenceWarning, stacklevel=3)

    def _make_architecture(self, sizes: Sizes, features: int) -> Architecture:
        factors = default_factors(len(sizes)) if self.factors == "auto" else int(self.factors)
        multiplier = 1 if self.rank_multiplier == "auto" else int(self.rank_multiplier)
        return Architecture(
            features,
            tuple(self.hidden),
            int(self.latent),
            factors,
            multiplier,
            bool(self.factor_outer),
        )

    def _network(self) -> Autoencoder:
        check_is_fitted(self)
        return Autoencoder(self._architecture, self._weights, find_device(self.device))

    def _embed(self, x: Array) -> Array:
        network = self._network()
        return network.embed(network.prepare_inputs(self._scaled_rows(x)))

    def _scaled_rows(self, x: Array, weights: Array | None = None) -> Rows:
        return make_rows(x, weights, self._scaling.shift, self._scaling.scale)

    @property
    def _n_features_out(self) -> int:
        return self._model.features
