"""Ask whether the clusters are just the sites, how far they spread, and how the sites differ."""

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
    """Ask how much of each cell and protocentroid is from one site, for Cramér's V."""

    count_fields = ("rows", "sites")

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare each cell's rows, the sites, and `cramers_v_part` by cell and protocentroid."""
        by_cell = (self.n_cells(index),)
        by_protocentroid = (sum(self.sizes[index]),)
        return {"rows": by_cell, "cells": by_cell, "lines": by_protocentroid, "sites": ()}

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Count the site's rows by cell and by protocentroid, and compute its concentrations."""
        model = trial.cluster_model.model
        codes = trial.cluster_model.e_step(site.trial_rows()).codes
        cell_sizes = np.bincount(model.labels(codes), minlength=model.cells)
        counts_by_set = np.split(protocentroid_counts(model.sizes, codes), model.offsets[1:-1])
        return {
            "rows": cell_sizes,
            "cells": cramers_v_part(cell_sizes),
            "lines": np.concatenate([cramers_v_part(counts) for counts in counts_by_set]),
            "sites": np.array(1),
        }


@dataclass(frozen=True, eq=False)
class MapSpread(ConsentedStudyQuery):
    """Ask how each cell's rows spread along the two directions of a map's plane."""

    count_fields = ("counted",)

    def extra_array_shapes(self, index: int) -> ArrayShapes:
        """Declare the plane's two directions."""
        return {"plane": (2, self.n_features)}

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare each cell's rows, and its residuals' two sums, two squares and one product."""
        return {"counted": (self.n_cells(index),), "terms": (self.n_cells(index), 5)}

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Sum the residuals on the plane, without columns in which a cell has too few values."""
        model = trial.cluster_model.model
        rows, labels = self.assign_cells(site, trial)
        residuals = rows.to_array() - model.compose(model.codes(labels))

        min_size = min_size_for_variances(site.min_cluster_size)
        is_known = ~np.isnan(residuals)
        has_enough_values = sums_by_group(labels[None], model.cells, is_known) >= min_size
        is_summed = is_known & has_enough_values[labels]

        across, up = arrays["plane"] @ np.where(is_summed, residuals, 0).T
        terms = np.column_stack([across, up, across**2, across * up, up**2])
        cell_sizes = np.bincount(labels, minlength=model.cells)
        return {
            "counted": np.where(cell_sizes >= min_size, cell_sizes, 0),
            "terms": sums_by_group(labels[None], model.cells, terms),
        }


@dataclass(frozen=True, eq=False)
class ColumnCheckQuery(Total):
    """A check of the columns looks at the observed values, in scaled units, and at no cluster."""

    discloses = disclosure_set(Disclosure.SITE_CHECKS)
    resembles_last_total = False

    means: Array  # one for each feature

    def check(self, site: QueriedSite) -> None:
        """Allow the query only outside the rounds, and with a mean for each feature."""
        if site.round or self.means.shape != site.level_columns.shape:
            raise BadMessage(NOT_ANSWERED)

    @staticmethod
    def observed_moments(site: QueriedSite) -> Array:
        """Return each feature's count, mean and squared deviations, with shape (3, n_features).

        A feature with too few values to give a variance is all zero.
        """
        moments = column_moments(site.observed_values)
        has_enough_values = moments[0] >= min_size_for_variances(site.min_cluster_size)
        return moments * has_enough_values


@dataclass(frozen=True, eq=False)
class ColumnSpread(ColumnCheckQuery):
    """Ask for each feature's gaps, and its spread about `means` within and between the sites."""

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare three counts, a sum and two sums of squares for each feature."""
        by_feature = self.means.shape
        return [
            Field("known", by_feature, is_count=True),
            Field("gaps", by_feature, is_count=True),
            Field("sites", by_feature, is_count=True),
            Field("sums", by_feature),
            Field("within", by_feature),
            Field("between", by_feature),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's part. With fewer rows than its minimum size, it reports no gaps."""
        n_known, site_means, squared_deviations = self.observed_moments(site)
        sums = n_known * (site_means - self.means)

        x = site.observed_values
        if len(x) >= site.min_cluster_size:
            n_gaps = np.isnan(x).sum(axis=0)
        else:
            n_gaps = np.zeros(len(n_known), int)

        return {
            "known": n_known.astype(int),
            "gaps": n_gaps,
            "sites": (n_known > 0).astype(int),
            "sums": sums,
            "within": squared_deviations,
            "between": divide_or_zero(sums**2, n_known),
        }


@dataclass(frozen=True, eq=False)
class PooledColumns(ColumnCheckQuery):
    """Send the pooled moments, so that a site can tell its own user how its columns differ.

    It asks for nothing back.
    """

    counts: Array  # each feature's number of values
    squares: Array  # each feature's sum of squared deviations

    def check(self, site: QueriedSite) -> None:
        """Require a count and a sum of squares for each mean, besides the usual checks."""
        super().check(site)
        if not self.means.shape == self.counts.shape == self.squares.shape:
            raise BadMessage("its figures do not fit its columns")

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compare the site with the others, tell its user of any difference, and return nothing."""
        pooled = np.stack([self.counts, self.means, self.squares])
        with np.errstate(all="ignore"):
            moments = self.observed_moments(site)
            messages = compare_site_with_others(moments, pooled, site.schema, site.setup.scaling)
            for message in messages:
                site.tell_user(message)
        return {}
