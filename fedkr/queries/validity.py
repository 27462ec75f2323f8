"""How well each model's clusters stand apart, and how well they come back in resamples."""

from dataclasses import dataclass

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, Shapes, Sums
from fedkr.core.em.search import Trial
from fedkr.core.floor import counted_weights, floor_for_spreads
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows
from fedkr.core.statistics import ClusterSums
from fedkr.core.validity import silhouettes
from fedkr.limits import MAX_STUDIED_CELLS
from fedkr.protocol.arrays import Arrays
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.models import AboutModels, arrays_of
from fedkr.queries.site import AskedSite

_REFERENCE = "reference."


@dataclass(frozen=True, eq=False)
class OfAStudy(AboutModels):
    """It is asked once or twice, on the rows as they are, and with all its digits."""

    discloses = only(Disclosure.SEPARATION)
    repeats = False

    def is_allowed(self, site: AskedSite, trial: Trial) -> bool:
        most = MAX_STUDIED_CELLS if site.permits.run.tries_models else site.permits.most_profiled
        return not (site.round or trial.resample) and trial.candidate.model.cells <= most

    @staticmethod
    def assigned(site: AskedSite, trial: Trial) -> tuple[Rows, Array]:
        """The site's rows, less any offset, and each one's cell."""
        assignment = trial.candidate.e_step(site.sample())
        return assignment.rows, trial.candidate.model.labels(assignment.codes)


@dataclass(frozen=True, eq=False)
class WithConsent(OfAStudy):
    """A site answers it only if it has agreed to a profile of so many clusters."""

    discloses = only(Disclosure.SITE_CHECKS)

    def is_allowed(self, site: AskedSite, trial: Trial) -> bool:
        return trial.candidate.model.cells <= site.permits.most_profiled and super().is_allowed(
            site, trial
        )


@dataclass(frozen=True, eq=False)
class CellSums(OfAStudy):
    """Each cell's rows, and under the floor's rule their residuals and inertia."""

    whole = ("rows", "counted", "known")

    def shapes(self, at: int) -> Shapes:
        shapes = dict.fromkeys(("rows", "counted", "line_loss"), (self.cells(at),))
        by_column = dict.fromkeys(("known", "sums"), (self.cells(at), self.features))
        return {**shapes, **by_column, "squares": (self.features,), "inertia": (), "loss": ()}

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        assignment = trial.candidate.e_step(site.sample())
        model = trial.candidate.model
        cells = Model.of([model.centroids()])
        codes = model.labels(assignment.codes).astype(np.int32)[None]
        # A study describes all the rows, outliers too.
        rows = assignment.rows.subset(slice(None), np.ones(assignment.rows.count))
        weights = counted_weights(rows, cells, codes, site.floor)
        part = ClusterSums.of(rows, cells, codes, weights).by_column()
        squares = (rows.take(slice(None)) - cells.compose(codes)) ** 2
        squares *= weights.reshape(rows.count, -1)
        sizes = np.bincount(codes[0], minlength=model.cells)
        has_spread = part.divisors.sum(axis=0) >= floor_for_spreads(site.floor)
        return {
            "rows": sizes,
            "counted": np.where(sizes >= site.floor, sizes, 0),
            "line_loss": np.bincount(codes[0], squares.sum(axis=1), model.cells),
            "known": part.divisors,
            "sums": part.sums,
            "squares": squares.sum(axis=0) * has_spread,
            "inertia": rows.distances(cells, codes).sum(),
            "loss": assignment.losses.sum(),
        }


@dataclass(frozen=True, eq=False)
class Separation(OfAStudy):
    """Given the clusters' pooled figures: the rows' silhouettes, and distances to their means."""

    whole = ("counted",)

    def given_shapes(self, at: int) -> Shapes:
        cells = self.cells(at)
        return {"means": (cells, self.features), "variances": (cells,), "rows": (cells,)}

    def shapes(self, at: int) -> Shapes:
        return {"silhouettes": (), "radii": (self.cells(at),), "counted": (self.cells(at),)}

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        assigned, labels = self.assigned(site, trial)
        x, means = assigned.observed(), given["means"]
        cells = len(means)
        distances = assigned.distances(Model.of([means]), labels.astype(np.int32)[None])
        rows = np.bincount(labels, minlength=cells)
        radii = np.bincount(labels, np.sqrt(distances), cells)
        return {
            "silhouettes": silhouettes(x, labels, means, given["variances"], given["rows"]).sum(),
            "radii": np.where(rows >= site.floor, radii, 0),
            "counted": np.where(rows >= site.floor, rows, 0),
        }


@dataclass(frozen=True, eq=False)
class Overlap(OfAStudy):
    """Of a resample's distinct rows: those in each cell of a reference and each of its own fit."""

    discloses = only(Disclosure.RESAMPLES)
    whole = ("overlap",)

    @staticmethod
    def against(reference: ClusterModel) -> Arrays:
        """What goes with a resample's fit."""
        return {_REFERENCE + name: own for name, own in arrays_of(Trial(reference)).items()}

    def given_shapes(self, at: int) -> Shapes:
        return {_REFERENCE + name: own for name, own in self.model_shapes(at).items()}

    def shapes(self, at: int) -> Shapes:
        return {"overlap": (self.cells(at) ** 2,)}

    def is_allowed(self, site: AskedSite, trial: Trial) -> bool:
        return (
            not site.round
            and trial.resample > 0
            and trial.candidate.model.cells <= MAX_STUDIED_CELLS
        )

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        model, sample = trial.candidate.model, site.sample(trial.resample)
        arrays = given | {n.removeprefix(_REFERENCE): v for n, v in given.items() if "." in n}
        reference = self.trial(model.sizes, site.origins, arrays)
        old, new = (model.labels(own.candidate.e_step(sample).codes) for own in (reference, trial))
        return {"overlap": np.bincount(old * model.cells + new, minlength=model.cells**2)}
