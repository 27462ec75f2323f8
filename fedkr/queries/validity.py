"""How well each model's clusters stand apart, and how well they come back in resamples."""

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

_REFERENCE = "reference."


@dataclass(frozen=True, eq=False)
class StudyQuery(MultiModelQuery):
    """It is asked once or twice, on the rows as they are, and with all its digits."""

    discloses = disclosure_set(Disclosure.SEPARATION)
    resembles_last_total = False

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        most = (
            MAX_STUDIED_CELLS
            if site.permissions.settings.fits_several_models
            else site.permissions.max_profiled_clusters
        )
        return not (site.round or trial.resample) and trial.cluster_model.model.cells <= most

    @staticmethod
    def assign_cells(site: QueriedSite, trial: Trial) -> tuple[Rows, Array]:
        """The site's rows, less any offset, and each one's cell."""
        assignment = trial.cluster_model.e_step(site.trial_rows())
        return assignment.rows, trial.cluster_model.model.labels(assignment.codes)


@dataclass(frozen=True, eq=False)
class ConsentedStudyQuery(StudyQuery):
    """A site answers it only if it has agreed to a profile of so many clusters."""

    discloses = disclosure_set(Disclosure.SITE_CHECKS)

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        return (
            trial.cluster_model.model.cells <= site.permissions.max_profiled_clusters
            and super().is_allowed(site, trial)
        )


@dataclass(frozen=True, eq=False)
class CellSums(StudyQuery):
    """Each cell's rows, and under the floor's rule their residuals and inertia."""

    count_fields = ("rows", "counted", "known")

    def field_shapes(self, at: int) -> ArrayShapes:
        shapes = dict.fromkeys(("rows", "counted", "line_loss"), (self.n_cells(at),))
        by_column = dict.fromkeys(("known", "sums"), (self.n_cells(at), self.n_features))
        return {**shapes, **by_column, "squares": (self.n_features,), "inertia": (), "loss": ()}

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        assignment = trial.cluster_model.e_step(site.trial_rows())
        model = trial.cluster_model.model
        cells = Model.from_sets([model.centroids()])
        codes = model.labels(assignment.codes).astype(np.int32)[None]
        # A study describes all the rows, outliers too.
        rows = assignment.rows.subset(slice(None), np.ones(assignment.rows.count))
        weights = min_size_weights(rows, cells, codes, site.min_cluster_size)
        part = ClusterSums.from_rows(rows, cells, codes, weights).by_column()
        squares = (rows.take(slice(None)) - cells.compose(codes)) ** 2
        squares *= weights.reshape(rows.count, -1)
        sizes = np.bincount(codes[0], minlength=model.cells)
        has_spread = part.divisors.sum(axis=0) >= min_size_for_variances(site.min_cluster_size)
        return {
            "rows": sizes,
            "counted": np.where(sizes >= site.min_cluster_size, sizes, 0),
            "line_loss": np.bincount(codes[0], squares.sum(axis=1), model.cells),
            "known": part.divisors,
            "sums": part.sums,
            "squares": squares.sum(axis=0) * has_spread,
            "inertia": rows.distances(cells, codes).sum(),
            "loss": assignment.losses.sum(),
        }


@dataclass(frozen=True, eq=False)
class Separation(StudyQuery):
    """Given the clusters' pooled figures: the rows' silhouettes, and distances to their means."""

    count_fields = ("counted",)

    def extra_array_shapes(self, at: int) -> ArrayShapes:
        cells = self.n_cells(at)
        return {"means": (cells, self.n_features), "variances": (cells,), "rows": (cells,)}

    def field_shapes(self, at: int) -> ArrayShapes:
        return {"silhouettes": (), "radii": (self.n_cells(at),), "counted": (self.n_cells(at),)}

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        assigned, labels = self.assign_cells(site, trial)
        x, means = assigned.to_array(), given["means"]
        cells = len(means)
        distances = assigned.distances(Model.from_sets([means]), labels.astype(np.int32)[None])
        rows = np.bincount(labels, minlength=cells)
        radii = np.bincount(labels, np.sqrt(distances), cells)
        return {
            "silhouettes": silhouettes(x, labels, means, given["variances"], given["rows"]).sum(),
            "radii": np.where(rows >= site.min_cluster_size, radii, 0),
            "counted": np.where(rows >= site.min_cluster_size, rows, 0),
        }


@dataclass(frozen=True, eq=False)
class Overlap(StudyQuery):
    """Of a resample's distinct rows: those in each cell of a reference and each of its own fit."""

    discloses = disclosure_set(Disclosure.RESAMPLES)
    count_fields = ("overlap",)

    @staticmethod
    def reference_arrays(reference: ClusterModel) -> Arrays:
        """What goes with a resample's fit."""
        return {_REFERENCE + name: own for name, own in trial_to_arrays(Trial(reference)).items()}

    def extra_array_shapes(self, at: int) -> ArrayShapes:
        return {_REFERENCE + name: own for name, own in self.model_shapes(at).items()}

    def field_shapes(self, at: int) -> ArrayShapes:
        return {"overlap": (self.n_cells(at) ** 2,)}

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        return (
            not site.round
            and trial.resample > 0
            and trial.cluster_model.model.cells <= MAX_STUDIED_CELLS
        )

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        model, sample = trial.cluster_model.model, site.trial_rows(trial.resample)
        arrays = given | {n.removeprefix(_REFERENCE): v for n, v in given.items() if "." in n}
        reference = self.trial_from_arrays(model.sizes, site.level_columns, arrays)
        old, new = (
            model.labels(own.cluster_model.e_step(sample).codes) for own in (reference, trial)
        )
        return {"overlap": np.bincount(old * model.cells + new, minlength=model.cells**2)}
