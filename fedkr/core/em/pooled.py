"""Rows on this machine as a source of totals, so that a pooled fit searches as a run does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedkr.core.em.candidate import Candidate, Sums
from fedkr.core.em.k_means import Columns
from fedkr.core.em.known_means import known_distances
from fedkr.core.em.sample import Sample
from fedkr.core.em.search import Search
from fedkr.core.em.trials import Trials
from fedkr.core.lloyd import Fit
from fedkr.core.model import Array, Model
from fedkr.core.scaling import moments
from fedkr.limits import Sizes

_LEAST_SEARCHED = 50  # rows of a site


def rows_by_site(sites: Array) -> list[Array]:
    """The numbers of each site's rows."""
    index = np.unique(sites, return_inverse=True)[1]
    return np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])


@dataclass(frozen=True)
class SitesInMemory:
    """Adds up the sites' parts of a total, with no message between."""

    samples: Sequence[Sample]

    @property
    def rows(self) -> int:
        """Of all the sites."""
        return sum(len(sample.x) for sample in self.samples)

    @property
    def known(self) -> Array:
        """How many values each feature has."""
        return np.sum([(~np.isnan(sample.x)).sum(axis=0) for sample in self.samples], axis=0)

    def totals(self, candidates: Sequence[Candidate]) -> list[Sums]:
        """Each candidate's sums over all the sites."""
        totals = []
        for candidate in candidates:
            parts = [sample.sums(candidate) for sample in self.samples]
            totals.append({name: np.sum([part[name] for part in parts], 0) for name in parts[0]})
        return totals

    def thinned(self, rows: int, rng: np.random.Generator) -> "SitesInMemory":
        """About so many of the rows, drawn from every site."""
        share = rows / self.rows
        if share >= 1:
            return self
        samples = []
        for sample in self.samples:
            count = max(_LEAST_SEARCHED, int(share * len(sample.x)))
            kept = np.sort(rng.permutation(len(sample.x))[:count])
            weights = None if sample.weights is None else sample.weights[kept]
            samples.append(replace(sample, x=sample.x[kept], weights=weights))
        return SitesInMemory(samples)


class PooledRows:
    """Scaled rows `x`, with NaN for a gap. `sites` has each row's site, if those have offsets."""

    def __init__(
        self, x: Array, weights: Array | None, sites: Array | None, origins: Array
    ) -> None:
        self.x = x
        self.site_effects = sites is not None
        self._site_rows = [np.arange(len(x))] if sites is None else rows_by_site(sites)
        samples = [
            Sample(x[rows], self.site_effects, weights=None if weights is None else weights[rows])
            for rows in self._site_rows
        ]
        self.sites = SitesInMemory(samples)
        counts, means, squares = moments(x)
        self.columns = Columns(origins, means, squares / np.maximum(counts, 1), counts)

    def trials(
        self,
        shapes: Sequence[Sizes],
        fit_complete: Callable[[Array, Sizes], Model],
        searched_rows: int,
        rng: np.random.Generator,
    ) -> Trials:
        """Trials on about `searched_rows` rows, whose best models are then finished on all.

        `fit_complete` fits k-means to rows without gaps. The BIC can choose only on all the rows.
        """

        def usual_start(centred: bool) -> list[Model]:
            filled = self._filled(centred)
            return [fit_complete(filled, sizes) for sizes in shapes]

        searched = self.sites.thinned(searched_rows, rng) if shapes else self.sites
        return Trials(
            ask=searched.totals,
            columns=self.columns._replace(counts=searched.known),
            rows=searched.rows,
            shapes=shapes,
            usual_start=usual_start,
            site_effects=self.site_effects,
            new_rng=lambda: rng,
            final=Search(self.sites.totals, 1, len(self.x), self.columns.counts.sum(), rng),
        )

    def fit_of(self, candidate: Candidate, iterations: int) -> Fit:
        """The rows' clusters under a model, and their inertia."""
        model = candidate.model
        codes = np.empty((len(model.sizes), len(self.x)), np.int32)
        inertia = 0.0
        for rows, sample in zip(self._site_rows, self.sites.samples, strict=True):
            moved, placed = sample.placed(candidate)
            codes[:, rows] = placed.codes
            distances = known_distances(moved, model.compose(placed.codes))
            inertia += distances.sum() if sample.weights is None else distances @ sample.weights
        return Fit(model, codes, float(inertia), iterations)

    def _filled(self, centred: bool) -> Array:
        """The rows with the mean in each gap, and if `centred` less their site's mean."""
        if not centred:
            return np.where(np.isnan(self.x), self.columns.means, self.x)
        filled = np.empty_like(self.x)
        for rows, sample in zip(self._site_rows, self.sites.samples, strict=True):
            filled[rows] = sample.centred(self.columns.origins < 0)
        return filled
