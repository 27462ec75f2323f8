"""Whether the clusters are just the sites, how far they spread, and how the sites differ."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import Shapes, Sums, quotients
from fedkr.core.em.search import Trial
from fedkr.core.floor import floor_for_spreads
from fedkr.core.model import Array
from fedkr.core.scaling import moments
from fedkr.core.search.rows import sums_by_group
from fedkr.core.statistics import count_rows
from fedkr.core.validity import concentration
from fedkr.data.doubts import site_against_pooled
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import NOT_ANSWERED, Field, Shape, Total
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.site import AskedSite
from fedkr.queries.validity import WithConsent


@dataclass(frozen=True, eq=False)
class SiteShares(WithConsent):
    """Each cell's rows, and the `concentration` of each cell and protocentroid at the sites."""

    whole = ("rows", "sites")

    def shapes(self, at: int) -> Shapes:
        cells, lines = (self.cells(at),), (sum(self.sizes[at]),)
        return {"rows": cells, "cells": cells, "lines": lines, "sites": ()}

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        model, codes = trial.candidate.model, trial.candidate.e_step(site.sample()).codes
        rows = np.bincount(model.labels(codes), minlength=model.cells)
        by_set = np.split(count_rows(model.sizes, codes), model.offsets[1:-1])
        lines = np.concatenate(list(map(concentration, by_set)))
        return {"rows": rows, "cells": concentration(rows), "lines": lines, "sites": np.array(1)}


@dataclass(frozen=True, eq=False)
class MapSpread(WithConsent):
    """Each cell's residuals along the two directions of a `plane`: their sums and products."""

    whole = ("counted",)

    def given_shapes(self, at: int) -> Shapes:
        return {"plane": (2, self.features)}

    def shapes(self, at: int) -> Shapes:
        return {"counted": (self.cells(at),), "terms": (self.cells(at), 5)}

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        model = trial.candidate.model
        assigned, labels = self.assigned(site, trial)
        residuals = assigned.observed() - model.compose(model.codes(labels))
        has, least = ~np.isnan(residuals), floor_for_spreads(site.floor)
        has &= (sums_by_group(labels[None], model.cells, has) >= least)[labels]
        across, up = given["plane"] @ np.where(has, residuals, 0).T
        terms = np.column_stack([across, up, across**2, across * up, up**2])
        rows = np.bincount(labels, minlength=model.cells)
        sums = sums_by_group(labels[None], model.cells, terms)
        return {"counted": np.where(rows >= least, rows, 0), "terms": sums}


@dataclass(frozen=True, eq=False)
class OfTheColumns(Total):
    """About the features' observed values, in scaled units, whatever the clusters."""

    discloses = only(Disclosure.SITE_CHECKS)
    repeats = False

    means: Array

    def check(self, site: AskedSite) -> None:
        if site.round or self.means.shape != site.origins.shape:
            raise BadMessage(NOT_ANSWERED)

    @staticmethod
    def own_moments(site: AskedSite) -> Array:
        found = moments(site.observed)
        return found * (found[0] >= floor_for_spreads(site.floor))


@dataclass(frozen=True, eq=False)
class ColumnSpread(OfTheColumns):
    """Each feature's gaps, and its sum and squares about `means`: in all, and between the sites."""

    def fields(self, shape: Shape) -> list[Field]:
        counts = [Field(name, self.means.shape, counts=True) for name in ("known", "gaps", "sites")]
        return [*counts, *(Field(name, self.means.shape) for name in ("sums", "within", "between"))]

    def measure(self, site: AskedSite) -> Values:
        known, means, within = self.own_moments(site)
        sums, x = known * (means - self.means), site.observed
        gaps = np.isnan(x).sum(axis=0) if len(x) >= site.floor else np.zeros(len(known), int)
        counts = {"known": known.astype(int), "gaps": gaps, "sites": (known > 0).astype(int)}
        return counts | {"sums": sums, "within": within, "between": quotients(sums**2, known)}


@dataclass(frozen=True, eq=False)
class PooledColumns(OfTheColumns):
    """It asks for nothing. A site compares itself with these figures, and tells its own user."""

    counts: Array
    squares: Array

    def check(self, site: AskedSite) -> None:
        super().check(site)
        if not self.means.shape == self.counts.shape == self.squares.shape:
            raise BadMessage("its figures do not fit its columns")

    def measure(self, site: AskedSite) -> Values:
        pooled = np.stack([self.counts, self.means, self.squares])
        with np.errstate(all="ignore"):
            given = self.own_moments(site), pooled, site.schema, site.setup.scaling
            for remark in site_against_pooled(*given):
                site.tell_user(remark)
        return {}
