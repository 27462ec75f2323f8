"""Ask for the sums from which any `ClusterModel` steps: many trial models, or a round's mixture."""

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
from fedkr.queries.base import (
    MIN_FIXED_POINT_STEP,
    ExpectedMagnitudes,
    Field,
    FixedPointRange,
    QueryContext,
    ReplySender,
)
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.multi_model import MultiModelQuery
from fedkr.queries.site_rows import QueriedSite

# The largest weight of a row in a resample, at which `privacy.resamples` ends its distribution.
_MAX_RESAMPLE_WEIGHT = 12
# The bits of the largest expected sum. They leave room in six bytes for a far worse fit.
_SUM_BITS = 42


@dataclass(frozen=True, eq=False)
class ModelSums(MultiModelQuery):
    """Ask for each model's `ClusterModel.sums`, which its `m_step` takes.

    No codec rounds them, since a variance is a small difference of large sums.
    """

    discloses = disclosure_set(Disclosure.TRIAL_SUMS)
    protection_hint = (
        ": a row's part of a mixture's sums has no known bound. Use --secure alone, or exact."
    )
    needs_every_site = True
    can_restate = True

    resampled: bool = False  # some model is measured on a resample, whose rows have weights
    broadcast: ClusterModel | None = not_serialised(None)  # a round's model, for `restate`

    @classmethod
    def from_trials(
        cls, trials: Sequence[Trial], extra_arrays: Sequence[Arrays], **parameters: Any
    ) -> Self:
        """Make the query, and note in it whether any trial is on a resample."""
        resampled = any(trial.resample for trial in trials)
        return super().from_trials(trials, extra_arrays, resampled=resampled, **parameters)

    @property
    def count_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """Return the names of the sums that the model's class declares to be whole numbers."""
        return (*self.model_class.integer_sums, *WithSiteEffects.integer_sums)

    @property
    def max_row_weight(self) -> int:
        """Return the most that one row can add to a count, which is more in a resample."""
        return _MAX_RESAMPLE_WEIGHT if self.resampled else 1

    def field_shapes(self, index: int) -> ArrayShapes:
        """Return the shapes of one model's sums, with those of its site effects."""
        shapes = self.model_class.sum_shapes(self.dimensions(index))
        if self.site_effects:
            return shapes | WithSiteEffects.sum_shapes(self.dimensions(index))
        return shapes

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Allow resamples and the sums of site effects only outside the rounds."""
        return not (site.round and (trial.resample or self.site_effects))

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Assign the rows and sum them up. With fewer rows than the minimum size, all is zero."""
        rows = site.trial_rows(trial.resample)
        assignment = site.assignment if site.round else trial.cluster_model.e_step(rows)
        sums = trial.cluster_model.sums(assignment, site.min_cluster_size)
        if rows.count < site.min_cluster_size:
            return {name: np.zeros(part.shape) for name, part in sums.items()}
        return sums

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read one site's sums, and refuse counts that its rows could not give."""
        sums = super().read_reply(body, context, sender)
        known = sums["known"]
        max_count = self.max_row_weight * sender.n_rows + 1
        if sums["rows"].min() < 0 or known.min() < 0 or known.max() > max_count:
            raise BadMessage("its counts do not fit its rows")
        return sums

    def fixed_point_range(
        self, field: Field, context: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        """Plan the range of k-means' residual sums from the inertia.

        Near a minimum the sites' sums cancel, so earlier totals would mislead.
        """
        if self.kind != "sum" or field.name != "sums" or not expected.active_inertia:
            return None

        # By Cauchy-Schwarz, no sum is larger than this.
        largest = math.sqrt(self.max_row_weight * expected.n_rows * expected.active_inertia)
        step = max(largest * 2.0**-_SUM_BITS, MIN_FIXED_POINT_STEP)
        return FixedPointRange(step, MAX_NUMPY_WIDTH)

    def restate(self, values: FieldValues, context: QueryContext, move: Array) -> FieldValues:
        """Return a round's sums as they are once the protocentroids `move`, and no row does."""
        assert self.broadcast is not None
        [sums] = self.split_by_model(values)
        return values | self.broadcast.sums_after_shift(sums, move)
