"""One site's rows, and their part of a candidate's total."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedkr.core.em.candidate import Candidate, Placed, Shapes, Sums
from fedkr.core.em.known_means import known_distances
from fedkr.core.em.offsets import column_means, fit_offset, label_cost
from fedkr.core.model import Array
from fedkr.core.statistics import count_rows
from fedkr.core.wild import tame_rows

_NEARLY_ALL = 0.9
_WILD = 2  # times the inertia about the middle, which holds that between the clusters too


@dataclass(frozen=True, eq=False)
class Sample:
    """`x` is scaled, with NaN for a gap."""

    x: Array
    is_site: bool = False  # of a run with site effects
    floor: int = 1
    weights: Array | None = None

    @staticmethod
    def shapes(lines: int, is_site: bool) -> Shapes:
        """Of what it adds to a candidate's own sums."""
        return {"loss": (), "wild": ()} | (
            {"offset": (), "labels": (), "mixed": (lines,)} if is_site else {}
        )

    @cached_property
    def tame(self) -> Array:
        """Which rows are not wild. One that is would take the site's offset with it."""
        if not len(x := self.x):
            return np.ones(0, bool)
        probe = np.sort(x[:: len(x) // 64 + 1], axis=0)  # gaps come last
        middles = np.count_nonzero(~np.isnan(probe), axis=0) // 2
        centre = np.nan_to_num(np.take_along_axis(probe, middles[None], axis=0)[0])
        found = tame_rows(
            lambda rows: np.where(np.isnan(x[rows]), centre, x[rows]),
            known_distances(x, centre),
            max(self.floor, 2),
            _WILD,
        )
        return np.ones(len(x), bool) if found is None else found

    def centred(self, numeric: Array) -> Array:
        """The rows less the site's mean, in the `numeric` features. That mean fills the gaps."""
        means = column_means(self.x[self.tame])
        return np.where(np.isnan(self.x), means, self.x) - means * numeric

    def offset(self, candidate: Candidate) -> Array:
        if not (self.is_site and candidate.offsets):
            return np.zeros(self.x.shape[1])
        return fit_offset(candidate, self.x[self.tame])

    def resampled(self, weights: Array) -> "Sample":
        """The rows that were drawn, each with how often it was."""
        drawn = weights > 0
        return replace(self, x=self.x[drawn], weights=weights[drawn].astype(np.float64))

    def placed(self, candidate: Candidate) -> tuple[Array, Placed]:
        """The rows less the site's offset, and their clusters."""
        offset = self.offset(candidate)
        x = self.x - offset if offset.any() else self.x
        return x, candidate.place(x)

    def sums(self, candidate: Candidate, fit: tuple[Array, Placed] | None = None) -> Sums:
        """`fit` is the offset and the placed rows, where they are known."""
        offset = fit[0] if fit else self.offset(candidate)
        x = self.x - offset if offset.any() else self.x
        placed = fit[1] if fit else candidate.place(x)
        weights = np.ones(len(x)) if self.weights is None else self.weights
        weights = weights * self.tame if self.floor > 1 else weights
        found = candidate.sums(x, placed, weights, self.floor)
        found["loss"] = np.array(placed.losses[weights > 0] @ weights[weights > 0])
        found["wild"] = np.array(np.count_nonzero(~self.tame) if self.floor > 1 else 0)
        if self.is_site:
            rows = count_rows(candidate.model.sizes, placed.codes)
            found["offset"] = np.array(len(x) * offset @ offset)
            found["labels"] = np.array(label_cost(rows, len(x)))
            found["mixed"] = rows * (rows < _NEARLY_ALL * len(x))  # beside other clusters
        return found
