"""Lloyd's step on the pooled rows, from exact totals."""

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

_DAMPING = 0.1


class LloydStep(Protocol):
    """Lloyd's step, as an aggregator's totals allow it."""

    def __call__(
        self, model: Model, total: FieldValues, round: int, spread: float, asked: QueryResult | None
    ) -> Model:
        """The next model. `spread` is a row's inertia, or 0 if the total lacks some rows."""


@dataclass(frozen=True)
class PooledStep:
    """With a `spread`, it also puts unused protocentroids back to work."""

    seed: int
    totals_are_coarse: bool = False  # the totals are, and so coarsely that the step must be damped
    revives_unused: bool = True

    def __call__(
        self,
        model: Model,
        total: FieldValues,
        round: int,
        spread: float,
        asked: QueryResult | None = None,
    ) -> Model:
        if model.is_product:
            changed = [set_in_turn(model, round)]
            model = update_product(model, changed[0], total["sums"], total["pairs"])
        else:
            changed = list(range(len(model.sizes)))
            model = update_sum(
                model, ClusterSums.from_total(total), _DAMPING if self.totals_are_coarse else 0.0
            )
        usage = (total["counts"] + total.get("idle", 0)).astype(np.float64)
        if spread and self.revives_unused and not usage.all():
            model = model.replace(model.vectors.copy())
            for which in changed:
                _split_busiest(
                    model, which, usage, spread, random_stream(self.seed, "split", round, which)
                )
        return model


def _split_busiest(
    model: Model, which: int, usage: Array, spread: float, rng: np.random.Generator
) -> None:
    """The server has no rows to aim at, so an unused protocentroid goes beside a busy one.

    The busy one stays where it is, so inertia cannot rise.
    """
    vectors, usage = model.sets[which], usage[model.set_slice(which)]
    varies = vectors.std(axis=0)
    varies = varies if varies.any() else np.ones_like(varies)
    for unused in np.flatnonzero(usage == 0):
        squares = (usage / usage.max()) ** 2
        busy = rng.choice(len(usage), p=squares / squares.sum())
        direction = varies * rng.normal(size=model.features)
        reach = np.linalg.norm(varies) if model.is_product else np.sqrt(spread)
        vectors[unused] = vectors[busy] + 0.05 * reach * direction / np.linalg.norm(direction)
        usage[busy] = max(usage[busy] / 2, 1e-200)
