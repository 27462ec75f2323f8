"""Khatri-Rao DKM and IDEC as estimators."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fedkr.core.lloyd import Fit
from fedkr.core.metrics import collapse
from fedkr.core.model import Array
from fedkr.core.search.devices import find_device, place
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model
from fedkr.deep.alignment import align
from fedkr.deep.architecture import Architecture
from fedkr.deep.network import Autoencoder
from fedkr.deep.pretraining import Schedule, pretrain
from fedkr.deep.training import Trainer, check_cells
from fedkr.estimators.base import FittedClusterer
from fedkr.limits import Sizes, check_model_fits, parse_sets
from fedkr.settings import AGGREGATORS
from fedkr.storage.model_file import SavedModel


class DeepClusterer(FittedClusterer):
    """Clusters in the latent space of an autoencoder, with Khatri-Rao centroids.

    Parameters
    ----------
    sets, aggregator, random_state, device
        As for `KhatriRaoKMeans`.
    hidden, latent : the encoder's widths. The decoder mirrors them.
    factors : int or "auto"
        Hadamard factors a layer; 0 is dense. "auto" is 2 for several sets, and for one set 0,
        which gives the plain method.
    rank_multiplier : int or "auto"
        A factor's rank is this times max(10, min(√inputs, √outputs)). "auto" raises it until
        the reconstruction is as good as a dense autoencoder's.
    factor_outer : bool
        Factor the first and last layers too. On images they hold most of the weights.
    pretrain_epochs : int or None
        At most; by default 1000 for a factored autoencoder and 150 for a dense one.
    epochs : int
        At most, for the joint training.
    tol : float
        A phase ends early once its loss stops falling by this share. 0 runs every epoch.
    n_init : int
        Restarts of the Khatri-Rao k-means that starts the joint training.
    align_steps : int
        Steps that first pull each plain k-means cluster to a cell of its own. It is not in the
        paper. Try 200 where the clusters form no grid.
    progress : bool or None
        Show progress. By default, only on a terminal.

    Attributes
    ----------
    protocentroids_, cluster_centers_ : in the latent space
    decoded_centers_ : the centroids in the input space
    inertia_ : in the input space, against `decoded_centers_`
    labels_, set_labels_, latent_inertia_, n_parameters_, rank_multiplier_

    Examples
    --------
    >>> rows = numpy.random.default_rng(0).random((60, 8))
    >>> model = KhatriRaoDKM((2, 2), hidden=(16,), latent=3, pretrain_epochs=5, random_state=0)
    >>> model.fit(rows).transform(rows).shape
    (60, 3)
    """

    method: str
    _architecture: Architecture
    _weights: list[Array]

    def __init__(
        self,
        sets: int | str | Sequence[int] = (2, 3),
        aggregator: str = "sum",
        *,
        hidden: Sequence[int] = (1024, 512, 256),
        latent: int = 10,
        factors: int | str = "auto",
        rank_multiplier: int | str = "auto",
        factor_outer: bool = False,
        pretrain_epochs: int | None = None,
        epochs: int = 150,
        batch_size: int = 512,
        pretrain_learning_rate: float = 1e-3,
        learning_rate: float = 1e-4,
        reconstruction_weight: float = 1.0,
        tol: float = 0.01,
        n_init: int = 20,
        align_steps: int = 0,
        random_state: Any = None,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> None:
        self.sets = sets
        self.aggregator = aggregator
        self.hidden = hidden
        self.latent = latent
        self.factors = factors
        self.rank_multiplier = rank_multiplier
        self.factor_outer = factor_outer
        self.pretrain_epochs = pretrain_epochs
        self.epochs = epochs
        self.batch_size = batch_size
        self.pretrain_learning_rate = pretrain_learning_rate
        self.learning_rate = learning_rate
        self.reconstruction_weight = reconstruction_weight
        self.tol = tol
        self.n_init = n_init
        self.align_steps = align_steps
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def fit(self, X: Any, y: Any = None, pretrained: "DeepClusterer | None" = None) -> Self:
        """`pretrained` is an estimator fitted to the same rows, whose pretraining is reused."""
        sizes, device, x = self._checked_sets(), find_device(self.device), self._validated(X, True)
        check_model_fits(sizes, *x.shape)
        rows, (early, late) = self._rows(x), self._generator().spawn(2)
        schedule = Schedule(self.batch_size, self.tol, early, self.progress)
        if pretrained is None:
            plan = self.rank_multiplier == "auto", self.pretrain_epochs, self.pretrain_learning_rate
            network = pretrain(rows, self._shape(sizes, rows.features), *plan, schedule, device)
        else:
            network = Autoencoder(*pretrained._pretrained, device)
        self._pretrained: tuple[Architecture, list[Array]] = network.architecture, network.weights()
        inputs = network.inputs(rows)
        start = fit_model(
            place(network.embed(inputs)), sizes, self.aggregator, late, n_init=self.n_init
        )
        model, schedule = start.model.balanced(), replace(schedule, rng=late)
        if self.align_steps and len(sizes) > 1:
            effort = self.align_steps, self.pretrain_learning_rate, self.n_init
            model = align(network, inputs, model, *effort, schedule)
        trainer = Trainer(
            network,
            self.learning_rate,
            model,
            self.method,
            reconstruction_weight=self.reconstruction_weight,
        )
        # IDEC's target moves with the model, so its loss says nothing of convergence.
        tol = self.tol if self.method == "dkm" else 0
        replace(schedule, tol=tol).run("clustering", trainer, inputs, self.epochs)
        self._architecture, self._weights = network.architecture, network.weights()
        latent, model = place(network.embed(inputs)), trainer.model()
        codes = latent.assign(model)
        self._adopt(
            Fit(model, codes, network.error(inputs, model.compose(codes)), start.iterations), x
        )
        self.latent_inertia_ = latent.inertia(model, codes)
        if problem := collapse(np.unique(self.labels_, return_counts=True)[1], sizes):
            message = f"The clusters have collapsed: {problem}. Raise pretrain_epochs."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def transform(self, X: Any) -> Array:
        """The rows in the latent space."""
        x = self._validated(X)
        return self._embed(x).astype(np.float32 if x.dtype == np.float32 else np.float64)

    def inverse_transform(self, X: Any) -> Array:
        """Latent points, decoded into the data's own units."""
        return self._scaling.undo(self._network().decoded(np.atleast_2d(X)))

    def predict_sets(self, X: Any) -> Array:
        return place(self._embed(self._validated(X))).assign(self._model).T

    def score(self, X: Any, y: Any = None) -> float:  # type: ignore[override]
        """Minus the inertia in the input space."""
        codes, network = self.predict_sets(X).T, self._network()
        return -network.error(
            network.inputs(self._rows(self._validated(X))), self._model.compose(codes)
        )

    @property
    def decoded_centers_(self) -> Array:
        return self._network().decoded(self._model.centroids())

    @property
    def n_parameters_(self) -> int:
        """The autoencoder's and the protocentroids'."""
        check_is_fitted(self)
        return self._architecture.parameters + int(self._model.vectors.size)

    @property
    def rank_multiplier_(self) -> int:
        check_is_fitted(self)
        return self._architecture.multiplier

    @classmethod
    def restore(cls, saved: SavedModel) -> Self:
        self = super().restore(saved)
        self._architecture, self._weights = (
            Architecture(**saved.details["network"]),
            saved.network,
        )
        return self.set_params(
            hidden=tuple(self._architecture.hidden), latent=self._architecture.latent
        )

    def _saved(self) -> SavedModel:
        saved = super()._saved()
        details = saved.details | self._architecture.details(self.method)
        return replace(saved, network=self._weights, details=details)

    def _checked_sets(self) -> Sizes:
        check_cells(sizes := parse_sets(self.sets))
        self._check_choice("aggregator", AGGREGATORS)
        lowest = {
            "latent": 1,
            "epochs": 0,
            "batch_size": 1,
            "n_init": 1,
            "align_steps": 0,
            "tol": 0.0,
        }
        lowest |= {
            "learning_rate": 0.0,
            "pretrain_learning_rate": 0.0,
            "reconstruction_weight": 0.0,
        }
        optional = {"factors": 0, "rank_multiplier": 1, "pretrain_epochs": 0}
        defaults = type(self)()
        self._check_numbers(
            **lowest,
            **{n: low for n, low in optional.items() if getattr(self, n) != getattr(defaults, n)},
        )
        return sizes

    def _shape(self, sizes: Sizes, features: int) -> Architecture:
        factors = 2 * (len(sizes) > 1) if self.factors == "auto" else int(self.factors)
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
        return network.embed(network.inputs(self._rows(x)))

    def _rows(self, x: Array, weights: Array | None = None) -> Rows:
        return place(x, weights, self._scaling.shift, self._scaling.scale)

    @property
    def _n_features_out(self) -> int:
        return self._model.features


class KhatriRaoDKM(DeepClusterer):
    __doc__ = f"Deep k-Means (Fard, Thonet and Gaussier 2020). {DeepClusterer.__doc__}"
    method = "dkm"


class KhatriRaoIDEC(DeepClusterer):
    __doc__ = f"Improved Deep Embedded Clustering (Guo et al. 2017). {DeepClusterer.__doc__}"
    method = "idec"
