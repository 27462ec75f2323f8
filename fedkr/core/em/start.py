"""Finding first models by trial, from totals. It is the same for pooled rows and for sites."""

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

# TODO37 joined: Small groups of rows with gaps, on which a server can search with no trip to the sites.
# TODO37 joined:
# TODO37 joined: A model's inertia on the groups' means, each weighted by its count, differs from that on the rows
# TODO37 joined: by a constant, as long as the model keeps each group whole.

_STEPS = 2  # that the groups take on the rows, before they are measured


def search_on_group_means(search: ModelSearch, points: Array, origins: Array) -> ModelSearch | None:
    """A search like that one, on the rows around the `points`. None if the floor hides most."""
    [patches] = search.score([Trial(KMeansModel(Model.from_sets([points]), origins))])
    for _ in range(_STEPS):
        [patches] = search.score([search.m_step(patches)])
    total = patches.total
    known = total["known"].astype(np.float64)
    if known.sum() < search.n_values / 2:
        return None
    means = patches.cluster_model.m_step(total).model.vectors
    explained = float((known * (means - patches.cluster_model.model.vectors) ** 2).sum())
    within = max(float(total["loss"]) - explained, 0.0)
    used = known.any(axis=1)
    rows = RowsWithGaps.from_group_means(means[used], known[used])
    ask = partial(_totals, rows, within)
    return ModelSearch(ask, search.width, search.n_rows, search.n_values, search.rng)


def _totals(rows: RowsWithGaps, within: float, trials: Sequence[Trial]) -> list[NamedSums]:
    totals = [trial.cluster_model.measure(rows) for trial in trials]
    return [total | {"loss": total["loss"] + within} for total in totals]


_AUTO_CLUSTERS = 6  # for which to plan the width of a search that has yet to find their number
_MOST_CLUSTERS = 24
_RUNNERS_UP = 8
_FEW_GAPS = 0.05  # of the rows, in any column
_STEPS_BEFORE_ROUNDS = 5  # of a single size, which the rounds then finish
_K_MEANS_PATIENCE, _MIXTURE_PATIENCE = 4, 2


class EMStartResult(NamedTuple):
    """What a start ends with."""

    best_by_size: list[
        ScoredModel
    ]  # the best model of each size that was asked for, or the one by BIC
    tried_by_bic: Sequence[
        ScoredModel
    ] = ()  # where the BIC chose: all that it tried, the best first


class MeanImputedStart(NamedTuple):
    """What k-means makes of rows whose gaps hold the mean."""

    models: list[list[Model]]  # for each size the best, and then any close rivals
    points: Array | None = None  # many means among the rows, where a trip is dear


def check_one_set(shapes: Sequence[Sizes]) -> None:
    """Refuse Khatri-Rao sets, which a mixture can't have."""
    if any(len(sizes) > 1 for sizes in shapes):
        raise FedkrError(
            "A mixture has one set of clusters. Give --sets one number, a range or auto."
        )


