"""Whether the clusters are just the sites, how far they spread, and how the sites differ."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import ArrayShapes, NamedSums, divide_or_zero
from fedkr.core.em.scored_model import Trial
from fedkr.core.min_cluster_size import min_size_for_variances
from fedkr.core.model import Array
from fedkr.core.scaling import column_moments
from fedkr.core.search.rows import sums_by_group
from fedkr.core.statistics import protocentroid_counts
from fedkr.core.validity import cramers_v_part
from fedkr.data.sites.column_diagnostics import compare_site_with_others
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.base import NOT_ANSWERED, Field, QueryContext, Total
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.site_rows import QueriedSite
from fedkr.queries.validity import ConsentedStudyQuery


@dataclass(frozen=True, eq=False)
class SiteShares(ConsentedStudyQuery):
    """Each cell's rows, and the `concentration` of each cell and protocentroid at the sites."""

    count_fields = ("rows", "sites")

    def field_shapes(self, at: int) -> ArrayShapes:
        cells, lines = (self.n_cells(at),), (sum(self.sizes[at]),)
        return {"rows": cells, "cells": cells, "lines": lines, "sites": ()}

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        model, codes = (
            trial.cluster_model.model,
            trial.cluster_model.e_step(site.trial_rows()).codes,
        )
        rows = np.bincount(model.labels(codes), minlength=model.cells)
        by_set = np.split(protocentroid_counts(model.sizes, codes), model.offsets[1:-1])
        lines = np.concatenate(list(map(cramers_v_part, by_set)))
        return {"rows": rows, "cells": cramers_v_part(rows), "lines": lines, "sites": np.array(1)}


@dataclass(frozen=True, eq=False)
class MapSpread(ConsentedStudyQuery):
    """Each cell's residuals along the two directions of a `plane`: their sums and products."""

    count_fields = ("counted",)

    def extra_array_shapes(self, at: int) -> ArrayShapes:
        return {"plane": (2, self.n_features)}

    def field_shapes(self, at: int) -> ArrayShapes:
        return {"counted": (self.n_cells(at),), "terms": (self.n_cells(at), 5)}

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        model = trial.cluster_model.model
        assigned, labels = self.assign_cells(site, trial)
        residuals = assigned.to_array() - model.compose(model.codes(labels))
        has, least = ~np.isnan(residuals), min_size_for_variances(site.min_cluster_size)
        has &= (sums_by_group(labels[None], model.cells, has) >= least)[labels]
        across, up = given["plane"] @ np.where(has, residuals, 0).T
        terms = np.column_stack([across, up, across**2, across * up, up**2])
        rows = np.bincount(labels, minlength=model.cells)
        sums = sums_by_group(labels[None], model.cells, terms)
        return {"counted": np.where(rows >= least, rows, 0), "terms": sums}


@dataclass(frozen=True, eq=False)
class ColumnCheckQuery(Total):
    """About the features' observed values, in scaled units, whatever the clusters."""

    discloses = disclosure_set(Disclosure.SITE_CHECKS)
    resembles_last_total = False

    means: Array

    def check(self, site: QueriedSite) -> None:
        if site.round or self.means.shape != site.level_columns.shape:
            raise BadMessage(NOT_ANSWERED)

    @staticmethod
    def observed_moments(site: QueriedSite) -> Array:
        found = column_moments(site.observed_values)
        return found * (found[0] >= min_size_for_variances(site.min_cluster_size))


@dataclass(frozen=True, eq=False)
class ColumnSpread(ColumnCheckQuery):
    """Each feature's gaps, and its sum and squares about `means`: in all, and between the sites."""

    def fields(self, shape: QueryContext) -> list[Field]:
        counts = [
            Field(name, self.means.shape, is_count=True) for name in ("known", "gaps", "sites")
        ]
        return [*counts, *(Field(name, self.means.shape) for name in ("sums", "within", "between"))]

    def measure(self, site: QueriedSite) -> FieldValues:
        known, means, within = self.observed_moments(site)
        sums, x = known * (means - self.means), site.observed_values
        gaps = (
            np.isnan(x).sum(axis=0)
            if len(x) >= site.min_cluster_size
            else np.zeros(len(known), int)
        )
        counts = {"known": known.astype(int), "gaps": gaps, "sites": (known > 0).astype(int)}
        return counts | {"sums": sums, "within": within, "between": divide_or_zero(sums**2, known)}


@dataclass(frozen=True, eq=False)
class PooledColumns(ColumnCheckQuery):
    """It asks for nothing. A site compares itself with these figures, and tells its own user."""

    counts: Array
    squares: Array

    def check(self, site: QueriedSite) -> None:
        super().check(site)
        if not self.means.shape == self.counts.shape == self.squares.shape:
            raise BadMessage("its figures do not fit its columns")

    def measure(self, site: QueriedSite) -> FieldValues:
        pooled = np.stack([self.counts, self.means, self.squares])
        with np.errstate(all="ignore"):
            given = self.observed_moments(site), pooled, site.schema, site.setup.scaling
            for remark in compare_site_with_others(*given):
                site.tell_user(remark)
        return {}
