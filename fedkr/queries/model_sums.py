"""The sums from which any `ClusterModel` steps: of many trial models, or of a round's mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, Shapes, Sums
from fedkr.core.em.search import Trial
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.model import Array
from fedkr.privacy.ring import WIDEST, Values
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.messages import kept_home
from fedkr.queries.base import Expected, Field, Range, Sender, Shape
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.models import AboutModels
from fedkr.queries.site import AskedSite

_HEAVIEST = 12  # the weight of a row in a resample
_DIGITS = 42  # bits, which leave room in six bytes for a fit that is far worse than expected


@dataclass(frozen=True, eq=False)
class ModelSums(AboutModels):
    """No codec rounds them, since a variance is a small difference of large sums."""

    discloses = only(Disclosure.TRIAL_SUMS)
    limit = ": a row's part of a mixture's sums has no known bound. Use --secure alone, or exact."
    needs_every_site = restates = True

    resampled: bool = False
    broadcast: ClusterModel | None = kept_home(None)  # in a round

    @classmethod
    def about(cls, trials: Sequence[Trial], given: Sequence[Arrays], **more: Any) -> Self:
        resampled = any(trial.resample for trial in trials)
        return super().about(trials, given, resampled=resampled, **more)

    @property
    def whole(self) -> tuple[str, ...]:  # type: ignore[override]
        return *self.model_class.counts, *WithSiteEffects.counts

    @property
    def row_weight(self) -> int:
        return _HEAVIEST if self.resampled else 1

    def shapes(self, at: int) -> Shapes:
        shapes = self.model_class.sum_shapes(self.form(at))
        return shapes | WithSiteEffects.sum_shapes(self.form(at)) if self.site_effects else shapes

    def is_allowed(self, site: AskedSite, trial: Trial) -> bool:
        return not (site.round and (trial.resample or self.site_effects))

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        rows = site.sample(trial.resample)
        assignment = site.assignment if site.round else trial.candidate.e_step(rows)
        found = trial.candidate.sums(assignment, site.floor)
        if rows.count < site.floor:
            return {name: np.zeros(part.shape) for name, part in found.items()}
        return found

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        found = super().read_reply(body, shape, sender)
        known = found["known"]
        most = self.row_weight * sender.rows + 1
        if found["rows"].min() < 0 or known.min() < 0 or known.max() > most:
            raise BadMessage("its counts do not fit its rows")
        return found

    def range_of(self, field: Field, shape: Shape, expected: Expected) -> Range | None:
        """Near a minimum the sites' sums of k-means cancel, so earlier totals would mislead."""
        if self.kind != "sum" or field.name != "sums" or not expected.active:
            return None
        largest = math.sqrt(self.row_weight * expected.rows * expected.active)  # by Cauchy-Schwarz
        return Range(max(largest * 2.0**-_DIGITS, 1e-300), WIDEST)

    def restated(self, values: Values, shape: Shape, move: Array) -> Values:
        assert self.broadcast is not None
        [total] = self.totals(values)
        return values | self.broadcast.restated(total, move)