@dataclass(frozen=True)
class EMStart:
    """A source of totals, and the sizes to fit to them. Without `shapes`, the BIC chooses one.

    `mean_imputed_start` fits each size to rows whose gaps hold the mean. Its argument says whether each
    site's rows are first centred.
    """

    measure_trials: MeasureTrials
    columns: FeatureStatistics
    n_rows: int
    set_sizes: Sequence[Sizes]
    mean_imputed_start: Callable[[bool], MeanImputedStart]
    site_effects: bool
    new_rng: Callable[[], np.random.Generator]
    runs_side_by_side: bool = True  # whether several candidates go side by side
    final_search: ModelSearch | None = None  # on all the rows, where `ask` sees a sample of them

    def fit_k_means(self, insist_on_offsets: bool = False) -> EMStartResult:
        """The best k-means models."""
        columns = self.columns
        pairs = n_protocentroid_pairs(self.set_sizes[-1]) if self.set_sizes else 0
        search = self._search(len(columns.means) * (2 + pairs // self._clusters))
        if self.set_sizes:
            each = search.refit_unquantised(self._k_means_of_each_size(search, insist_on_offsets))
            return EMStartResult(self._finished(each))
        if (columns.level_columns >= 0).any():
            note(CATEGORIES_NOTE)
        tried = self._by_bic(
            search, KMeansModel(Model.from_sets([columns.means[None]]), columns.level_columns)
        )
        return EMStartResult(self._finished(tried[:1]), tried)

    def fit_mixtures(self, one_cluster: MixtureModel) -> EMStartResult:
        """The best mixtures like that one: from fits of k-means, or by growing it."""
        shapes = one_cluster.sum_shapes(one_cluster.dimensions).values()
        search = self._search(sum(int(np.prod(shape)) for shape in shapes))
        one_cluster = one_cluster.calibrate(lambda own: self.measure_trials([Trial(own)])[0])
        if self.set_sizes:
            k_means = replace(self, final_search=None).fit_k_means().best_by_size
            leaders = search.converge_best_of_groups(_seeds(search, one_cluster, k_means))
            found = EMStartResult(search.improve_by_split_and_merge(leaders, _MIXTURE_PATIENCE))
        else:
            tried = self._by_bic(search, one_cluster)
            found = EMStartResult(tried[:1], tried)
        final = self.final_search or search
        each = self._finished(found.best_by_size)
        best = lowest_bic(each).cluster_model.without_site_effects
        assert isinstance(best, MixtureModel)
        if best.tighten_limits():
            each = final.run_to_convergence(each)
        if len(each) > 1:
            _remark_on_one_cluster(final, one_cluster, lowest_bic(each))
        return EMStartResult(each, found.tried_by_bic)

    @property
    def _clusters(self) -> int:
        """The protocentroids of the largest size."""
        return sum(self.set_sizes[-1]) if self.set_sizes else _AUTO_CLUSTERS

    @property
    def _can_have_offsets(self) -> bool:
        return self.site_effects and bool((self.columns.level_columns < 0).any())

    def _search(self, values_a_cluster: int) -> ModelSearch:
        """A search that is as wide as is cheap, where a cluster's sums have so many values."""
        width = search_width(self._clusters * values_a_cluster) if self.runs_side_by_side else 1
        values = self.columns.counts.sum()
        thrifty = len(self.set_sizes) > 1
        return ModelSearch(self.measure_trials, width, self.n_rows, values, self.new_rng(), thrifty)

    def _finished(self, each: list[ScoredModel]) -> list[ScoredModel]:
        """The models, fitted to all the rows."""
        return self.final_search.run_to_convergence(each) if self.final_search else each

    def _without_offsets(self, bare: ClusterModel) -> ClusterModel:
        return WithSiteEffects(bare, has_offsets=False) if self.site_effects else bare

    def _k_means_of_each_size(self, search: ModelSearch, insists: bool) -> list[ScoredModel]:
        origins = self.columns.level_columns
        usual = self.mean_imputed_start(False)
        firsts = [
            [Trial(self._without_offsets(KMeansModel(model, origins))) for model in group]
            for group in usual.models
        ]
        plain = self._improved(search, firsts, None if self.site_effects else usual.points)
        if not self._can_have_offsets:
            return plain
        shifted = []
        for (model, *_), fit in zip(self.mean_imputed_start(True).models, plain, strict=True):
            vectors = model.vectors.copy()
            vectors[model.set_slice(0)] += mean_row(fit) * (origins < 0)
            shifted.append([Trial(WithSiteEffects(KMeansModel(model.replace(vectors), origins)))])
        centred = search.improve_by_split_and_merge(self._improved(search, shifted), 1)
        return choose_site_effects(search, plain, centred, insists)

    def _improved(
        self, search: ModelSearch, rivals: Sequence[Sequence[Trial]], points: Array | None = None
    ) -> list[ScoredModel]:
        """The usual start is not trusted with many gaps, which pull a site's rows together."""
        has_few_gaps = self.columns.counts.min() > (1 - _FEW_GAPS) * search.n_rows
        usual = [group[0] for group in rivals]
        if len(usual) == 1 and not self.final_search:
            racing = replace(search, max_iter=_STEPS_BEFORE_ROUNDS)
        else:
            racing = search
        if has_few_gaps or search.width == 1:
            return racing.best_of_groups(rivals, fine=True)
        on_patches = (
            None
            if points is None
            else search_on_group_means(search, points, self.columns.level_columns)
        )
        if on_patches is None:
            return _searched(search, usual)
        # The patches are only a likeness of the rows, so the usual start runs along.
        groups = []
        for first, best in zip(usual, _searched(on_patches, usual), strict=True):
            # Among several sizes a poor minimum could decide the choice, so more run along.
            restarts = on_patches.random_restarts(best, _RUNNERS_UP if len(usual) > 1 else 0)
            found = [best, *(on_patches.run_em(restarts) if restarts else ())]
            trials = [first, *(own.trial for own in found)]
            groups.append([racing.quantise(trial, best.total) for trial in trials])
        return racing.best_of_groups(groups, fine=True)

    def _by_bic(self, search: ModelSearch, one_cluster: ClusterModel) -> list[ScoredModel]:
        """Each number of clusters that was tried, the best first."""
        most = min(_MOST_CLUSTERS, search.n_rows // 2)
        plain = search.grow_by_bic(self._without_offsets(one_cluster), most)
        if not self._can_have_offsets:
            return plain
        centred = search.grow_by_bic(WithSiteEffects(one_cluster), most)
        # Without offsets, more clusters can stand in for them, so like is compared with like.
        cells = centred[0].cluster_model.model.cells
        rival = next((own for own in plain if own.cluster_model.model.cells == cells > 1), plain[0])
        [best] = choose_site_effects(search, [rival], centred[:1])
        return plain if best is rival else [best, *centred[1:]]


def _searched(search: ModelSearch, firsts: Sequence[Trial]) -> list[ScoredModel]:
    """For each: the best that restarts and moves can find."""
    found = search.run_em(firsts, fine=True)
    groups = [[fit.trial, *search.random_restarts(fit, search.width - 1)] for fit in found]
    return search.improve_by_split_and_merge(
        search.converge_best_of_groups(groups), _K_MEANS_PATIENCE
    )


def _seeds(
    search: ModelSearch, like: MixtureModel, k_means: list[ScoredModel]
) -> list[list[Trial]]:
    """For each size: mixtures from its best k-means fit, and from some others."""
    count = search.width - 1
    starts = [start for best in k_means for start in search.random_restarts(best, count)]
    others = iter(search.run_em(starts) if starts else ())
    groups = [[best, *islice(others, count)] for best in k_means]
    return [[trial_from_k_means(like, fit) for fit in group] for group in groups]


def trial_from_k_means(like: ClusterModel, k_means: ScoredModel) -> Trial:
    """A model `like` that one, with the clusters and the site effects of a fit of k-means."""
    candidate = k_means.cluster_model
    return k_means.trial.with_model(
        candidate.with_same_site_effects(
            like.without_site_effects.init_from_k_means(
                candidate.without_site_effects, k_means.total
            )
        )
    )


def _remark_on_one_cluster(
    search: ModelSearch, one_cluster: MixtureModel, best: ScoredModel
) -> None:
    if best.cluster_model.model.cells == 1:
        return
    [alone] = search.converge_best_of_groups([[Trial(one_cluster)]])
    if alone.bic <= best.bic:
        note("The measures find no clusters: a single one has a lower BIC than these sizes.")
