"""Ask how well each model's clusters stand apart, and how well they come back in resamples."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import ArrayShapes, ClusterModel, NamedSums
from fedkr.core.em.scored_model import Trial
from fedkr.core.min_cluster_size import min_size_for_variances, min_size_weights
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import ClusterSums
from fedkr.core.validity import silhouettes
from fedkr.limits import MAX_STUDIED_CELLS
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.multi_model import MultiModelQuery, trial_to_arrays
from fedkr.queries.site_rows import QueriedSite

# Keeps the names of a reference model's arrays apart from those of the resample's own fit.
_REFERENCE_PREFIX = "reference."


@dataclass(frozen=True, eq=False)
class StudyQuery(MultiModelQuery):
    """A study's query describes fitted models, on the rows as they are.

    It is asked only once or twice, and with all its digits.
    """

    discloses = disclosure_set(Disclosure.SEPARATION)
    resembles_last_total = False

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Allow no round, no resample, and no more cells than the run's study or profile has."""
        if site.permissions.settings.fits_several_models:
            max_cells = MAX_STUDIED_CELLS
        else:
            max_cells = site.permissions.max_profiled_clusters
        if site.round or trial.resample:
            return False
        return trial.cluster_model.model.cells <= max_cells

    @staticmethod
    def assign_cells(site: QueriedSite, trial: Trial) -> tuple[Rows, Array]:
        """Return the site's rows, less any offset, and each one's cell under the trial's model."""
        assignment = trial.cluster_model.e_step(site.trial_rows())
        return assignment.rows, trial.cluster_model.model.labels(assignment.codes)


@dataclass(frozen=True, eq=False)
class ConsentedStudyQuery(StudyQuery):
    """A site answers this kind of query only if it has agreed to a profile."""

    discloses = disclosure_set(Disclosure.SITE_CHECKS)

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Allow only as many cells as the site has agreed to profile, besides the usual limits."""
        has_consent = trial.cluster_model.model.cells <= site.permissions.max_profiled_clusters
        return has_consent and super().is_allowed(site, trial)


@dataclass(frozen=True, eq=False)
class CellSums(StudyQuery):
    """Ask for each cell's rows and, from the minimum size on, their residuals and inertia."""

    count_fields = ("rows", "counted", "known")

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare the sums by cell, by cell and feature, by feature, and over all the rows."""
        n_cells = self.n_cells(index)
        return {
            "rows": (n_cells,),
            "counted": (n_cells,),  # the rows, where they reach the minimum size
            "line_loss": (n_cells,),  # the inertia of the values that count
            "known": (n_cells, self.n_features),  # how many values count
            "sums": (n_cells, self.n_features),  # their residuals
            "squares": (self.n_features,),  # each feature's inertia
            "inertia": (),
            "loss": (),  # by the model's own measure
        }

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Assign the rows by the trial's model, and sum them up by cell."""
        assignment = trial.cluster_model.e_step(site.trial_rows())
        model = trial.cluster_model.model

        # With each centroid as a protocentroid of one set, the sums go by cell.
        plain_model = Model.from_sets([model.centroids()])
        codes = model.labels(assignment.codes).astype(np.int32)[None]
        labels = codes[0]

        # A study describes all the rows, outliers too.
        rows = assignment.rows.subset(slice(None), np.ones(assignment.rows.count))
        weights = min_size_weights(rows, plain_model, codes, site.min_cluster_size)
        part = ClusterSums.from_rows(rows, plain_model, codes, weights).by_column()

        squares = (rows.take(slice(None)) - plain_model.compose(codes)) ** 2
        squares *= weights.reshape(rows.count, -1)
        cell_sizes = np.bincount(labels, minlength=model.cells)
        values_per_feature = part.divisors.sum(axis=0)
        has_enough_values = values_per_feature >= min_size_for_variances(site.min_cluster_size)
        return {
            "rows": cell_sizes,
            "counted": np.where(cell_sizes >= site.min_cluster_size, cell_sizes, 0),
            "line_loss": np.bincount(labels, squares.sum(axis=1), model.cells),
            "known": part.divisors,
            "sums": part.sums,
            "squares": squares.sum(axis=0) * has_enough_values,
            "inertia": rows.distances(plain_model, codes).sum(),
            "loss": assignment.losses.sum(),
        }


@dataclass(frozen=True, eq=False)
class Separation(StudyQuery):
    """Ask for the rows' silhouettes and their distances to their means, given pooled figures."""

    count_fields = ("counted",)

    def extra_array_shapes(self, index: int) -> ArrayShapes:
        """Declare each cell's pooled mean, variance and number of rows."""
        n_cells = self.n_cells(index)
        return {"means": (n_cells, self.n_features), "variances": (n_cells,), "rows": (n_cells,)}

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare the sum of the silhouettes, and each cell's sum of distances and its rows."""
        n_cells = self.n_cells(index)
        return {"silhouettes": (), "radii": (n_cells,), "counted": (n_cells,)}

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Sum the silhouettes, and the unsquared distances in cells that reach the minimum size."""
        rows, labels = self.assign_cells(site, trial)
        x = rows.to_array()
        means = arrays["means"]
        n_cells = len(means)

        squared_distances = rows.distances(Model.from_sets([means]), labels.astype(np.int32)[None])
        cell_sizes = np.bincount(labels, minlength=n_cells)
        radii = np.bincount(labels, np.sqrt(squared_distances), n_cells)
        row_silhouettes = silhouettes(x, labels, means, arrays["variances"], arrays["rows"])

        has_enough_rows = cell_sizes >= site.min_cluster_size
        return {
            "silhouettes": row_silhouettes.sum(),
            "radii": np.where(has_enough_rows, radii, 0),
            "counted": np.where(has_enough_rows, cell_sizes, 0),
        }


@dataclass(frozen=True, eq=False)
class Overlap(StudyQuery):
    """Count a resample's distinct rows by their cell in a reference model and in its own fit."""

    discloses = disclosure_set(Disclosure.RESAMPLES)
    count_fields = ("overlap",)

    @staticmethod
    def reference_arrays(reference: ClusterModel) -> Arrays:
        """Write the reference model as the further arrays that go with a resample's fit."""
        arrays = trial_to_arrays(Trial(reference))
        return {_REFERENCE_PREFIX + name: array for name, array in arrays.items()}

    def extra_array_shapes(self, index: int) -> ArrayShapes:
        """Declare the reference model, which has the same shapes as the resample's fit."""
        return {_REFERENCE_PREFIX + name: shape for name, shape in self.model_shapes(index).items()}

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare a flat table, with a row for each reference cell and a column for each fitted."""
        return {"overlap": (self.n_cells(index) ** 2,)}

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Allow only a resample, outside the rounds, with no more cells than a study has."""
        return (
            not site.round
            and trial.resample > 0
            and trial.cluster_model.model.cells <= MAX_STUDIED_CELLS
        )

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Assign the resample's rows by both models, and count each pair of cells."""
        model = trial.cluster_model.model
        resample = site.trial_rows(trial.resample)

        unprefixed = {
            name.removeprefix(_REFERENCE_PREFIX): array
            for name, array in arrays.items()
            if "." in name
        }
        reference = self.trial_from_arrays(model.sizes, site.level_columns, arrays | unprefixed)

        reference_labels = model.labels(reference.cluster_model.e_step(resample).codes)
        fitted_labels = model.labels(trial.cluster_model.e_step(resample).codes)
        entries = reference_labels * model.cells + fitted_labels
        return {"overlap": np.bincount(entries, minlength=model.cells**2)}
