"""How well each model's clusters stand apart, and how well they come back in resamples."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fedkr.core.em.candidate import Candidate, Shapes, Sums
from fedkr.core.em.known_means import by_line, known_distances
from fedkr.core.validity import silhouettes
from fedkr.limits import MAX_STUDIED_CELLS
from fedkr.protocol.arrays import Arrays
from fedkr.queries.base import Holdings
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.floor import floor_for_spreads
from fedkr.queries.models import AboutModels, arrays_of

_REFERENCE = "reference."


@dataclass(frozen=True, eq=False)
class OfAStudy(AboutModels):
    """It is asked once or twice, on the rows as they are, and with all its digits."""

    discloses = only(Disclosure.SEPARATION)
    repeats = False

    def is_allowed(self, site: Holdings, candidate: Candidate) -> bool:
        most = MAX_STUDIED_CELLS if site.permits.run.tries_models else site.permits.most_profiled
        return not (site.round or candidate.resample) and candidate.model.cells <= most


@dataclass(frozen=True, eq=False)
class WithConsent(OfAStudy):
    """A site answers it only if it has agreed to a profile of so many clusters."""

    discloses = only(Disclosure.SITE_CHECKS)

    def is_allowed(self, site: Holdings, candidate: Candidate) -> bool:
        return candidate.model.cells <= site.permits.most_profiled and super().is_allowed(
            site, candidate
        )


@dataclass(frozen=True, eq=False)
class CellSums(OfAStudy):
    """Each cell's rows, and under the floor's rule their residuals and inertia."""

    whole = ("rows", "counted", "known")

    def shapes(self, at: int) -> Shapes:
        shapes = dict.fromkeys(("rows", "counted", "line_loss"), (self.cells(at),))
        by_column = dict.fromkeys(("known", "sums"), (self.cells(at), self.features))
        return {**shapes, **by_column, "squares": (self.features,), "inertia": (), "loss": ()}

    def part(self, site: Holdings, candidate: Candidate, given: Arrays) -> Sums:
        (x, placed), model = site.sample.placed(candidate), candidate.model
        labels, cells = model.labels(placed.codes), model.cells
        by_cell, rows = partial(by_line, labels[None], cells), np.bincount(labels, minlength=cells)
        residuals = np.where(has := ~np.isnan(x), x - model.compose(placed.codes), 0)
        inertia, known = np.vdot(residuals, residuals), by_cell(has)
        known[known < site.floor] = 0
        residuals[(known == 0)[labels]] = 0
        squares = residuals**2
        return {
            "rows": rows,
            "counted": np.where(rows >= site.floor, rows, 0),
            "line_loss": np.bincount(labels, squares.sum(axis=1), cells),
            "known": known,
            "sums": by_cell(residuals),
            "squares": squares.sum(axis=0) * (known.sum(axis=0) >= floor_for_spreads(site.floor)),
            "inertia": inertia,
            "loss": placed.losses.sum(),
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

    def part(self, site: Holdings, candidate: Candidate, given: Arrays) -> Sums:
        (x, placed), cells = site.sample.placed(candidate), candidate.model.cells
        labels, means = candidate.model.labels(placed.codes), given["means"]
        rows = np.bincount(labels, minlength=cells)
        radii = np.bincount(labels, np.sqrt(known_distances(x, means[labels])), cells)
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
    def against(reference: Candidate) -> Arrays:
        """What goes with a resample's fit."""
        return {_REFERENCE + name: own for name, own in arrays_of(reference).items()}

    def given_shapes(self, at: int) -> Shapes:
        return {_REFERENCE + name: own for name, own in self.model_shapes(at).items()}

    def shapes(self, at: int) -> Shapes:
        return {"overlap": (self.cells(at) ** 2,)}

    def is_allowed(self, site: Holdings, candidate: Candidate) -> bool:
        return (
            not site.round and candidate.resample > 0 and candidate.model.cells <= MAX_STUDIED_CELLS
        )

    def part(self, site: Holdings, candidate: Candidate, given: Arrays) -> Sums:
        model, sample = candidate.model, site.resample(candidate.resample)
        arrays = given | {n.removeprefix(_REFERENCE): v for n, v in given.items() if "." in n}
        reference = self.candidate(model.sizes, site.origins, arrays)
        old, new = (model.labels(sample.placed(own)[1].codes) for own in (reference, candidate))
        return {"overlap": np.bincount(old * model.cells + new, minlength=model.cells**2)}
