"""Khatri-Rao k-Means as a scikit-learn estimator."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fedkr.core.bic import MOST_VECTORS, choose_sets
from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.pooled import PooledRows
from fedkr.core.em.search import ScoredModel, Search
from fedkr.core.em.site_choice import remark_on_sites
from fedkr.core.em.site_effects import has_offsets
from fedkr.core.em.start import EMStart, Found
from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import place
from fedkr.core.search.rows import Rows, searched_exactly
from fedkr.core.starts.annealing import anneal, suits_annealing
from fedkr.core.starts.restarts import Report, fit_model
from fedkr.core.statistics import count_rows
from fedkr.errors import FedkrError
from fedkr.estimators.base import FittedClusterer, checked_weights
from fedkr.estimators.quantising import faiss_index
from fedkr.limits import Sizes, check_model_fits, format_sets, parse_sets
from fedkr.progress import progress_if_long
from fedkr.settings import AGGREGATORS, INITS
from fedkr.storage.model_file import SUPPORTED, SavedModel, size_arrays
from fedkr.storage.schema import Schema

_ANNEALING_STEPS = 40  # and one for each of `n_init`
SEARCHED_ROWS = 5000  # about so many, by trials; the best model is then finished on all


class KhatriRaoKMeans(FittedClusterer):
    """k-means whose centroids are the sums, or products, of one protocentroid from each set.

    The method is by Ciaperoni, Leiber, Gionis and Mannila, "Khatri-Rao Clustering for Data
    Summarization".

    Parameters
    ----------
    sets : int, sequence of int, text such as "10x10", or "auto"
        The size of each set. One set is plain k-means. "auto" chooses them by BIC.
    aggregator : "sum", "product" or "auto"
        "auto" fits both and keeps the one with the lower inertia.
    init : "auto", "random", "k-means++", "farthest", or one array for each set
        "auto" mixes several kinds of start, then tries to improve the best few.
    n_init : int
        Restarts. Arrays as `init` are run once. A large sum gets one longer run instead.
    max_iter : int
        The most iterations of one run.
    tol : float
        A run stops when its centroids move less than this, relative to the data's variance.
    random_state : int, RandomState, Generator or None
    missing : "error" or "keep"
        "keep" lets NaN in: distances go by a row's known values, and each mean has its own count.
    device : "cpu", "cuda", "mps" or "auto"
    progress : bool or None
        By default, a fit that takes over two seconds shows its progress on a terminal.

    Attributes
    ----------
    protocentroids_ : list of arrays
        One array for each set.
    cluster_centers_ : array of cells × features
        All the centroids, made on request.
    labels_ : array
        Each row's cell, as `predict` gives it.
    inertia_ : float
        The sum of the rows' squared distances from their centroids.
    sets_, aggregator_
        What was fitted, also where it was "auto".
    n_iter_ : int
        The iterations from the winning start to the result, through every move that was kept.
    set_labels_ : array of rows × sets
        Each row's index in each set.
    exact_search_ : bool
        False where the cells were too many to search them all.

    Examples
    --------
    >>> rows = [[a + b] for a in (0, 100) for b in (0, 1, 2)]
    >>> model = KhatriRaoKMeans(sets=(2, 3), random_state=0).fit(rows)
    >>> sorted(model.cluster_centers_.round(6).ravel() + 0) == [0, 1, 2, 100, 101, 102]
    True
    """

    # Where `fedkr fit` knows them: the columns, and under --site-effects each row's site.
    _schema: Schema | None = None
    _sites: Array | None = None
    _insists_on_offsets = False

    def __init__(
        self,
        sets: int | str | Sequence[int] = (2, 3),
        aggregator: str = "sum",
        *,
        init: Any = "auto",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = None,
        device: str = "cpu",
        progress: bool | None = None,
        missing: str = "error",
    ) -> None:
        self.sets = sets
        self.aggregator = aggregator
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.device = device
        self.progress = progress
        self.missing = missing

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows `X`, dense or sparse, each with its `sample_weight`. `y` is ignored."""
        sizes = (
            None if isinstance(self.sets, str) and self.sets == "auto" else parse_sets(self.sets)
        )
        self._check_choice("aggregator", (*AGGREGATORS, "auto"))
        self._check_choice("missing", ("error", "keep"))
        self._check_numbers(n_init=1, max_iter=1, tol=0.0)
        x = self._validated(X, fitting=True)
        weights = checked_weights(sample_weight, len(x))
        check_model_fits(sizes or (1,), *x.shape)
        if self._sites is not None or not self._is_plain(x):
            return self._fit_known(x, weights, sizes)
        rows = self._rows(x, weights)
        indicators = int(self._schema.indicators.sum()) if self._schema else 0
        room = min(MOST_VECTORS, rows.count // 2)
        with progress_if_long("fit", self.progress) as advance:
            fit_sizes = partial(self._fit_sizes, rows, advance)
            tried = [] if sizes else choose_sets(rows, fit_sizes, room, 0.0, indicators)
            best = fit_sizes(sizes) if sizes else tried[0].fit
            advance(1, 1, f"{best.iterations} iterations")
        if isinstance(self.init, str):
            best = replace(best, model=best.model.balanced())
        self._adopt(best, x, sample_weight is not None)
        self._found = {
            "total_inertia": rows.variance * float(rows.weights.sum()),
            "tried": [[format_sets(t.fit.model.sizes), t.inertia, t.bic] for t in tried],
        }
        self.exact_search_ = searched_exactly(best.model.sizes, best.model.aggregator)
        _warn_of_duplicates(rows, best)
        return self

    def encode(self, X: Any) -> Array:
        """Each row's codes, as `predict_sets` gives them."""
        return self.predict_sets(X)

    def decode(self, codes: Any) -> Array:
        """The centroid for each line of `codes`, in the units of the rows that `encode` takes."""
        codes, sizes = np.asarray(codes), self.sets_
        if codes.dtype.kind not in "iu" or codes.shape[1:] != (len(sizes),):
            raise FedkrError(f"codes must be whole numbers, as rows × {len(sizes)} sets.")
        if ((codes < 0) | (codes >= sizes)).any():
            raise FedkrError(f"codes must be from 0, and under {format_sets(sizes)}.")
        return self._scaling.undo(self._model.compose(codes.T)).astype(self._dtype)

    def to_faiss(self) -> Any:
        """An empty `faiss.IndexResidualQuantizer`, which decodes codes as `decode` does."""
        check_is_fitted(self)
        return faiss_index(self._model, self._scaling)

    @property
    def _takes_sparse(self) -> bool:
        return not (self._keeps_gaps or self._has_offsets)

    def _fit_known(self, x: Array, weights: Array | None, sizes: Sizes | None) -> Self:
        """With gaps or offsets."""
        if self.aggregator == "product" and len(sizes or ()) > 1:
            raise FedkrError("Gaps and site effects cover sums only. Use the aggregator sum.")

        pooled = self._pooled(x, weights)
        final = pooled.search(self._generator())
        start = self._start(pooled, weights, [sizes] if sizes else [], SEARCHED_ROWS, final)
        found = start.k_means(self._insists_on_offsets)
        self._adopt_found(pooled, x, found, found.each[0], final.trips, weights is not None)
        return self

    def _features(self, count: int) -> Schema:
        return self._schema or Schema(count)

    def _pooled(self, x: Array, weights: Array | None) -> PooledRows:
        origins = self._features(x.shape[1]).level_origins
        return PooledRows(self._scaling.applied(x), weights, self._sites, origins)

    def _start(
        self,
        pooled: PooledRows,
        weights: Array | None,
        shapes: list[Sizes],
        searched_rows: int,
        final: Search,
    ) -> EMStart:
        def fit_complete(filled: Array, sizes: Sizes) -> Model:
            rows = place(filled, weights, device=self.device)
            return self._fit_with(rows, sizes, "sum", lambda *_: None).model

        return pooled.start(shapes, fit_complete, searched_rows, final, self._searches)

    @property
    def _searches(self) -> bool:
        """Whether a start by trials puts several models side by side."""
        return isinstance(self.init, str)

    def _adopt_found(
        self,
        pooled: PooledRows,
        x: Array,
        found: Found,
        best: ScoredModel,
        iterations: int,
        weighted: bool = False,
    ) -> None:
        """Become the `best` of the models that trials have `found`, and keep the other sizes."""
        if len(pooled.sites) > 1:
            remark_on_sites(best)
        self._adopt(pooled.fit_of(best.candidate, iterations), x, weighted)
        self.exact_search_ = True
        self._has_offsets = has_offsets(best.candidate)
        self._arrays = best.candidate.arrays()
        # Sample weights can be of any size, so under them any weight is a row's.
        supported = best.total["known"] > 0 if weighted else best.supported
        if not supported.all():
            self._arrays[SUPPORTED] = supported
        for other in found.each:
            if other is not best:
                self._other_sizes |= size_arrays(other.candidate, other.supported)
        columns = pooled.columns
        self._found = {
            "total_inertia": float(columns.variances @ columns.counts),
            "tried": [list(tried.in_a_table()) for tried in found.by_bic],
        }

    def _go_on_from(self, first: SavedModel) -> None:
        """For `fedkr fit --init`."""
        self.set_params(init=first.model.sets)

    def _able_to_step(self, candidate: ClusterModel) -> ClusterModel:
        """One of its saved sizes, with what it needs to be fitted to a resample."""
        return candidate

    def _fit_sizes(self, rows: Rows, report: Report, sizes: Sizes) -> Fit:
        candidates = AGGREGATORS[: len(sizes)] if self.aggregator == "auto" else (self.aggregator,)
        first, *others = (
            self._fit_with(rows, sizes, aggregator, report) for aggregator in candidates
        )
        return next((other for other in others if other.beats(first)), first)

    def _fit_with(self, rows: Rows, sizes: Sizes, aggregator: str, report: Report) -> Fit:
        if not isinstance(self.init, str):
            start = Model.of(self._given_sets(sizes, rows.features), aggregator)
            return lloyd(
                rows, start, self.max_iter, self.tol, lambda n: report(n - 1, self.max_iter, "")
            )
        self._check_choice("init", INITS)
        if self.init == "auto" and suits_annealing(rows, sizes, aggregator):
            steps = min(self.max_iter, _ANNEALING_STEPS + self.n_init)
            return anneal(rows, sizes, self._generator(), steps, lambda n: report(n, steps, ""))
        options = {name: getattr(self, name) for name in ("init", "n_init", "max_iter", "tol")}
        return fit_model(rows, sizes, aggregator, self._generator(), report=report, **options)

    def _given_sets(self, sizes: Sizes, features: int) -> list[Array]:
        wanted = [(size, features) for size in sizes]
        try:
            sets = [np.asarray(vectors, np.float64) for vectors in self.init]
            if len(sizes) == 1 and sets[0].ndim == 1:  # centres, as scikit-learn takes them
                sets = [np.stack(sets)]
        except (TypeError, ValueError, IndexError):
            sets = []
        if [v.shape for v in sets] != wanted or not all(np.isfinite(v).all() for v in sets):
            raise FedkrError(f"init must be one of {INITS}, or finite arrays of shapes {wanted}.")
        return sets


def _warn_of_duplicates(rows: Rows, fit: Fit) -> None:
    needed = len(fit.model.vectors)
    unused = not count_rows(fit.model.sizes, fit.codes, rows.weights).all()
    if unused or fit.inertia <= 1e-12 * rows.variance * rows.weights.sum():
        distinct = np.zeros((0, rows.features))
        for span in rows.spans():
            if len(distinct) < needed:
                own = rows.take(span)[rows.weights[span] > 0]
                distinct = np.unique(np.r_[distinct, own], axis=0)
        if len(distinct) < needed:
            warnings.warn(
                f"There are only {len(distinct)} distinct rows for {needed} protocentroids, so "
                "some clusters are empty. The data has duplicates; use smaller sets.",
                ConvergenceWarning,
                stacklevel=3,
            )
