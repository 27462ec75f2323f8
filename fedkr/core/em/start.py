"""Find the first models of a fit by trials, from totals alone.

`EMStart` decides which models a `ModelSearch` starts from, and how hard it searches. It works
alike for pooled rows and for sites.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from fedkr.core.bic import CATEGORIES_NOTE
from fedkr.core.em.cluster_model import ClusterModel, NamedSums
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.mixture import FeatureStatistics, MixtureModel
from fedkr.core.em.model_search import ModelSearch, search_width
from fedkr.core.em.scored_model import MeasureTrials, ScoredModel, Trial, lowest_bic, mean_row
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.em.site_effects_choice import choose_site_effects
from fedkr.core.model import Array, Model
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.statistics import n_protocentroid_pairs
from fedkr.errors import FedkrError
from fedkr.limits import Sizes
from fedkr.notes import note

# While the BIC has yet to find the number of clusters, a search's width is planned for this many.
_PLANNED_CLUSTERS = 6
# The BIC chooses among at most this many clusters. Each further size takes further trips.
_MAX_AUTO_CLUSTERS = 24

# The mean-imputed start is trusted if no column has a gap in this share of the rows, or more.
_MAX_TRUSTED_GAP_SHARE = 0.05
# A single size gets this many iterations in the start, since the rounds then finish it.
_ITERATIONS_BEFORE_ROUNDS = 5

# Moves stop after this many batches in a row without a gain. More patience takes more trips.
_K_MEANS_PATIENCE = 4
_MIXTURE_PATIENCE = 2

# Groups of rows take this many steps before their means are measured. Each step is a trip.
_GROUP_ITERATIONS = 2
# In a range of sizes, this many restarts on the groups' means go to the sites beside the best.
_N_RUNNERS_UP = 8


class EMStartResult(NamedTuple):
    """A start ends with these models."""

    # This has the best model of each size that was asked for, or the one that the BIC chose.
    best_by_size: list[ScoredModel]
    # If the BIC chose, this has every size that it tried, with the best first.
    tried_by_bic: Sequence[ScoredModel] = ()


class MeanImputedStart(NamedTuple):
    """A mean-imputed start holds what k-means makes of rows whose gaps are filled with the mean."""

    # For each size, this has the best model and then any close rivals.
    models: list[list[Model]]
    # Where a trip is costly, this has many means among the rows, in shape (n_points, n_features).
    points: Array | None = None


@dataclass(frozen=True)
class EMStart:
    """An EM start fits a model of each of the `set_sizes` to a source of totals.

    Without `set_sizes`, the BIC chooses one size. `mean_imputed_start` fits each size to rows whose
    gaps hold the mean, and its argument says whether each site's rows are first centred.
    """

    measure_trials: MeasureTrials
    columns: FeatureStatistics
    n_rows: int
    set_sizes: Sequence[Sizes]
    mean_imputed_start: Callable[[bool], MeanImputedStart]
    site_effects: bool
    new_rng: Callable[[], np.random.Generator]
    runs_side_by_side: bool = True  # whether several trials of each size share a trip
    final_search: ModelSearch | None = None  # on all the rows, if `measure_trials` sees a sample

    def fit_k_means(self, insist_on_offsets: bool = False) -> EMStartResult:
        """Find the best k-means model of each size.

        With `insist_on_offsets`, given sizes get their site effects even if those gain little.
        """
        columns = self.columns
        n_pairs = n_protocentroid_pairs(self.set_sizes[-1]) if self.set_sizes else 0
        # A protocentroid has a vector in "sums" and in "known", and its share of "pairs".
        vectors_per_cluster = 2 + n_pairs // self._n_clusters
        search = self._make_search(len(columns.means) * vectors_per_cluster)

        if self.set_sizes:
            fits = self._fit_k_means_of_each_size(search, insist_on_offsets)
            return EMStartResult(self._finish(search.refit_unquantised(fits)))

        if (columns.level_columns >= 0).any():
            note(CATEGORIES_NOTE)
        one_cluster = KMeansModel(Model.from_sets([columns.means[None]]), columns.level_columns)
        tried = self._choose_size_by_bic(search, one_cluster)
        return EMStartResult(self._finish(tried[:1]), tried)

    def fit_mixtures(self, one_cluster: MixtureModel) -> EMStartResult:
        """Find the best mixture of each size, of the same family and kind as `one_cluster`.

        Given sizes start from fits of k-means. For the BIC, `one_cluster` is grown by splits.
        """
        sum_shapes = one_cluster.sum_shapes(one_cluster.dimensions).values()
        search = self._make_search(sum(int(np.prod(shape)) for shape in sum_shapes))
        one_cluster = one_cluster.calibrate(self._measure_one)

        tried_by_bic: Sequence[ScoredModel] = ()
        if self.set_sizes:
            fits = self._fit_mixture_of_each_size(search, one_cluster)
        else:
            tried_by_bic = self._choose_size_by_bic(search, one_cluster)
            fits = [tried_by_bic[0]]
        fits = self._finish(fits)

        search_on_all_rows = self.final_search or search
        best = lowest_bic(fits).cluster_model.without_site_effects
        assert isinstance(best, MixtureModel)
        if best.tighten_limits():
            fits = search_on_all_rows.run_to_convergence(fits)
        if len(fits) > 1:
            _warn_if_one_cluster_is_better(search_on_all_rows, one_cluster, lowest_bic(fits))
        return EMStartResult(fits, tried_by_bic)

    @property
    def _n_clusters(self) -> int:
        """Return the number of protocentroids to plan for: those of the largest size."""
        return sum(self.set_sizes[-1]) if self.set_sizes else _PLANNED_CLUSTERS

    @property
    def _can_have_offsets(self) -> bool:
        """Return whether site effects are wanted, and there is a numeric feature to shift."""
        return self.site_effects and bool((self.columns.level_columns < 0).any())

    def _make_search(self, values_per_cluster: int) -> ModelSearch:
        """Make a search that is as wide as is cheap, if a cluster's sums have so many values."""
        n_summed_values = self._n_clusters * values_per_cluster
        return ModelSearch(
            measure_trials=self.measure_trials,
            width=search_width(n_summed_values) if self.runs_side_by_side else 1,
            n_rows=self.n_rows,
            n_values=self.columns.counts.sum(),
            rng=self.new_rng(),
            quantised=len(self.set_sizes) > 1,
        )

    def _measure_one(self, cluster_model: ClusterModel) -> NamedSums:
        """Return the total of a single model."""
        return self.measure_trials([Trial(cluster_model)])[0]

    def _finish(self, fits: list[ScoredModel]) -> list[ScoredModel]:
        """Fit the models to all the rows, if the search may have seen only a sample."""
        return self.final_search.run_to_convergence(fits) if self.final_search else fits

    def _without_offsets(self, cluster_model: ClusterModel) -> ClusterModel:
        """Under site effects, wrap a model so that it compares fairly with one that has offsets."""
        if self.site_effects:
            return WithSiteEffects(cluster_model, has_offsets=False)
        return cluster_model

    def _fit_k_means_of_each_size(
        self, search: ModelSearch, insist_on_offsets: bool
    ) -> list[ScoredModel]:
        """Fit each size without offsets, then with them if they are wanted, and choose."""
        imputed = self.mean_imputed_start(False)
        starts = []
        for models in imputed.models:
            rivals = [KMeansModel(model, self.columns.level_columns) for model in models]
            starts.append([Trial(self._without_offsets(rival)) for rival in rivals])
        points = None if self.site_effects else imputed.points
        plain = self._improve_imputed_starts(search, starts, points)
        if not self._can_have_offsets:
            return plain

        centred = self._improve_imputed_starts(search, self._starts_from_centred_sites(plain))
        centred = search.improve_by_split_and_merge(centred, patience=1)
        return choose_site_effects(search, plain, centred, insist_on_offsets)

    def _starts_from_centred_sites(self, plain: list[ScoredModel]) -> list[list[Trial]]:
        """Return for each size a start with offsets, from k-means on each site's centred rows.

        Centring took the mean off the numeric features, so that of the `plain` fit is put back.
        """
        level_columns = self.columns.level_columns
        is_numeric = level_columns < 0
        starts = []
        for models, plain_fit in zip(self.mean_imputed_start(True).models, plain, strict=True):
            model = models[0]
            vectors = model.vectors.copy()
            vectors[model.set_slice(0)] += mean_row(plain_fit) * is_numeric
            k_means = KMeansModel(model.replace(vectors), level_columns)
            starts.append([Trial(WithSiteEffects(k_means))])
        return starts

    def _improve_imputed_starts(
        self, search: ModelSearch, starts: Sequence[Sequence[Trial]], points: Array | None = None
    ) -> list[ScoredModel]:
        """Return the best fit of each size, given its mean-imputed start and any rivals of that.

        With few gaps, EM from those starts is enough. Many gaps pull a site's rows together, so the
        starts are then not trusted, and restarts and moves follow. Those run on the means of the
        rows around the `points` if they can, and otherwise on the rows.
        """
        best_starts = [rivals[0] for rivals in starts]
        if len(best_starts) == 1 and not self.final_search:
            race = replace(search, max_iter=_ITERATIONS_BEFORE_ROUNDS)
        else:
            race = search

        has_few_gaps = self.columns.counts.min() > (1 - _MAX_TRUSTED_GAP_SHARE) * search.n_rows
        if has_few_gaps or search.width == 1:
            return race.best_of_groups(starts, to_convergence=True)

        on_means = None
        if points is not None:
            on_means = search_on_group_means(search, points, self.columns.level_columns)
        if on_means is None:
            return _search_by_restarts_and_moves(search, best_starts)
        return race.best_of_groups(_finalists(on_means, race, best_starts), to_convergence=True)

    def _fit_mixture_of_each_size(
        self, search: ModelSearch, one_cluster: MixtureModel
    ) -> list[ScoredModel]:
        """Fit k-means of each size, start mixtures from those fits, and improve them by moves."""
        k_means_fits = replace(self, final_search=None).fit_k_means().best_by_size
        starts = _mixture_starts(search, one_cluster, k_means_fits)
        leaders = search.converge_best_of_groups(starts)
        return search.improve_by_split_and_merge(leaders, _MIXTURE_PATIENCE)

    def _choose_size_by_bic(
        self, search: ModelSearch, one_cluster: ClusterModel
    ) -> list[ScoredModel]:
        """Return a fit for each number of clusters that was tried, with the best first."""
        max_clusters = min(_MAX_AUTO_CLUSTERS, search.n_rows // 2)
        plain = search.grow_by_bic(self._without_offsets(one_cluster), max_clusters)
        if not self._can_have_offsets:
            return plain

        with_offsets = search.grow_by_bic(WithSiteEffects(one_cluster), max_clusters)
        # More clusters can stand in for offsets, so models of the same size are compared.
        rival = _same_size_or_best(plain, with_offsets[0].cluster_model.model.cells)
        [best] = choose_site_effects(search, [rival], with_offsets[:1])
        return plain if best is rival else [best, *with_offsets[1:]]


def check_one_set(set_sizes: Sequence[Sizes]) -> None:
    """Refuse Khatri-Rao sets, which a mixture can't have."""
    if any(len(sizes) > 1 for sizes in set_sizes):
        raise FedkrError(
            "A mixture has one set of clusters. Give --sets one number, a range or auto."
        )


def trial_from_k_means(template: ClusterModel, k_means_fit: ScoredModel) -> Trial:
    """Return a trial of a model like `template`, with a k-means fit's clusters and site effects."""
    k_means = k_means_fit.cluster_model
    cluster_model = template.without_site_effects.init_from_k_means(
        k_means.without_site_effects, k_means_fit.total
    )
    return k_means_fit.trial.with_model(k_means.with_same_site_effects(cluster_model))


def search_on_group_means(
    search: ModelSearch, points: Array, level_columns: Array
) -> ModelSearch | None:
    """Make a search like `search` that needs no trip, on the means of small groups of rows.

    The groups form around the `points`, of shape (n_points, n_features). A model's inertia on their
    means, each weighted by its count, differs from that on the rows by a constant, as long as the
    model keeps each group whole. Return None if the minimum cluster size hides most of the values.
    """
    [groups] = search.score([Trial(KMeansModel(Model.from_sets([points]), level_columns))])
    for _ in range(_GROUP_ITERATIONS):
        [groups] = search.score([search.m_step(groups)])

    known = groups.total["known"].astype(np.float64)
    if known.sum() < search.n_values / 2:
        return None

    # The loss was measured about the centres, and the constant is the inertia about the means.
    centres = groups.cluster_model.model.vectors
    means = groups.cluster_model.m_step(groups.total).model.vectors
    explained = float((known * (means - centres) ** 2).sum())
    within_inertia = max(float(groups.total["loss"]) - explained, 0.0)

    has_values = known.any(axis=1)
    rows = RowsWithGaps.from_group_means(means[has_values], known[has_values])
    measure_trials = partial(_totals_on_group_means, rows, within_inertia)
    return ModelSearch(measure_trials, search.width, search.n_rows, search.n_values, search.rng)


def _totals_on_group_means(
    means: RowsWithGaps, within_inertia: float, trials: Sequence[Trial]
) -> list[NamedSums]:
    """Measure each trial on the groups' means, and add the inertia within groups to its loss."""
    totals = [trial.cluster_model.measure(means) for trial in trials]
    return [total | {"loss": total["loss"] + within_inertia} for total in totals]


def _finalists(
    on_means: ModelSearch, on_rows: ModelSearch, starts: Sequence[Trial]
) -> list[list[Trial]]:
    """Search on the groups' means, and return for each size the trials to compare on the rows."""
    # Among several sizes a poor minimum could decide the choice, so more trials run along.
    n_runners_up = _N_RUNNERS_UP if len(starts) > 1 else 0
    best_fits = _search_by_restarts_and_moves(on_means, starts)

    finalists = []
    for start, best in zip(starts, best_fits, strict=True):
        restarts = on_means.random_restarts(best, n_runners_up)
        runners_up = on_means.run_em(restarts) if restarts else []
        # The means are only a likeness of the rows, so the mean-imputed start runs along too.
        trials = [start, best.trial, *(scored.trial for scored in runners_up)]
        finalists.append([on_rows.quantise(trial, best.total) for trial in trials])
    return finalists


def _search_by_restarts_and_moves(
    search: ModelSearch, starts: Sequence[Trial]
) -> list[ScoredModel]:
    """Return for each start the best k-means fit of its size that restarts and moves can find."""
    fits = search.run_em(starts, to_convergence=True)
    groups = [[fit.trial, *search.random_restarts(fit, search.width - 1)] for fit in fits]
    leaders = search.converge_best_of_groups(groups)
    return search.improve_by_split_and_merge(leaders, _K_MEANS_PATIENCE)


def _mixture_starts(
    search: ModelSearch, template: MixtureModel, k_means_fits: list[ScoredModel]
) -> list[list[Trial]]:
    """Return for each size the mixtures made from its best k-means fit, and from some restarts."""
    n_restarts = search.width - 1
    restarts = []
    for best in k_means_fits:
        restarts += search.random_restarts(best, n_restarts)
    other_fits = iter(search.run_em(restarts) if restarts else ())

    starts = []
    for best in k_means_fits:
        fits = [best, *islice(other_fits, n_restarts)]
        starts.append([trial_from_k_means(template, fit) for fit in fits])
    return starts


def _same_size_or_best(fits: list[ScoredModel], n_clusters: int) -> ScoredModel:
    """Return the fit that has `n_clusters`, if that is several. Failing that, return the first."""
    if n_clusters > 1:
        for fit in fits:
            if fit.cluster_model.model.cells == n_clusters:
                return fit
    return fits[0]


def _warn_if_one_cluster_is_better(
    search: ModelSearch, one_cluster: MixtureModel, best: ScoredModel
) -> None:
    """Fit a single cluster, and tell the user if its BIC is no worse than that of the `best`."""
    if best.cluster_model.model.cells == 1:
        return
    [single] = search.converge_best_of_groups([[Trial(one_cluster)]])
    if single.bic <= best.bic:
        note("The measures find no clusters: a single one has a lower BIC than these sizes.")
