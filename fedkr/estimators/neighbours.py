"""Fit the neighbours method on one machine, as a scikit-learn estimator."""

import math
from collections.abc import Sequence
from typing import Any, Self

from fedkr.core.model import Array
from fedkr.core.search.devices import find_device
from fedkr.deep.neighbours import (
    best_clustering_index,
    find_neighbours,
    neighbour_count,
    share_of_links_cut,
)
from fedkr.deep.network import Autoencoder
from fedkr.deep.pooled_fit import PlainClusters, PooledDeepFit
from fedkr.deep.pretraining import TrainingSchedule
from fedkr.deep.training import batches_per_epoch
from fedkr.errors import FedkrError
from fedkr.estimators.deep_base import DeepClusterer
from fedkr.settings.deep import ALIGN_STEPS, MAX_NEIGHBOURS, NEIGHBOURS_DEFAULTS, PROTOCENTROID_RATE

# By default the pretraining is long enough for both of these. Longer learns more, and is slower.
_MIN_PRETRAIN_STEPS = 1000
_MIN_PRETRAIN_EPOCHS = 15


class KhatriRaoNeighbours(DeepClusterer):
    """Cluster rows in a latent space where each row lies near its nearest neighbours.

    It has the parameters and attributes of `KhatriRaoDKM`, and those below. The decoder only
    serves to show the clusters.

    Parameters
    ----------
    n_neighbours : int or None
        Each row's neighbours. By default from 2 to 10, by the number of rows for each cell.
    pretrain_steps : int or None
        The steps of the pretraining. By default 1000, or 15 epochs if that is more.
    restarts : int
        Restarts of the pretraining. The one whose plain k-means clusters best suit the links
        between neighbours goes on.
    align_steps : int
        Steps that pull each of those clusters to a cell of its own. They are left out where the
        grid suits the links better as it is.
    steps : int
        The steps of the joint training, which draws each row to its neighbours' cells.

    Attributes
    ----------
    aligned_
        Whether the clusters were aligned.
    links_cut_
        The share of a cluster's links that leave it, averaged over the cells.

    Examples
    --------
    >>> rng = numpy.random.default_rng(0)
    >>> rows = rng.normal(size=(120, 4)) + 9 * numpy.eye(4).repeat(30, axis=0)
    >>> model = KhatriRaoNeighbours((2, 2), pretrain_steps=100, restarts=1, random_state=0)
    >>> numpy.bincount(model.fit_predict(rows)).tolist()
    [30, 30, 30, 30]
    """

    method = "neighbours"

    def __init__(
        self,
        sets: int | str | Sequence[int] = (2, 3),
        aggregator: str = "sum",
        *,
        n_neighbours: int | None = None,
        hidden: Sequence[int] = NEIGHBOURS_DEFAULTS.hidden,
        latent: int = NEIGHBOURS_DEFAULTS.latent,
        factors: int | str = "auto",
        rank_multiplier: int = 1,
        factor_outer: bool = False,
        pretrain_steps: int | None = None,
        align_steps: int = ALIGN_STEPS,
        steps: int = 200,
        batch_size: int = NEIGHBOURS_DEFAULTS.batch_size,
        pretrain_learning_rate: float = NEIGHBOURS_DEFAULTS.pretrain_learning_rate,
        learning_rate: float = NEIGHBOURS_DEFAULTS.learning_rate,
        protocentroid_rate: float = PROTOCENTROID_RATE,
        n_init: int = 10,
        restarts: int = 3,
        random_state: Any = None,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> None:
        self.sets = sets
        self.aggregator = aggregator
        self.n_neighbours = n_neighbours
        self.hidden = hidden
        self.latent = latent
        self.factors = factors
        self.rank_multiplier = rank_multiplier
        self.factor_outer = factor_outer
        self.pretrain_steps = pretrain_steps
        self.align_steps = align_steps
        self.steps = steps
        self.batch_size = batch_size
        self.pretrain_learning_rate = pretrain_learning_rate
        self.learning_rate = learning_rate
        self.protocentroid_rate = protocentroid_rate
        self.n_init = n_init
        self.restarts = restarts
        self.random_state = random_state
        self.device = device
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows `X`. `y` is ignored."""
        self._check_numbers(steps=0, rank_multiplier=1)
        self._check_numbers_unless(None, pretrain_steps=0, n_neighbours=1)
        if (self.n_neighbours or 0) > MAX_NEIGHBOURS:
            raise FedkrError(f"n_neighbours is {self.n_neighbours}. The limit is {MAX_NEIGHBOURS}.")
        sizes, x = self._check_params_and_rows(X)

        rows = self._scaled_rows(x)
        rng = self._make_rng()
        n_cells = math.prod(sizes)
        architecture = self._make_architecture(sizes, rows.features)
        schedule = TrainingSchedule(self.batch_size, tol=0, rng=rng, progress=self.progress)

        def new_network() -> Autoencoder:
            weights = architecture.initial_weights(rows.mean, rows.variance, rng, self.method)
            return Autoencoder(architecture, weights, find_device(self.device))

        inputs = new_network().prepare_inputs(rows)
        n_neighbours = neighbour_count(len(x), n_cells, self.n_neighbours)
        neighbours = find_neighbours(inputs, n_neighbours, rng)
        links = neighbours.cpu().numpy()

        restarts = [
            PooledDeepFit(new_network(), inputs, schedule, self._learning_rates, neighbours)
            for _ in range(self.restarts)
        ]
        best, plain = self._pretrain_and_choose(restarts, links, n_cells)

        best.fit_start(sizes, self.aggregator, self.n_init)
        self.aligned_ = best.align(plain.centres, self.align_steps)

        trainer = best.make_trainer(self.learning_rate)
        schedule.train_with_decay("clustering", trainer, inputs, self.steps)
        best.model = trainer.current_model()

        self._store_deep_fit(best, x, "Raise pretrain_steps, or use fewer clusters.")
        self.links_cut_ = share_of_links_cut(self.labels_, links, n_cells)
        return self

    def _pretrain_and_choose(
        self, restarts: list[PooledDeepFit], links: Array, n_cells: int
    ) -> tuple[PooledDeepFit, PlainClusters]:
        """Pretrain each restart, and return the one whose plain clusters best suit the links.

        Each restart is clustered `n_init` times, and the winning clusters are returned too.
        """
        candidates = []
        for deep_fit in restarts:
            self._pretrain(deep_fit)
            for plain in deep_fit.fit_plain_clusters(n_cells, n_init=1, n_tries=self.n_init):
                candidates.append((deep_fit, plain))

        labellings = [plain.labels for _, plain in candidates]
        return candidates[best_clustering_index(labellings, links, n_cells)]

    def _pretrain(self, deep_fit: PooledDeepFit) -> None:
        n_steps = self.pretrain_steps
        if n_steps is None:
            steps_per_epoch = batches_per_epoch(len(deep_fit.inputs), self.batch_size)
            n_steps = max(_MIN_PRETRAIN_STEPS, _MIN_PRETRAIN_EPOCHS * steps_per_epoch)

        trainer = deep_fit.make_trainer(self.pretrain_learning_rate)
        deep_fit.schedule.train_with_decay("pretraining", trainer, deep_fit.inputs, n_steps)
