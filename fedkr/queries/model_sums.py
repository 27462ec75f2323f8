"""The sums from which any `ClusterModel` steps: of many trial models, or of a round's mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fedkr.core.em.cluster_model import ArrayShapes, ClusterModel, NamedSums
from fedkr.core.em.scored_model import Trial
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.model import Array
from fedkr.privacy.masked_integers import MAX_NUMPY_WIDTH, FieldValues
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.messages import not_serialised
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.base import ExpectedMagnitudes, Field, FixedPointRange, QueryContext, ReplySender
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.multi_model import MultiModelQuery
from fedkr.queries.site_rows import QueriedSite

_HEAVIEST = 12  # the weight of a row in a resample
_DIGITS = 42  # bits, which leave room in six bytes for a fit that is far worse than expected


@dataclass(frozen=True, eq=False)
class ModelSums(MultiModelQuery):
    """No codec rounds them, since a variance is a small difference of large sums."""

    discloses = disclosure_set(Disclosure.TRIAL_SUMS)
    protection_hint = (
        ": a row's part of a mixture's sums has no known bound. Use --secure alone, or exact."
    )
    needs_every_site = can_restate = True

    resampled: bool = False
    broadcast: ClusterModel | None = not_serialised(None)  # in a round

    @classmethod
    def from_trials(cls, trials: Sequence[Trial], given: Sequence[Arrays], **more: Any) -> Self:
        resampled = any(trial.resample for trial in trials)
        return super().from_trials(trials, given, resampled=resampled, **more)

    @property
    def count_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return *self.model_class.integer_sums, *WithSiteEffects.integer_sums

    @property
    def max_row_weight(self) -> int:
        return _HEAVIEST if self.resampled else 1

    def field_shapes(self, at: int) -> ArrayShapes:
        shapes = self.model_class.sum_shapes(self.form(at))
        return shapes | WithSiteEffects.sum_shapes(self.form(at)) if self.site_effects else shapes

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        return not (site.round and (trial.resample or self.site_effects))

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        rows = site.trial_rows(trial.resample)
        assignment = site.assignment if site.round else trial.cluster_model.e_step(rows)
        found = trial.cluster_model.sums(assignment, site.min_cluster_size)
        if rows.count < site.min_cluster_size:
            return {name: np.zeros(part.shape) for name, part in found.items()}
        return found

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        found = super().read_reply(body, shape, sender)
        known = found["known"]
        most = self.max_row_weight * sender.n_rows + 1
        if found["rows"].min() < 0 or known.min() < 0 or known.max() > most:
            raise BadMessage("its counts do not fit its rows")
        return found

    def fixed_point_range(
        self, field: Field, shape: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        """Near a minimum the sites' sums of k-means cancel, so earlier totals would mislead."""
        if self.kind != "sum" or field.name != "sums" or not expected.active_inertia:
            return None
        largest = math.sqrt(
            self.max_row_weight * expected.n_rows * expected.active_inertia
        )  # by Cauchy-Schwarz
        return FixedPointRange(max(largest * 2.0**-_DIGITS, 1e-300), MAX_NUMPY_WIDTH)

    def restate(self, values: FieldValues, shape: QueryContext, move: Array) -> FieldValues:
        assert self.broadcast is not None
        [total] = self.split_by_model(values)
        return values | self.broadcast.sums_after_shift(total, move)
