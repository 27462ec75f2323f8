"""Finding first models by trial, from totals. It is the same for pooled rows and for sites."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fedkr.core.bic import BLIND_TO_LEVELS
from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.k_means import KMeans
from fedkr.core.em.mixture import Columns, MixtureModel
from fedkr.core.em.patches import search_on_patches
from fedkr.core.em.search import Ask, ScoredModel, Search, Trial, lowest_bic, mean_row, search_width
from fedkr.core.em.site_choice import with_offsets_or_not
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.model import Array, Model
from fedkr.core.statistics import pair_count
from fedkr.errors import FedkrError, note
from fedkr.limits import Sizes

_AUTO_CLUSTERS = 6  # for which to plan the width of a search that has yet to find their number
_MOST_CLUSTERS = 24
_RUNNERS_UP = 8
_FEW_GAPS = 0.05  # of the rows, in any column
_STEPS_BEFORE_ROUNDS = 5  # of a single size, which the rounds then finish
_K_MEANS_PATIENCE, _MIXTURE_PATIENCE = 4, 2


class Found(NamedTuple):
    """What a start ends with."""

    each: list[ScoredModel]  # the best model of each size that was asked for, or the one by BIC
    by_bic: Sequence[ScoredModel] = ()  # where the BIC chose: all that it tried, the best first


class UsualStart(NamedTuple):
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

    `usual_start` fits each size to rows whose gaps hold the mean. Its argument says whether each
    site's rows are first centred.
    """

    ask: Ask
    columns: Columns
    rows: int
    shapes: Sequence[Sizes]
    usual_start: Callable[[bool], UsualStart]
    site_effects: bool
    new_rng: Callable[[], np.random.Generator]
    searches: bool = True  # whether several candidates go side by side
    final: Search | None = None  # on all the rows, where `ask` sees a sample of them

    def k_means(self, insist_on_offsets: bool = False) -> Found:
        """The best k-means models."""
        columns = self.columns
        pairs = pair_count(self.shapes[-1]) if self.shapes else 0
        search = self._search(len(columns.means) * (2 + pairs // self._clusters))
        if self.shapes:
            each = search.exact(self._k_means_of_each_size(search, insist_on_offsets))
            return Found(self._finished(each))
        if (columns.origins >= 0).any():
            note(BLIND_TO_LEVELS)
        tried = self._by_bic(search, KMeans(Model.of([columns.means[None]]), columns.origins))
        return Found(self._finished(tried[:1]), tried)

    def mixtures(self, one_cluster: MixtureModel) -> Found:
        """The best mixtures like that one: from fits of k-means, or by growing it."""
        shapes = one_cluster.sum_shapes(one_cluster.form).values()
        search = self._search(sum(int(np.prod(shape)) for shape in shapes))
        one_cluster = one_cluster.calibrated(lambda own: self.ask([Trial(own)])[0])
        if self.shapes:
            k_means = replace(self, final=None).k_means().each
            leaders = search.best_of(_seeds(search, one_cluster, k_means))
            found = Found(search.improved(leaders, _MIXTURE_PATIENCE))
        else:
            tried = self._by_bic(search, one_cluster)
            found = Found(tried[:1], tried)
        final = self.final or search
        each = self._finished(found.each)
        best = lowest_bic(each).candidate.bare
        assert isinstance(best, MixtureModel)
        if best.tightens_limits():
            each = final.finished(each)
        if len(each) > 1:
            _remark_on_one_cluster(final, one_cluster, lowest_bic(each))
        return Found(each, found.by_bic)

    @property
    def _clusters(self) -> int:
        """The protocentroids of the largest size."""
        return sum(self.shapes[-1]) if self.shapes else _AUTO_CLUSTERS

    @property
    def _can_have_offsets(self) -> bool:
        return self.site_effects and bool((self.columns.origins < 0).any())

    def _search(self, values_a_cluster: int) -> Search:
        """A search that is as wide as is cheap, where a cluster's sums have so many values."""
        width = search_width(self._clusters * values_a_cluster) if self.searches else 1
        values = self.columns.counts.sum()
        thrifty = len(self.shapes) > 1
        return Search(self.ask, width, self.rows, values, self.new_rng(), thrifty)

    def _finished(self, each: list[ScoredModel]) -> list[ScoredModel]:
        """The models, fitted to all the rows."""
        return self.final.finished(each) if self.final else each

    def _without_offsets(self, bare: ClusterModel) -> ClusterModel:
        return WithSiteEffects(bare, has_offsets=False) if self.site_effects else bare

    def _k_means_of_each_size(self, search: Search, insists: bool) -> list[ScoredModel]:
        origins = self.columns.origins
        usual = self.usual_start(False)
        firsts = [
            [Trial(self._without_offsets(KMeans(model, origins))) for model in group]
            for group in usual.models
        ]
        plain = self._improved(search, firsts, None if self.site_effects else usual.points)
        if not self._can_have_offsets:
            return plain
        shifted = []
        for (model, *_), fit in zip(self.usual_start(True).models, plain, strict=True):
            vectors = model.vectors.copy()
            vectors[model.span(0)] += mean_row(fit) * (origins < 0)
            shifted.append([Trial(WithSiteEffects(KMeans(model.replace(vectors), origins)))])
        centred = search.improved(self._improved(search, shifted), 1)
        return with_offsets_or_not(search, plain, centred, insists)

    def _improved(
        self, search: Search, rivals: Sequence[Sequence[Trial]], points: Array | None = None
    ) -> list[ScoredModel]:
        """The usual start is not trusted with many gaps, which pull a site's rows together."""
        has_few_gaps = self.columns.counts.min() > (1 - _FEW_GAPS) * search.rows
        usual = [group[0] for group in rivals]
        if len(usual) == 1 and not self.final:
            racing = replace(search, most_steps=_STEPS_BEFORE_ROUNDS)
        else:
            racing = search
        if has_few_gaps or search.width == 1:
            return racing.leaders(rivals, fine=True)
        on_patches = (
            None if points is None else search_on_patches(search, points, self.columns.origins)
        )
        if on_patches is None:
            return _searched(search, usual)
        # The patches are only a likeness of the rows, so the usual start runs along.
        groups = []
        for first, best in zip(usual, _searched(on_patches, usual), strict=True):
            # Among several sizes a poor minimum could decide the choice, so more run along.
            restarts = on_patches.restarts(best, _RUNNERS_UP if len(usual) > 1 else 0)
            found = [best, *(on_patches.settle(restarts) if restarts else ())]
            trials = [first, *(own.trial for own in found)]
            groups.append([racing.rounded(trial, best.total) for trial in trials])
        return racing.leaders(groups, fine=True)

    def _by_bic(self, search: Search, one_cluster: ClusterModel) -> list[ScoredModel]:
        """Each number of clusters that was tried, the best first."""
        most = min(_MOST_CLUSTERS, search.rows // 2)
        plain = search.sizes(self._without_offsets(one_cluster), most)
        if not self._can_have_offsets:
            return plain
        centred = search.sizes(WithSiteEffects(one_cluster), most)
        # Without offsets, more clusters can stand in for them, so like is compared with like.
        cells = centred[0].candidate.model.cells
        rival = next((own for own in plain if own.candidate.model.cells == cells > 1), plain[0])
        [best] = with_offsets_or_not(search, [rival], centred[:1])
        return plain if best is rival else [best, *centred[1:]]


def _searched(search: Search, firsts: Sequence[Trial]) -> list[ScoredModel]:
    """For each: the best that restarts and moves can find."""
    found = search.settle(firsts, fine=True)
    groups = [[fit.trial, *search.restarts(fit, search.width - 1)] for fit in found]
    return search.improved(search.best_of(groups), _K_MEANS_PATIENCE)


def _seeds(search: Search, like: MixtureModel, k_means: list[ScoredModel]) -> list[list[Trial]]:
    """For each size: mixtures from its best k-means fit, and from some others."""
    count = search.width - 1
    starts = [start for best in k_means for start in search.restarts(best, count)]
    others = iter(search.settle(starts) if starts else ())
    groups = [[best, *islice(others, count)] for best in k_means]
    return [[restarted(like, fit) for fit in group] for group in groups]


def restarted(like: ClusterModel, k_means: ScoredModel) -> Trial:
    """A model `like` that one, with the clusters and the site effects of a fit of k-means."""
    candidate = k_means.candidate
    return k_means.trial.of(candidate.like(like.bare.restarted(candidate.bare, k_means.total)))


def _remark_on_one_cluster(search: Search, one_cluster: MixtureModel, best: ScoredModel) -> None:
    if best.candidate.model.cells == 1:
        return
    [alone] = search.best_of([[Trial(one_cluster)]])
    if alone.bic <= best.bic:
        note("The measures find no clusters: a single one has a lower BIC than these sizes.")
