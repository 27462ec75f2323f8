"""Give the deep estimators their latent space, their network's file and their shared checks."""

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
from fedkr.estimators.base import BaseClusterer, result_dtype
from fedkr.limits import Sizes, check_model_size, parse_sets
from fedkr.settings import AGGREGATORS
from fedkr.storage.model_file import SavedModel


class DeepClusterer(BaseClusterer):
    """A deep clusterer encodes the rows with an autoencoder, and clusters them in its latent space.

    It keeps the network's weights as arrays, and builds the network on the device for each use.
    """

    method: str  # its name in a model file

    # The parameters that every subclass has.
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
        """Encode the rows into the latent space, with shape (n_rows, latent)."""
        x = self._validate_rows(X)
        return self._embed(x).astype(result_dtype(x))

    def inverse_transform(self, X: Any) -> Array:
        """Decode latent points, of shape (n_points, latent), into the data's own units."""
        scaled = self._network().decode_to_rows(np.atleast_2d(X))
        return self._scaling.inverse_transform(scaled)

    def predict_sets(self, X: Any) -> Array:
        """Predict each row's index in each set, by the nearest centroid in the latent space."""
        x = self._validate_rows(X)
        latent_rows = make_rows(self._embed(x))
        return latent_rows.assign(self._model).T

    def score(self, X: Any, y: Any = None) -> float:  # type: ignore[override]
        """Return minus the inertia in the input space, against the decoded centroids."""
        codes = self.predict_sets(X).T
        network = self._network()
        rows = self._scaled_rows(self._validate_rows(X))
        inputs = network.prepare_inputs(rows)
        return -network.reconstruction_error(inputs, self._model.compose(codes))

    @property
    def decoded_centers_(self) -> Array:
        """Decode every centroid into the input space, with shape (n_cells, n_features)."""
        return self._network().decode_to_rows(self._model.centroids())

    @property
    def n_parameters_(self) -> int:
        """Count the parameters of the autoencoder and of the protocentroids together."""
        check_is_fitted(self)
        return self._architecture.n_parameters + int(self._model.vectors.size)

    @property
    def rank_multiplier_(self) -> int:
        """Return the rank multiplier that the fit ended with."""
        check_is_fitted(self)
        return self._architecture.multiplier

    @classmethod
    def restore(cls, saved: SavedModel) -> Self:
        """Make the fitted estimator for a stored model and its network."""
        estimator = super().restore(saved)
        architecture = Architecture(**saved.details["network"])
        estimator._architecture = architecture
        estimator._weights = saved.network_weights
        return estimator.set_params(hidden=tuple(architecture.hidden), latent=architecture.latent)

    def _to_saved_model(self) -> SavedModel:
        saved = super()._to_saved_model()
        details = saved.details | self._architecture.model_file_details(self.method)
        return replace(saved, network_weights=self._weights, details=details)

    def _check_params_and_rows(self, X: Any) -> tuple[Sizes, Array]:
        """Check the shared parameters and the rows to fit. Return the sets' sizes and the rows."""
        sizes = parse_sets(self.sets)
        check_deep_cell_limit(sizes)
        self._check_choice("aggregator", AGGREGATORS)
        self._check_numbers(latent=1, batch_size=1, n_init=1, restarts=1, align_steps=0)
        self._check_numbers(pretrain_learning_rate=0.0, learning_rate=0.0, protocentroid_rate=0.0)
        self._check_numbers_unless("auto", factors=0)
        find_device(self.device)  # which refuses one that is missing

        x = self._validate_rows(X, fitting=True)
        check_model_size(sizes, *x.shape)
        return sizes, x

    def _check_numbers_unless(self, exempt_value: str | None, **minimums: int) -> None:
        """Check each named parameter against its minimum, unless it is `exempt_value`."""
        for name, minimum in minimums.items():
            if getattr(self, name) != exempt_value:
                self._check_numbers(**{name: minimum})

    @property
    def _learning_rates(self) -> LearningRates:
        return LearningRates(
            pretraining=self.pretrain_learning_rate,
            joint=self.learning_rate,
            protocentroid_multiplier=self.protocentroid_rate,
        )

    def _make_architecture(self, sizes: Sizes, n_features: int) -> Architecture:
        factors = default_factors(len(sizes)) if self.factors == "auto" else int(self.factors)
        multiplier = 1 if self.rank_multiplier == "auto" else int(self.rank_multiplier)
        return Architecture(
            features=n_features,
            hidden=tuple(self.hidden),
            latent=int(self.latent),
            factors=factors,
            multiplier=multiplier,
            factor_outer=bool(self.factor_outer),
        )

    def _store_deep_fit(self, deep_fit: PooledDeepFit, x: Array, collapse_hint: str) -> None:
        """Set the fitted attributes, and warn if the clusters have collapsed or cells are empty.

        `collapse_hint` tells the user what to do about a collapse.
        """
        network = deep_fit.network
        model = deep_fit.model
        assert model is not None
        self._architecture = network.architecture
        self._weights = network.weights()

        latent_rows = deep_fit.latent_rows()
        codes = latent_rows.assign(model)
        inertia = network.reconstruction_error(deep_fit.inputs, model.compose(codes))
        self._store_fit(Fit(model, codes, inertia, deep_fit.iterations), x)
        self.latent_inertia_ = latent_rows.inertia(model, codes)

        _, counts = np.unique(self.labels_, return_counts=True)
        if problem := describe_collapse(counts, model.sizes):
            warnings.warn(
                f"The clusters have collapsed: {problem}. "
                f"Take out any extreme values. {collapse_hint}",
                ConvergenceWarning,
                stacklevel=3,
            )
        elif message := describe_empty_cells(len(counts), model.sizes):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _network(self) -> Autoencoder:
        """Build the fitted network on the device."""
        check_is_fitted(self)
        return Autoencoder(self._architecture, self._weights, find_device(self.device))

    def _embed(self, x: Array) -> Array:
        """Encode validated rows into the latent space."""
        network = self._network()
        inputs = network.prepare_inputs(self._scaled_rows(x))
        return network.embed(inputs)

    def _scaled_rows(self, x: Array, weights: Array | None = None) -> Rows:
        """Wrap validated rows on the CPU, since here `device` is for the network."""
        return make_rows(x, weights, self._scaling.shift, self._scaling.scale)

    @property
    def _n_features_out(self) -> int:
        return self._model.features
