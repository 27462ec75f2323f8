"""Finding a first mixture, from the best k-means models or by growing one cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from fedkr.core.em.candidate import Candidate
from fedkr.core.em.k_means import by_bic, restarts
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.mixture import MixtureCandidate
from fedkr.core.em.search import Search, Tried, bic_of
from fedkr.core.em.trials import Found, Trials
from fedkr.core.em.variance_floor import VarianceFloor
from fedkr.core.model import Model
from fedkr.errors import FedkrError, note
from fedkr.limits import Sizes

_ROWS_A_NUMBER = 4  # that a covariance matrix needs
_WIDEST_MATRIX, _MOST_VALUES = 200, 2**24  # by default, and at all
_PATIENCE = 2


def check_one_set(shapes: Sequence[Sizes]) -> None:
    """Refuse Khatri-Rao sets, which a mixture can't have."""
    if any(len(sizes) > 1 for sizes in shapes):
        raise FedkrError(
            "A mixture has one set of clusters. Give --sets one number, a range or auto."
        )


@dataclass(frozen=True)
class MixtureStart:
    """Makes mixtures that share one floor on their variances."""

    trials: Trials
    asked_covariance: str  # or auto
    floor_share: float | None  # of a column's variance

    @cached_property
    def floor(self) -> VarianceFloor:
        """The least variances. The search may raise them."""
        columns = self.trials.columns
        return VarianceFloor.of(columns.variances[columns.origins < 0], self.floor_share)

    def around(self, model: Model) -> MixtureCandidate:
        """A mixture with those means, equal weights, and each column's own variance."""
        means = KnownMeans(model, self.trials.columns.origins)
        return MixtureCandidate.around(means, self.floor, self._covariance)

    def going_on_from(self, first: Candidate, raised: Sequence[int]) -> MixtureCandidate:
        """A saved mixture, whose floor was `raised` in those columns. k-means gives only means."""
        if len(first.model.sizes) > 1:
            raise FedkrError("A mixture has one set of clusters, and the model of --init several.")
        if not isinstance(first, MixtureCandidate):
            return self.around(first.model)
        if self.asked_covariance not in ("auto", first.covariance):
            raise FedkrError(
                f"The model of --init has --covariance {first.covariance}. Leave that out."
            )
        self.floor.lift(np.isin(range(first.numeric.sum()), raised))
        return replace(first, floor=self.floor)

    def search(self) -> Found:
        """The best mixtures."""
        trials = self.trials
        one_cluster = self.around(Model.of([trials.columns.means[None]]))
        search = trials.search(2 * len(trials.columns.means) + one_cluster.covariances[0].size // 2)
        one_cluster = self._without_wild_rows(search, one_cluster)
        if trials.shapes:
            k_means = replace(trials, final=None).k_means().each
            seeds = _seeds(search, one_cluster, k_means)
            found = Found(search.improved(search.best_of(seeds), _PATIENCE))
        else:
            tried = by_bic(search, one_cluster, trials.site_effects)
            found = Found(tried[:1], tried)
        final = trials.final or search
        each = self._without_collapse(final, trials.finished(found.each))
        if len(each) > 1:
            _remark_on_one_cluster(final, one_cluster, min(each, key=bic_of))
        return Found(each, found.by_bic)

    def _without_collapse(self, search: Search, each: list[Tried]) -> list[Tried]:
        """If even the best has a collapsed cluster, refit all under a higher floor."""
        best = min(each, key=bic_of).candidate
        assert isinstance(best, MixtureCandidate)
        if not best.collapsed.any():
            return each
        self.floor.lift(best.collapsed)
        return search.finished(each)

    def _without_wild_rows(self, search: Search, one_cluster: MixtureCandidate) -> MixtureCandidate:
        """Fit one cluster, and take the columns' variances from that, for the floor."""
        fitted = replace(one_cluster, floor=VarianceFloor.of(one_cluster.variances[0], 0.0))
        for _ in range(2):  # the first step finds the mean, about which the second keeps its digits
            fitted = fitted.stepped(search.ask([fitted])[0])
        floor = self.floor
        # With gaps or in fixed point these are rough, so they count only where they differ much.
        swamped = fitted.variances[0] < floor.columns / 4
        floor.columns = np.where(swamped & floor.varies, fitted.variances[0], floor.columns)
        return replace(fitted, floor=floor, covariances=floor.applied(fitted.covariances))

    @cached_property
    def _covariance(self) -> str:
        """The kind that was asked for, or the richest that the rows can bear."""
        trials, asked = self.trials, self.asked_covariance
        numbers = int((trials.columns.origins < 0).sum())
        if not numbers:
            return "diag"
        matrices = {"full": trials.clusters, "tied": 1}.get(asked, 0)
        if matrices * numbers**2 > _MOST_VALUES:
            raise FedkrError(
                f"{numbers:,} columns are too many for {asked}. Use --covariance diag."
            )
        if asked != "auto":
            return asked
        needed = _ROWS_A_NUMBER * (numbers + 1)
        clusters = trials.clusters if trials.shapes else 2
        if trials.rows >= needed * clusters and numbers <= _WIDEST_MATRIX:
            return "full"
        chosen = "tied" if trials.rows >= needed and numbers <= _WIDEST_MATRIX else "diag"
        note(
            f"{(trials.final or trials).rows:,} rows can't bear a full covariance of {numbers:,} "
            f"columns for each cluster, so it is {chosen}. See --covariance."
        )
        return chosen


def _seeds(
    search: Search, like: MixtureCandidate, k_means: list[Tried]
) -> list[list[MixtureCandidate]]:
    """For each size: mixtures from its best k-means fit, and from some others."""
    count = search.width - 1
    starts = [start for best in k_means for start in restarts(search, best, count)]
    others = iter(search.settle(starts) if starts else ())
    return [[like.restarted(*fit) for fit in (best, *islice(others, count))] for best in k_means]


def _remark_on_one_cluster(search: Search, one_cluster: MixtureCandidate, best: Tried) -> None:
    if best.candidate.model.cells == 1:
        return
    [alone] = search.best_of([[one_cluster]])
    if bic_of(alone) <= bic_of(best):
        note("The measures find no clusters: a single one has a lower BIC than these sizes.")
