"""Fit Khatri-Rao k-means on one machine, as a scikit-learn estimator.

Complete rows are fitted by Lloyd's algorithm from several starts. Rows with gaps or site effects
are fitted by the search of `fedkr.core.em`, which `Mixture` uses too.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fedkr.core.bic import MAX_AUTO_VECTORS, SetsFit, choose_sets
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
from fedkr.limits import (
    Sizes,
    check_model_size,
    describe_smaller_model,
    describe_vectors,
    format_sets,
    parse_sets,
)
from fedkr.progress import progress_if_long
from fedkr.settings import AGGREGATORS, INITS
from fedkr.storage.model_file import SUPPORTED_KEY, SavedModel, other_size_arrays
from fedkr.storage.schema import Schema

# The trials of EM's start use about this many rows, and the best model is then finished on all.
# Larger ranks the trials more surely, and is slower.
SEARCH_SAMPLE_ROWS = 5000

# An annealed run has this many steps, and one more for each of `n_init`. More cools more slowly.
_BASE_ANNEALING_STEPS = 40

# An inertia under this share of the rows' total inertia is zero, but for rounding.
_PERFECT_FIT_SHARE = 1e-12


class KhatriRaoKMeans(BaseClusterer):
    """Fit k-means whose centroids are the sums, or products, of one protocentroid from each set.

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

    # `fedkr fit` sets these, since it knows more about the rows than an array says.
    _schema: Schema | None = None  # the columns
    _row_sites: Array | None = None  # each row's site, under --site-effects
    _force_offsets = False  # whether to keep offsets even where the fit would do without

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
        chooses_sizes = isinstance(self.sets, str) and self.sets == "auto"
        sizes = None if chooses_sizes else parse_sets(self.sets)
        self._check_choice("aggregator", (*AGGREGATORS, "auto"))
        self._check_choice("missing", ("error", "keep"))
        self._check_numbers(n_init=1, max_iter=1, tol=0.0)
        x = self._validate_rows(X, fitting=True)
        weights = check_sample_weight(sample_weight, len(x))
        check_model_size(sizes or (1,), *x.shape)

        if self._row_sites is not None or not self._can_use_nearest_centroid(x):
            return self._fit_with_gaps_or_offsets(x, weights, sizes)

        rows = self._scaled_rows(x, weights)
        best, tried = self._fit_complete_rows(rows, sizes)
        if isinstance(self.init, str):
            best = replace(best, model=best.model.in_standard_form())

        self._store_fit(best, x, weighted=sample_weight is not None)
        self._fit_summary = {
            "total_inertia": rows.variance * float(rows.weights.sum()),
            "tried": [_bic_table_row(sets_fit) for sets_fit in tried],
        }
        self.exact_search_ = is_searched_exactly(best.model.sizes, best.model.aggregator)
        _warn_about_duplicates(rows, best)
        return self

    def encode(self, X: Any) -> Array:
        """Return each row's codes, as `predict_sets` gives them."""
        return self.predict_sets(X)

    def decode(self, codes: Any) -> Array:
        """Return the centroid for each row of `codes`, which has shape (n_rows, n_sets).

        The centroids are in the units of the rows that `encode` takes.
        """
        codes = np.asarray(codes)
        sizes = self.sets_
        if codes.dtype.kind not in "iu" or codes.shape[1:] != (len(sizes),):
            raise FedkrError(f"codes must be whole numbers, as rows × {len(sizes)} sets.")
        if ((codes < 0) | (codes >= sizes)).any():
            raise FedkrError(f"codes must be from 0, and under {format_sets(sizes)}.")

        centroids = self._model.compose(codes.T)
        return self._scaling.inverse_transform(centroids).astype(self._dtype)

    def to_faiss(self) -> Any:
        """Make an empty `faiss.IndexResidualQuantizer`, which decodes codes as `decode` does."""
        check_is_fitted(self)
        return faiss_index(self._model, self._scaling)

    @property
    def _accepts_sparse(self) -> bool:
        return not (self._keeps_gaps or self._has_offsets)

    # Fitting complete rows.

    def _fit_complete_rows(self, rows: Rows, sizes: Sizes | None) -> tuple[Fit, list[SetsFit]]:
        """Fit these sizes, or let the BIC choose. Return the best fit, and what the BIC tried."""
        n_indicators = int(self._schema.is_indicator.sum()) if self._schema else 0
        max_vectors = min(MAX_AUTO_VECTORS, rows.count // 2)

        with progress_if_long("fit", self.progress) as advance:
            fit_sizes = partial(self._fit_best_aggregator, rows, advance)
            if sizes:
                tried = []
                best = fit_sizes(sizes)
            else:
                tried = choose_sets(rows, fit_sizes, max_vectors, 0.0, n_indicators)
                best = tried[0].fit
            advance(1, 1, f"{best.n_iter} iterations")
        return best, tried

    def _fit_best_aggregator(self, rows: Rows, report: ProgressCallback, sizes: Sizes) -> Fit:
        """Fit the user's aggregator, or for "auto" the sum, unless the product beats it."""
        if self.aggregator == "auto":
            aggregators = AGGREGATORS[: len(sizes)]  # with one set, they give the same model
        else:
            aggregators = (self.aggregator,)

        first, *others = [self._fit_one(rows, sizes, name, report) for name in aggregators]
        for other in others:
            if other.beats(first):
                return other
        return first

    def _fit_one(self, rows: Rows, sizes: Sizes, aggregator: str, report: ProgressCallback) -> Fit:
        """Fit one choice of sizes and aggregator: from given sets, by annealing, or by restarts."""
        if not isinstance(self.init, str):

            def on_iteration(iteration: int) -> None:
                report(iteration - 1, self.max_iter, "")

            start = Model.from_sets(self._sets_from_init(sizes, rows.features), aggregator)
            return lloyd(rows, start, self.max_iter, self.tol, on_iteration)

        self._check_choice("init", INITS)
        if self.init == "auto" and suits_annealing(rows, sizes, aggregator):
            n_steps = min(self.max_iter, _BASE_ANNEALING_STEPS + self.n_init)

            def on_step(step: int) -> None:
                report(step, n_steps, "")

            return fit_by_annealing(rows, sizes, self._make_rng(), n_steps, on_step)

        return fit_model(
            rows,
            sizes,
            aggregator,
            self._make_rng(),
            init=self.init,
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
            report=report,
        )

    def _sets_from_init(self, sizes: Sizes, n_features: int) -> list[Array]:
        """Check the arrays that were given as `init`, and return one for each set."""
        try:
            sets = [np.asarray(vectors, np.float64) for vectors in self.init]
            if len(sizes) == 1 and sets[0].ndim == 1:  # centres, as scikit-learn takes them
                sets = [np.stack(sets)]
        except (TypeError, ValueError, IndexError):
            sets = []

        shapes = [(size, n_features) for size in sizes]
        has_right_shapes = [vectors.shape for vectors in sets] == shapes
        if not has_right_shapes or not all(np.isfinite(vectors).all() for vectors in sets):
            raise FedkrError(f"init must be one of {INITS}, or finite arrays of shapes {shapes}.")
        return sets

    # Fitting by EM's search: rows with gaps or offsets, and mixtures.

    def _fit_with_gaps_or_offsets(
        self, x: Array, weights: Array | None, sizes: Sizes | None
    ) -> Self:
        if self.aggregator == "product" and len(sizes or ()) > 1:
            raise FedkrError("Gaps and site effects cover sums only. Use the aggregator sum.")

        pooled = self._pooled_rows(x, weights)
        final_search = pooled.make_search(self._make_rng())
        set_sizes = [sizes] if sizes else []
        start = self._make_em_start(pooled, weights, set_sizes, SEARCH_SAMPLE_ROWS, final_search)
        result = start.fit_k_means(self._force_offsets)

        best = result.best_by_size[0]
        weighted = weights is not None
        self._store_search_result(pooled, x, result, best, final_search.trips, weighted)
        return self

    def _schema_or_default(self, n_features: int) -> Schema:
        return self._schema or Schema(n_features)

    def _pooled_rows(self, x: Array, weights: Array | None) -> PooledRows:
        """Scale the rows, and make them a source of totals for EM's search."""
        level_columns = self._schema_or_default(x.shape[1]).level_columns
        return PooledRows(self._scaling.transform(x), weights, self._row_sites, level_columns)

    def _make_em_start(
        self,
        pooled: PooledRows,
        weights: Array | None,
        set_sizes: list[Sizes],
        n_sample_rows: int,
        final_search: ModelSearch,
    ) -> EMStart:
        """Make a start by trials, whose first models are this estimator's fits to filled rows.

        `set_sizes` has the sizes to fit, and is empty if the BIC is to choose.
        """

        def fit_complete(filled: Array, sizes: Sizes) -> Model:
            rows = make_rows(filled, weights, device=self.device)
            return self._fit_one(rows, sizes, "sum", lambda *_: None).model

        return pooled.make_start(
            set_sizes, fit_complete, n_sample_rows, final_search, self._tries_several_starts
        )

    @property
    def _tries_several_starts(self) -> bool:
        """Say whether a start by trials puts several models side by side."""
        return isinstance(self.init, str)

    def _store_search_result(
        self,
        pooled: PooledRows,
        x: Array,
        result: EMStartResult,
        best: ScoredModel,
        n_iterations: int,
        weighted: bool = False,
    ) -> None:
        """Set the fitted attributes from the `best` model in `result`, and keep the other sizes."""
        if len(pooled.sites) > 1:
            warn_about_site_effects(best)
        self._store_fit(pooled.to_fit(best.cluster_model, n_iterations), x, weighted)
        self.exact_search_ = True
        self._has_offsets = has_offsets(best.cluster_model)
        self._arrays = best.cluster_model.arrays()

        # Sample weights can be of any size, so under them any weight at all counts as a row.
        supported = best.total["known"] > 0 if weighted else best.has_support
        if not supported.all():
            self._arrays[SUPPORTED_KEY] = supported

        for other in result.best_by_size:
            if other is not best:
                self._other_sizes |= other_size_arrays(other.cluster_model, other.has_support)

        columns = pooled.columns
        self._fit_summary = {
            "total_inertia": float(columns.variances @ columns.counts),
            "tried": [list(tried.bic_table_row()) for tried in result.tried_by_bic],
        }

    # Hooks for `fedkr fit`.

    def _warm_start_from(self, saved: SavedModel) -> None:
        """Make the next fit start from the model that `fedkr fit --init` names."""
        self.set_params(init=saved.model.sets)

    def _prepare_for_refit(self, cluster_model: ClusterModel) -> ClusterModel:
        """Give the saved model of one size what it needs to be fitted to a resample."""
        return cluster_model


def _bic_table_row(sets_fit: SetsFit) -> list[Any]:
    return [format_sets(sets_fit.fit.model.sizes), sets_fit.inertia, sets_fit.bic]


def _warn_about_duplicates(rows: Rows, fit: Fit) -> None:
    """Warn if there are fewer distinct rows than protocentroids.

    The rows are only counted where the fit suggests it: it is perfect, or a protocentroid is idle.
    """
    has_unused = not protocentroid_counts(fit.model.sizes, fit.codes, rows.weights).all()
    if not (has_unused or fit.inertia <= _PERFECT_FIT_SHARE * rows.variance * rows.weights.sum()):
        return

    sizes = fit.model.sizes
    distinct = np.zeros((0, rows.features))
    for span in rows.spans():
        has_weight = rows.weights[span] > 0
        distinct = np.unique(np.r_[distinct, rows.take(span)[has_weight]], axis=0)
        if len(distinct) >= sum(sizes):
            return

    warnings.warn(
        f"There are only {len(distinct)} distinct rows for {describe_vectors(sizes)}, so "
        f"some clusters are empty. The data has duplicates; use {describe_smaller_model(sizes)}.",
        ConvergenceWarning,
        stacklevel=3,
    )
