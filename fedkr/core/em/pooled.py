"""Rows on this machine as a source of totals, so that a pooled fit searches as a run does."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums
from fedkr.core.em.mixture import FeatureStatistics
from fedkr.core.em.model_search import ModelSearch
from fedkr.core.em.scored_model import Trial
from fedkr.core.em.site_effects import centre_site_rows
from fedkr.core.em.start import EMStart, MeanImputedStart
from fedkr.core.lloyd import Fit
from fedkr.core.model import Array, Model
from fedkr.core.scaling import column_moments
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

_LEAST_SEARCHED = 50  # rows of a site


def rows_by_site(sites: Array) -> list[Array]:
    """The numbers of each site's rows."""
    index = np.unique(sites, return_inverse=True)[1]
    return np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])


def totals_over(sites: Sequence[Rows], trials: Sequence[Trial]) -> list[NamedSums]:
    """Each trial's sums over all the sites, with no message between."""
    totals: list[NamedSums] = [{} for _ in trials]
    for rows in sites:
        for total, trial in zip(totals, trials, strict=True):
            for name, part in trial.cluster_model.measure(rows).items():
                total[name] = total.get(name, 0) + part
    return totals


class PooledRows:
    """Scaled rows `x`, with NaN for a gap. `sites` has each row's site, if those have offsets."""

    def __init__(
        self, x: Array, weights: Array | None, sites: Array | None, origins: Array
    ) -> None:
        self.x = x
        self.site_effects = sites is not None
        self._numbers = [np.arange(len(x))] if sites is None else rows_by_site(sites)
        weights = np.ones(len(x)) if weights is None else weights
        self.sites = [RowsWithGaps(x[numbers], weights[numbers]) for numbers in self._numbers]
        counts, means, squares = column_moments(x)
        self.columns = FeatureStatistics(origins, means, squares / np.maximum(counts, 1), counts)

    def make_search(self, rng: np.random.Generator) -> ModelSearch:
        """A search that steps single models on all the rows."""
        ask = partial(totals_over, self.sites)
        return ModelSearch(ask, 1, len(self.x), self.columns.counts.sum(), rng)

    def make_start(
        self,
        shapes: Sequence[Sizes],
        fit_complete: Callable[[Array, Sizes], Model],
        searched_rows: int,
        final: ModelSearch,
        searches: bool,
    ) -> EMStart:
        """A start on about `searched_rows` rows, whose best models the `final` search finishes.

        `fit_complete` fits k-means to rows without gaps. The BIC can choose only on all the rows.
        """

        def usual_start(by_site: bool) -> MeanImputedStart:
            filled = self._centred() if by_site else self._filled()
            return MeanImputedStart([[fit_complete(filled, sizes)] for sizes in shapes])

        searched = self._thinned(searched_rows, final.rng) if shapes else self.sites
        known = np.sum([rows.known_mask(slice(None)).sum(axis=0) for rows in searched], axis=0)
        return EMStart(
            measure_trials=partial(totals_over, searched),
            columns=self.columns._replace(counts=known),
            n_rows=sum(rows.count for rows in searched),
            set_sizes=shapes,
            mean_imputed_start=usual_start,
            site_effects=self.site_effects,
            new_rng=lambda: final.rng,
            runs_side_by_side=searches,
            final_search=final,
        )

    def to_fit(self, candidate: ClusterModel, iterations: int) -> Fit:
        """The rows' clusters under a model, and their inertia."""
        model = candidate.model
        codes = np.empty((len(model.sizes), len(self.x)), np.int32)
        inertia = 0.0
        for numbers, rows in zip(self._numbers, self.sites, strict=True):
            assignment = candidate.e_step(rows)
            codes[:, numbers] = assignment.codes
            inertia += assignment.rows.inertia(model, assignment.codes)
        return Fit(model, codes, inertia, iterations)

    def _thinned(self, wanted: int, rng: np.random.Generator) -> list[RowsWithGaps]:
        """About so many of the rows, drawn from every site."""
        share = wanted / len(self.x)
        if share >= 1:
            return self.sites
        thinned = []
        for rows in self.sites:
            count = max(_LEAST_SEARCHED, int(share * rows.count))
            kept = np.sort(rng.permutation(rows.count)[:count])
            thinned.append(rows.subset(kept, rows.weights[kept]))
        return thinned

    def _filled(self) -> Array:
        return np.where(np.isnan(self.x), self.columns.means, self.x)

    def _centred(self) -> Array:
        x = np.empty_like(self.x)
        for numbers, rows in zip(self._numbers, self.sites, strict=True):
            x[numbers] = centre_site_rows(rows, self.columns.level_columns < 0)
        return x
