"""Fit the two-phase baseline of the paper's Section 5, as a scikit-learn estimator."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fedkr.core.lloyd import Fit, ModelUpdater
from fedkr.core.model import Array, Model
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model
from fedkr.core.update import centroid_shift
from fedkr.errors import FedkrError
from fedkr.estimators.base import BaseClusterer, check_sample_weight
from fedkr.limits import Sizes, check_model_size, parse_sets
from fedkr.settings import AGGREGATORS


class NaiveKhatriRaoKMeans(BaseClusterer):
    """Fit plain k-means first, and then the protocentroids that come closest to its centres.

    As in the paper, centre i is matched to cell i, so the second phase can undo much of the
    first. `n_init` restarts the k-means. `max_iter` and `tol` bound the second phase. The
    other parameters are as for `KhatriRaoKMeans`.

    >>> rows = numpy.random.default_rng(0).random((50, 3))
    >>> NaiveKhatriRaoKMeans(sets=(2, 3), random_state=0).fit(rows).cluster_centers_.shape
    (6, 3)
    """

    def __init__(
        self,
        sets: int | str | Sequence[int] = (2, 3),
        aggregator: str = "product",
        *,
        n_init: int = 10,
        max_iter: int = 5000,
        tol: float = 1e-4,
        random_state: Any = None,
    ) -> None:
        self.sets = sets
        self.aggregator = aggregator
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows `X`, each with its `sample_weight`. `y` is ignored."""
        sizes = parse_sets(self.sets)
        rng = self._make_rng()
        self._check_choice("aggregator", AGGREGATORS)
        self._check_numbers(n_init=1, max_iter=1, tol=0.0)
        x = self._validate_rows(X, fitting=True)
        rows = self._scaled_rows(x, check_sample_weight(sample_weight, len(x)))
        try:
            plain_sizes = parse_sets(math.prod(sizes))
            check_model_size(plain_sizes, *x.shape)
        except FedkrError as error:
            raise FedkrError(f"The naive method needs a centre for each cell. {error}") from None

        plain_fit = fit_model(rows, plain_sizes, "sum", rng, n_init=self.n_init, moves=False)
        fit = self._fit_to_centres(rows, plain_fit.model.vectors, sizes, rng)
        self._store_fit(fit, x, weighted=sample_weight is not None)
        return self

    def _fit_to_centres(
        self, rows: Rows, centres: Array, sizes: Sizes, rng: np.random.Generator
    ) -> Fit:
        """Run the second phase: move random protocentroids until cell i is close to centre i.

        `centres` has shape (n_cells, n_features).
        """
        centre_rows = CpuRows(centres)
        random_vectors = rng.uniform(0.5, 1.5, (sum(sizes), rows.features))
        model = Model(random_vectors, sizes, self.aggregator)
        updater = ModelUpdater(centre_rows, model)
        codes = model.codes(np.arange(model.cells))
        threshold = self.tol * rows.variance / rows.features

        n_iterations = 0
        while n_iterations < self.max_iter:
            previous = model
            model = updater.update(previous, codes)
            n_iterations += 1
            if centroid_shift(previous, model) <= threshold:
                break
        return Fit.from_model(rows, model, n_iterations)
