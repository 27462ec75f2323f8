"""Khatri-Rao k-Means as a scikit-learn estimator."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fedkr.core.bic import MAX_AUTO_VECTORS, choose_sets
from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.model_search import ModelSearch
from fedkr.core.em.pooled import PooledRows
from fedkr.core.em.scored_model import ScoredModel
from fedkr.core.em.site_effects import has_offsets
from fedkr.core.em.site_effects_choice import warn_about_site_effects
from fedkr.core.em.start import EMStart, EMStartResult
from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows, is_searched_exactly
from fedkr.core.starts.quantiser_annealing import fit_by_annealing, suits_annealing
from fedkr.core.starts.restarts import ProgressCallback, fit_model
from fedkr.core.statistics import protocentroid_counts
from fedkr.errors import FedkrError
from fedkr.estimators.base import BaseClusterer, check_sample_weight
from fedkr.estimators.faiss_export import faiss_index
from fedkr.limits import Sizes, check_model_size, format_sets, parse_sets
from fedkr.progress import progress_if_long
from fedkr.settings import AGGREGATORS, INITS
from fedkr.storage.model_file import SUPPORTED_KEY, SavedModel, other_size_arrays
from fedkr.storage.schema import Schema

_ANNEALING_STEPS = 40  # and one for each of `n_init`
SEARCH_SAMPLE_ROWS = 5000  # about so many, by trials; the best model is then finished on all


class KhatriRaoKMeans(BaseClusterer):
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
    _row_sites: Array | None = None
    _force_offsets = False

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
        x = self._validate_rows(X, fitting=True)
        weights = check_sample_weight(sample_weight, len(x))
        check_model_size(sizes or (1,), *x.shape)
        if self._row_sites is not None or not self._can_use_nearest_centroid(x):
            return self._fit_known(x, weights, sizes)
        rows = self._scaled_rows(x, weights)
        indicators = int(self._schema.is_indicator.sum()) if self._schema else 0
        room = min(MAX_AUTO_VECTORS, rows.count // 2)
        with progress_if_long("fit", self.progress) as advance:
            fit_sizes = partial(self._fit_sizes, rows, advance)
            tried = [] if sizes else choose_sets(rows, fit_sizes, room, 0.0, indicators)
            best = fit_sizes(sizes) if sizes else tried[0].fit
            advance(1, 1, f"{best.iterations} iterations")
        if isinstance(self.init, str):
            best = replace(best, model=best.model.in_standard_form())
        self._store_fit(best, x, sample_weight is not None)
        self._found = {
            "total_inertia": rows.variance * float(rows.weights.sum()),
            "tried": [[format_sets(t.fit.model.sizes), t.inertia, t.bic] for t in tried],
        }
        self.exact_search_ = is_searched_exactly(best.model.sizes, best.model.aggregator)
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
        return self._scaling.inverse_transform(self._model.compose(codes.T)).astype(self._dtype)

    def to_faiss(self) -> Any:
        """An empty `faiss.IndexResidualQuantizer`, which decodes codes as `decode` does."""
        check_is_fitted(self)
        return faiss_index(self._model, self._scaling)

    @property
    def _accepts_sparse(self) -> bool:
        return not (self._keeps_gaps or self._has_offsets)

    def _fit_known(self, x: Array, weights: Array | None, sizes: Sizes | None) -> Self:
        """With gaps or offsets."""
        if self.aggregator == "product" and len(sizes or ()) > 1:
            raise FedkrError("Gaps and site effects cover sums only. Use the aggregator sum.")

        pooled = self._pooled_rows(x, weights)
        final = pooled.make_search(self._make_rng())
        start = self._make_em_start(
            pooled, weights, [sizes] if sizes else [], SEARCH_SAMPLE_ROWS, final
        )
        found = start.fit_k_means(self._force_offsets)
        self._store_search_result(
            pooled, x, found, found.best_by_size[0], final.trips, weights is not None
        )
        return self

    def _schema_or_default(self, count: int) -> Schema:
        return self._schema or Schema(count)

    def _pooled_rows(self, x: Array, weights: Array | None) -> PooledRows:
        origins = self._schema_or_default(x.shape[1]).level_columns
        return PooledRows(self._scaling.transform(x), weights, self._row_sites, origins)

    def _make_em_start(
        self,
        pooled: PooledRows,
        weights: Array | None,
        shapes: list[Sizes],
        searched_rows: int,
        final: ModelSearch,
    ) -> EMStart:
        def fit_complete(filled: Array, sizes: Sizes) -> Model:
            rows = make_rows(filled, weights, device=self.device)
            return self._fit_with(rows, sizes, "sum", lambda *_: None).model

        return pooled.make_start(
            shapes, fit_complete, searched_rows, final, self._tries_several_starts
        )

    @property
    def _tries_several_starts(self) -> bool:
        """Whether a start by trials puts several models side by side."""
        return isinstance(self.init, str)

    def _store_search_result(
        self,
        pooled: PooledRows,
        x: Array,
        found: EMStartResult,
        best: ScoredModel,
        iterations: int,
        weighted: bool = False,
    ) -> None:
        """Become the `best` of the models that trials have `found`, and keep the other sizes."""
        if len(pooled.sites) > 1:
            warn_about_site_effects(best)
        self._store_fit(pooled.to_fit(best.cluster_model, iterations), x, weighted)
        self.exact_search_ = True
        self._has_offsets = has_offsets(best.cluster_model)
        self._arrays = best.cluster_model.arrays()
        # Sample weights can be of any size, so under them any weight is a row's.
        supported = best.total["known"] > 0 if weighted else best.has_support
        if not supported.all():
            self._arrays[SUPPORTED_KEY] = supported
        for other in found.best_by_size:
            if other is not best:
                self._other_sizes |= other_size_arrays(other.cluster_model, other.has_support)
        columns = pooled.columns
        self._found = {
            "total_inertia": float(columns.variances @ columns.counts),
            "tried": [list(tried.bic_table_row()) for tried in found.tried_by_bic],
        }

    def _warm_start_from(self, first: SavedModel) -> None:
        """For `fedkr fit --init`."""
        self.set_params(init=first.model.sets)

    def _prepare_for_refit(self, candidate: ClusterModel) -> ClusterModel:
        """One of its saved sizes, with what it needs to be fitted to a resample."""
        return candidate

    def _fit_sizes(self, rows: Rows, report: ProgressCallback, sizes: Sizes) -> Fit:
        candidates = AGGREGATORS[: len(sizes)] if self.aggregator == "auto" else (self.aggregator,)
        first, *others = (
            self._fit_with(rows, sizes, aggregator, report) for aggregator in candidates
        )
        return next((other for other in others if other.beats(first)), first)

    def _fit_with(self, rows: Rows, sizes: Sizes, aggregator: str, report: ProgressCallback) -> Fit:
        if not isinstance(self.init, str):
            start = Model.from_sets(self._sets_from_init(sizes, rows.features), aggregator)
            return lloyd(
                rows, start, self.max_iter, self.tol, lambda n: report(n - 1, self.max_iter, "")
            )
        self._check_choice("init", INITS)
        if self.init == "auto" and suits_annealing(rows, sizes, aggregator):
            steps = min(self.max_iter, _ANNEALING_STEPS + self.n_init)
            return fit_by_annealing(
                rows, sizes, self._make_rng(), steps, lambda n: report(n, steps, "")
            )
        options = {name: getattr(self, name) for name in ("init", "n_init", "max_iter", "tol")}
        return fit_model(rows, sizes, aggregator, self._make_rng(), report=report, **options)

    def _sets_from_init(self, sizes: Sizes, features: int) -> list[Array]:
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
    unused = not protocentroid_counts(fit.model.sizes, fit.codes, rows.weights).all()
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
