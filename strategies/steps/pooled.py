"""Take Lloyd's step on the pooled rows, from exact totals."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.statistics import ClusterSums
from fedkr.core.update import update_product, update_sum
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.residuals import set_in_turn
from fedkr.randomness import random_stream
from strategies.aggregation.base import QueryResult

# The damping of `update_sum` where the totals are coarsely rounded. More keeps the solve from
# magnifying the rounding, and shortens the step.
_COARSE_DAMPING = 0.1
# A revived protocentroid goes this far from a busy one, as a share of a row's typical distance from
# its centroid. In a product it is a share of the set's own extent.
_SPLIT_DISTANCE_SHARE = 0.05
# Halving a protocentroid's count stops here, so that it never comes to look unused.
_MIN_USAGE = 1e-200


class LloydStep(Protocol):
    """A Lloyd step makes the next model, as far as a site aggregator's totals allow it."""

    def __call__(
        self,
        model: Model,
        total: FieldValues,
        round: int,
        mean_inertia: float,
        result: QueryResult | None,
    ) -> Model:
        """Return the next model, from the `total` of a `Sums` query about this one.

        `mean_inertia` is a row's inertia in scaled units, or 0 if the total lacks some rows.
        `result` holds the total with its query and its noise, where it came as one part.
        """


@dataclass(frozen=True)
class PooledStep:
    """This step is the one that the pooled rows would give."""

    seed: int
    # Whether the totals are rounded so coarsely that the step must be damped.
    totals_are_coarse: bool = False
    # Whether to put unused protocentroids back to work.
    revives_unused: bool = True

    def __call__(
        self,
        model: Model,
        total: FieldValues,
        round: int,
        mean_inertia: float,
        result: QueryResult | None = None,
    ) -> Model:
        """Update all the sets of a sum, or the one set of a product whose turn it is.

        Unused protocentroids are revived only if `mean_inertia` is above 0.
        """
        if model.is_product:
            set_index = set_in_turn(model, round)
            model = update_product(model, set_index, total["sums"], total["pairs"])
            updated_sets = [set_index]
        else:
            damping = _COARSE_DAMPING if self.totals_are_coarse else 0.0
            model = update_sum(model, ClusterSums.from_total(total), damping)
            updated_sets = list(range(len(model.sizes)))

        # Idle rows sit out of the sums, but their protocentroid is still in use.
        usage = (total["counts"] + total.get("idle", 0)).astype(np.float64)
        if mean_inertia and self.revives_unused and not usage.all():
            model = model.replace(model.vectors.copy())
            for set_index in updated_sets:
                rng = random_stream(self.seed, "split", round, set_index)
                _split_busiest(model, set_index, usage, mean_inertia, rng)
        return model


def _split_busiest(
    model: Model, set_index: int, usage: Array, mean_inertia: float, rng: np.random.Generator
) -> None:
    """Put each unused protocentroid of one set beside a busy one, in place.

    The server has no rows to aim at. The busy one stays where it is, so inertia cannot rise.
    `usage` has shape (n_protocentroids,), and holds each one's number of rows.
    """
    vectors = model.sets[set_index]
    set_usage = usage[model.set_slice(set_index)]

    feature_sds = vectors.std(axis=0)
    if not feature_sds.any():
        feature_sds = np.ones_like(feature_sds)

    for unused in np.flatnonzero(set_usage == 0):
        odds = (set_usage / set_usage.max()) ** 2
        busy = rng.choice(len(set_usage), p=odds / odds.sum())

        direction = feature_sds * rng.normal(size=model.features)
        length = np.linalg.norm(feature_sds) if model.is_product else np.sqrt(mean_inertia)
        nudge = _SPLIT_DISTANCE_SHARE * length * direction / np.linalg.norm(direction)
        vectors[unused] = vectors[busy] + nudge
        set_usage[busy] = max(set_usage[busy] / 2, _MIN_USAGE)
