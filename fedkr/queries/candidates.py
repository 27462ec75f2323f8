"""The sums of k-means with gaps or offsets, and of a mixture: for one model, or several at once."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fedkr.core.em.candidate import Candidate, Shapes, Sums
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.mixture import Mixture
from fedkr.core.em.sample import Sample
from fedkr.core.model import Array, Model
from fedkr.limits import Sizes
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.queries.base import NOT_ANSWERED, Field, Holdings, Sender, Shape, Total
from fedkr.settings.run import COVARIANCES

MOST_CANDIDATES = 32


@dataclass(frozen=True, eq=False)
class KnownSums(Total):
    """Each field has a first axis for the candidates.

    In a round there is one, the broadcast. Before that they come stacked, among the arrays.
    """

    needs: ClassVar[str] = "known"  # what the run's settings must call for
    whole: ClassVar[tuple[str, ...]] = (*KnownMeans.whole, "mixed", "wild")
    sizes: Sizes
    features: int
    count: int = 1
    offsets: bool = False

    def shapes(self) -> Shapes:
        return KnownMeans.shapes(self.sizes, self.features)

    def candidate(self, model: Model, origins: Array, arrays: Arrays) -> Candidate:
        return KnownMeans(model, origins, offsets="offsets" in arrays)

    def fields(self, shape: Shape) -> list[Field]:
        shapes = self._all_shapes()
        # A last axis of 1 lets fixed point treat the candidates' single numbers alike.
        return [
            Field(name, (self.count, *(own or (1,))), counts=name in self.whole)
            for name, own in shapes.items()
        ]

    def totals(self, values: Values) -> list[Sums]:
        """Each candidate's."""
        shapes = self._all_shapes()
        return [
            {name: values[name][at].reshape(own) for name, own in shapes.items()}
            for at in range(self.count)
        ]

    def check(self, site: Holdings) -> None:
        if self.needs not in site.tells or self.offsets != ("offsets" in site.tells):
            raise BadMessage(NOT_ANSWERED)
        self._candidates(site)

    def measure(self, site: Holdings) -> Values:
        fit = site.placement if site.round else None
        parts = [site.sample.sums(own, fit) for own in self._candidates(site)]
        stacked = {
            name: np.array([np.atleast_1d(part[name]) for part in parts]) for name in parts[0]
        }
        if len(site.sample.x) < site.floor:
            return {name: np.zeros(own.shape, int) for name, own in stacked.items()}
        return {
            n: np.rint(own).astype(np.int64) if n in self.whole else own
            for n, own in stacked.items()
        }

    def reply(self, site: Holdings) -> Body:
        if not site.round or not len(site.sample.x):
            return super().reply(site)
        spread = site.steering_inertia / len(site.sample.x)
        return write_arrays(site.codec, self.measure(site), site.model, spread)

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        found = super().read_reply(body, shape, sender)
        if (
            found["rows"].min() < 0
            or found["known"].min() < 0
            or found["known"].max() > sender.rows + 1
        ):
            raise BadMessage("its counts do not fit its rows")
        return {field.name: found[field.name] for field in self.fields(shape)}

    def _all_shapes(self) -> Shapes:
        return self.shapes() | Sample.shapes(sum(self.sizes), self.offsets)

    def _candidates(self, site: Holdings) -> list[Candidate]:
        arrays, wanted = site.received, (self.count, sum(self.sizes), len(site.origins))
        if site.round:
            arrays = {name: own[None] for name, own in arrays.items()}
            arrays["centres"] = site.model.vectors[None]
        fits = np.shape(arrays.get("centres", ())) == wanted and self.features == wanted[-1]
        fits &= all(own.shape[:1] == wanted[:1] for own in arrays.values())
        if (
            not fits
            or not 0 < self.count <= MOST_CANDIDATES
            or min(self.sizes, default=0) < 1
            or (site.round and self.sizes != site.model.sizes)
        ):
            raise BadMessage("its candidates do not fit its question")
        each = (
            {name: own[at].astype(np.float64) for name, own in arrays.items()}
            for at in range(self.count)
        )
        return [
            self.candidate(Model(own["centres"], self.sizes), site.origins, own) for own in each
        ]


@dataclass(frozen=True, eq=False)
class MixtureSums(KnownSums):
    """No codec rounds them, since a variance is a small difference of large sums."""

    needs, whole = "mixture", ("mixed", "wild")
    limit = ": a row's part of a covariance has no simple bound. Use --secure alone, or exact."
    numbers: int = 0  # of the features; the others are levels
    covariance: str = "full"

    def shapes(self) -> Shapes:
        if self.covariance not in COVARIANCES:
            raise BadMessage("it names an unknown covariance")
        return Mixture.shapes(sum(self.sizes), self.features, self.numbers, self.covariance)

    def candidate(self, model: Model, origins: Array, arrays: Arrays) -> Candidate:
        found = read_mixture(model, origins, arrays)
        one_matrix = model.cells == 1 and found.covariance == "full"  # which is a tied one too
        fits = self.covariance == found.covariance or (self.covariance == "tied" and one_matrix)
        if not fits or self.numbers != found.numeric.sum():
            raise BadMessage("its candidates do not fit its question")
        return found

    def check(self, site: Holdings) -> None:
        if f"covariance {self.covariance}" not in site.tells:
            raise BadMessage(NOT_ANSWERED)
        super().check(site)

    def reply(self, site: Holdings) -> Body:
        return write_arrays(site.codec, self.measure(site))


def read_mixture(model: Model, origins: Array, arrays: Arrays) -> Mixture:
    try:
        return Mixture.of(model, origins, arrays)
    except ValueError as error:
        raise BadMessage(str(error)) from None


def query_for(candidate: Candidate, count: int, offsets: bool) -> KnownSums:
    """For so many candidates like this one."""
    about = candidate.model.sizes, candidate.model.features, count, offsets
    if isinstance(candidate, Mixture):
        return MixtureSums(*about, int(candidate.numeric.sum()), candidate.covariance)
    return KnownSums(*about)
