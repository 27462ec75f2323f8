"""Fit Khatri-Rao DKM and IDEC on one machine, as scikit-learn estimators."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.devices import find_device
from fedkr.deep.architecture import Architecture
from fedkr.deep.network import Autoencoder
from fedkr.deep.pooled_fit import PooledDeepFit
from fedkr.deep.pretraining import TrainingSchedule, pretrain
from fedkr.estimators.deep_base import DeepClusterer
from fedkr.limits import Sizes
from fedkr.settings.deep import ALIGN_STEPS, AUTOENCODER_DEFAULTS, PROTOCENTROID_RATE


class AutoencodingClusterer(DeepClusterer):
    """Cluster rows in the latent space of an autoencoder, with Khatri-Rao centroids.

    `sets`, `aggregator`, `random_state` and `device` are as for `KhatriRaoKMeans`.

    Parameters
    ----------
    hidden : sequence of int
        The widths of the encoder's inner layers. The decoder mirrors them.
    latent : int
        The width of the space that is clustered.
    factors : int or "auto"
        The Hadamard factors of each layer; 0 is dense. "auto" is 2 for several sets, and for one
        set 0, which gives the plain method.
    rank_multiplier : int or "auto"
        A factor's rank is this times max(10, min(√inputs, √outputs)). "auto" raises it until
        the reconstruction is as good as a dense autoencoder's, which takes far longer.
    factor_outer : bool
        Factor the first and last layers too. On images they hold most of the weights.
    pretrain_epochs : int or None
        The most epochs of pretraining. By default 50, or what makes 500 steps; 1000 where the
        rank is searched for.
    epochs : int
        The most epochs of the joint training.
    batch_size : int
        The rows of a step.
    pretrain_learning_rate : float
        Adam's learning rate before the joint training.
    learning_rate : float
        Adam's learning rate in the joint training.
    reconstruction_weight : float
        The weight of the autoencoder's loss, beside the clustering loss.
    protocentroid_rate : float
        The protocentroids learn at this times the weights' rate.
    tol : float
        A phase ends early once its loss stops falling by this share. 0 runs every epoch.
    n_init : int
        Restarts of the k-means that start the joint training.
    restarts : int
        Restarts of all that follows the pretraining. The lowest `latent_distance_` wins.
    align_steps : int
        Steps that first pull each plain k-means cluster to a cell of its own. They are not in
        the paper, and 0 leaves them out.
    progress : bool or None
        Show progress. By default, only on a terminal.

    Attributes
    ----------
    protocentroids_, cluster_centers_
        The protocentroids and the centroids, in the latent space.
    decoded_centers_
        The centroids in the input space.
    inertia_
        The inertia in the input space, against `decoded_centers_`.
    latent_distance_
        The sum of the rows' unsquared distances to their centroids.
    labels_, set_labels_, latent_inertia_, n_parameters_, rank_multiplier_

    Examples
    --------
    >>> rows = numpy.random.default_rng(0).random((60, 8))
    >>> model = KhatriRaoDKM((2, 2), hidden=(16,), latent=3, pretrain_epochs=5, random_state=0)
    >>> model.fit(rows).transform(rows).shape
    (60, 3)
    """

    def __init__(
        self,
        sets: int | str | Sequence[int] = (2, 3),
        aggregator: str = "sum",
        *,
        hidden: Sequence[int] = AUTOENCODER_DEFAULTS.hidden,
        latent: int = AUTOENCODER_DEFAULTS.latent,
        factors: int | str = "auto",
        rank_multiplier: int | str = 1,
        factor_outer: bool = False,
        pretrain_epochs: int | None = None,
        epochs: int = 30,
        batch_size: int = AUTOENCODER_DEFAULTS.batch_size,
        pretrain_learning_rate: float = AUTOENCODER_DEFAULTS.pretrain_learning_rate,
        learning_rate: float = AUTOENCODER_DEFAULTS.learning_rate,
        protocentroid_rate: float = PROTOCENTROID_RATE,
        reconstruction_weight: float = 1.0,
        tol: float = 0.01,
        n_init: int = 20,
        restarts: int = 1,
        align_steps: int = ALIGN_STEPS,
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
        self.protocentroid_rate = protocentroid_rate
        self.reconstruction_weight = reconstruction_weight
        self.tol = tol
        self.n_init = n_init
        self.restarts = restarts
        self.align_steps = align_steps
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def fit(self, X: Any, y: Any = None, pretrained: "AutoencodingClusterer | None" = None) -> Self:
        """Cluster the rows `X`. An estimator `pretrained` on them lends its pretraining."""
        self._check_numbers(epochs=0, tol=0.0, reconstruction_weight=0.0)
        self._check_numbers_unless("auto", rank_multiplier=1)
        self._check_numbers_unless(None, pretrain_epochs=0)
        sizes, x = self._check_params_and_rows(X)

        rows = self._scaled_rows(x)
        device = find_device(self.device)
        pretraining_rng, clustering_rng = self._make_rng().spawn(2)
        schedule = TrainingSchedule(self.batch_size, self.tol, pretraining_rng, self.progress)

        if pretrained is None:
            network = pretrain(
                rows,
                self._make_architecture(sizes, rows.features),
                search_rank=self.rank_multiplier == "auto",
                epochs=self.pretrain_epochs,
                learning_rate=self.pretrain_learning_rate,
                schedule=schedule,
                device=device,
            )
        else:
            network = Autoencoder(*pretrained._pretrained, device)
        self._pretrained: tuple[Architecture, list[Array]] = network.architecture, network.weights()

        inputs = network.prepare_inputs(rows)
        schedule = replace(schedule, rng=clustering_rng)

        def restart() -> tuple[float, PooledDeepFit]:
            network_copy = Autoencoder(*self._pretrained, device)
            deep_fit = PooledDeepFit(network_copy, inputs, schedule, self._learning_rates)
            return self._restart(deep_fit, sizes)

        # A generator, so that each restart's network is let go once a better one is known.
        results = (restart() for _ in range(self.restarts))
        self.latent_distance_, best = min(results, key=lambda result: result[0])
        self._store_deep_fit(best, x, "Raise pretrain_epochs.")
        return self

    def _restart(self, deep_fit: PooledDeepFit, sizes: Sizes) -> tuple[float, PooledDeepFit]:
        """Run all that follows the pretraining. Return the latent distance, and the fit."""
        start = deep_fit.fit_start(sizes, self.aggregator, self.n_init)
        if self.align_steps:
            [plain] = deep_fit.fit_plain_clusters(start.cells, self.n_init)
            deep_fit.align(plain.centres, self.align_steps)

        trainer = deep_fit.make_trainer(
            self.learning_rate, self.method, reconstruction_weight=self.reconstruction_weight
        )
        # IDEC's target moves with the model, so its loss says nothing of convergence.
        tol = self.tol if self.method == "dkm" else 0
        schedule = replace(deep_fit.schedule, tol=tol)
        schedule.train_epochs("clustering", trainer, deep_fit.inputs, self.epochs)
        model = trainer.current_model()
        deep_fit.model = model

        latent_rows = deep_fit.latent_rows()
        squared_distances = latent_rows.distances(model, latent_rows.assign(model))
        return float(np.sqrt(squared_distances).sum()), deep_fit


# The two classes differ only in their loss, so the manual shows the base's docstring for both.


class KhatriRaoDKM(AutoencodingClusterer):
    """Cluster rows with the loss of DKM."""

    __doc__ = f"Deep k-Means (Fard, Thonet and Gaussier 2020). {AutoencodingClusterer.__doc__}"
    method = "dkm"


class KhatriRaoIDEC(AutoencodingClusterer):
    """Cluster rows with the loss of IDEC."""

    __doc__ = (
        f"Improved Deep Embedded Clustering (Guo et al. 2017). {AutoencodingClusterer.__doc__}"
    )
    method = "idec"
