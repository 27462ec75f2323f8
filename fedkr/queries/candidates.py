"""The sums from which candidates step: k-means with gaps, offsets or resamples, and mixtures."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fedkr.core.em.candidate import Candidate, Shapes, Sums
from fedkr.core.em.known_means import KnownMeans, KnownProducts
from fedkr.core.em.mixture import MixtureCandidate
from fedkr.core.em.sample import Sample
from fedkr.core.model import Array
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.messages import kept_home
from fedkr.queries.base import Holdings, Sender, Shape
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.models import AboutModels

_HEAVIEST = 12  # the weight of a row in a resample


@dataclass(frozen=True, eq=False)
class KnownSums(AboutModels):
    """In a round there is one candidate, the broadcast."""

    whole: ClassVar[tuple[str, ...]] = (*KnownMeans.whole, "mixed", "wild")
    discloses = only(Disclosure.TRIAL_SUMS)
    needs_every_site = restates = True

    offsets: bool = False  # the run has site effects, whether or not a candidate has
    resampled: bool = False
    broadcast: Candidate | None = kept_home(None)  # in a round

    @property
    def row_weight(self) -> int:
        return _HEAVIEST if self.resampled else 1

    def shapes(self, at: int) -> Shapes:
        return self._own_shapes(at) | Sample.shapes(sum(self.sizes[at]), self.offsets)

    def is_allowed(self, site: Holdings, candidate: Candidate) -> bool:
        fits = isinstance(candidate, MixtureCandidate) == isinstance(self, MixtureSums)
        fits &= self.offsets == (Disclosure.OFFSETS in site.permits)
        return fits and not (site.round and candidate.resample)

    def part(self, site: Holdings, candidate: Candidate, given: Arrays) -> Sums:
        sample = site.resample(candidate.resample)
        found = sample.sums(candidate, site.placement if site.round else None)
        enough = len(sample.x) >= site.floor
        return found if enough else {name: np.zeros(own.shape) for name, own in found.items()}

    def reply(self, site: Holdings) -> Body:
        if not site.round or not len(site.sample.x):
            return super().reply(site)
        spread = site.steering_inertia / len(site.sample.x)
        return write_arrays(site.codec, self.measure(site), site.model, spread)

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        found = super().read_reply(body, shape, sender)
        known, most = found["known"], self.row_weight * sender.rows + 1
        if found["rows"].min() < 0 or known.min() < 0 or known.max() > most:
            raise BadMessage("its counts do not fit its rows")
        return found

    def restated(self, values: Values, move: Array) -> Values:
        assert self.broadcast is not None
        [total] = self.totals(values)
        return values | self.broadcast.restated(total, move)

    def _own_shapes(self, at: int) -> Shapes:
        kind = KnownProducts if self.kind == "product" else KnownMeans
        return kind.shapes(self.sizes[at], self.features)


@dataclass(frozen=True, eq=False)
class MixtureSums(KnownSums):
    """No codec rounds them, since a variance is a small difference of large sums."""

    discloses = only(Disclosure.TRIAL_SUMS, Disclosure.MIXTURE_SUMS)
    whole = ("mixed", "wild")
    limit = ": a row's part of a covariance has no simple bound. Use --secure alone, or exact."

    def reply(self, site: Holdings) -> Body:
        return write_arrays(site.codec, self.measure(site))

    def _own_shapes(self, at: int) -> Shapes:
        return MixtureCandidate.shapes(sum(self.sizes[at]), self.features, self.numbers, self.kind)


def query_for(candidate: Candidate) -> type[KnownSums]:
    return MixtureSums if isinstance(candidate, MixtureCandidate) else KnownSums
