"""Make rows on this machine a source of totals, so that a pooled fit searches as a run does."""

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

# A sample keeps at least this many rows of each site. More give a surer offset, and are slower.
_MIN_SAMPLED_ROWS_PER_SITE = 50


class PooledRows:
    """Pooled rows answer a search's trials in memory, as the sites of a run would by messages.

    `x` has shape (n_rows, n_features), in scaled units and with NaN for a gap. `row_sites` has
    each row's site if the sites have offsets, and is otherwise None.
    """

    def __init__(
        self, x: Array, weights: Array | None, row_sites: Array | None, level_columns: Array
    ) -> None:
        self.x = x
        self.site_effects = row_sites is not None

        if row_sites is None:
            self._indices_by_site = [np.arange(len(x))]
        else:
            self._indices_by_site = rows_by_site(row_sites)
        if weights is None:
            weights = np.ones(len(x))
        self.sites = [
            RowsWithGaps(x[indices], weights[indices]) for indices in self._indices_by_site
        ]

        counts, means, squares = column_moments(x)
        variances = squares / np.maximum(counts, 1)
        self.columns = FeatureStatistics(level_columns, means, variances, counts)

    def make_search(self, rng: np.random.Generator) -> ModelSearch:
        """Make a search that fits single models to all the rows."""
        return ModelSearch(
            measure_trials=partial(totals_over, self.sites),
            width=1,
            n_rows=len(self.x),
            n_values=self.columns.counts.sum(),
            rng=rng,
        )

    def make_start(
        self,
        set_sizes: Sequence[Sizes],
        fit_complete: Callable[[Array, Sizes], Model],
        n_sampled_rows: int,
        final_search: ModelSearch,
        runs_side_by_side: bool,
    ) -> EMStart:
        """Make a start on about `n_sampled_rows` rows, whose best models `final_search` finishes.

        `fit_complete` fits k-means to rows without gaps. Without `set_sizes` there is no sample,
        since the BIC can choose only on all the rows.
        """

        def mean_imputed_start(centre_sites: bool) -> MeanImputedStart:
            imputed = self._centred_by_site() if centre_sites else self._mean_imputed()
            return MeanImputedStart([[fit_complete(imputed, sizes)] for sizes in set_sizes])

        sample = self._sample(n_sampled_rows, final_search.rng) if set_sizes else self.sites
        known_by_site = [rows.known_mask(slice(None)).sum(axis=0) for rows in sample]
        return EMStart(
            measure_trials=partial(totals_over, sample),
            columns=self.columns._replace(counts=np.sum(known_by_site, axis=0)),
            n_rows=sum(rows.count for rows in sample),
            set_sizes=set_sizes,
            mean_imputed_start=mean_imputed_start,
            site_effects=self.site_effects,
            new_rng=lambda: final_search.rng,
            runs_side_by_side=runs_side_by_side,
            final_search=final_search,
        )

    def to_fit(self, cluster_model: ClusterModel, n_iter: int) -> Fit:
        """Assign all the rows under a model, and return their codes and inertia as a `Fit`."""
        model = cluster_model.model
        codes = np.empty((len(model.sizes), len(self.x)), np.int32)
        inertia = 0.0
        for indices, rows in zip(self._indices_by_site, self.sites, strict=True):
            assignment = cluster_model.e_step(rows)
            codes[:, indices] = assignment.codes
            inertia += assignment.rows.inertia(model, assignment.codes)
        return Fit(model, codes, inertia, n_iter)

    def _sample(self, n_rows: int, rng: np.random.Generator) -> list[RowsWithGaps]:
        """Draw about `n_rows` rows in all, with some from every site."""
        share = n_rows / len(self.x)
        if share >= 1:
            return self.sites

        sample = []
        for rows in self.sites:
            n_drawn = max(_MIN_SAMPLED_ROWS_PER_SITE, int(share * rows.count))
            drawn = np.sort(rng.permutation(rows.count)[:n_drawn])
            sample.append(rows.subset(drawn, rows.weights[drawn]))
        return sample

    def _mean_imputed(self) -> Array:
        """Return the rows with each gap filled by its column's mean."""
        return np.where(np.isnan(self.x), self.columns.means, self.x)

    def _centred_by_site(self) -> Array:
        """Return the rows less their site's mean, which also fills their gaps."""
        is_numeric = self.columns.level_columns < 0
        centred = np.empty_like(self.x)
        for indices, rows in zip(self._indices_by_site, self.sites, strict=True):
            centred[indices] = centre_site_rows(rows, is_numeric)
        return centred


def rows_by_site(row_sites: Array) -> list[Array]:
    """Return the indices of each site's rows, given each row's site. The sites come sorted."""
    _, site_indices = np.unique(row_sites, return_inverse=True)
    sorted_rows = np.argsort(site_indices, kind="stable")
    site_ends = np.cumsum(np.bincount(site_indices))
    return np.split(sorted_rows, site_ends[:-1])


def totals_over(sites: Sequence[Rows], trials: Sequence[Trial]) -> list[NamedSums]:
    """Add up each trial's sums over all the sites' rows, without any message."""
    totals: list[NamedSums] = [{} for _ in trials]
    for rows in sites:
        for total, trial in zip(totals, trials, strict=True):
            for name, site_sum in trial.cluster_model.measure(rows).items():
                total[name] = total.get(name, 0) + site_sum
    return totals
