"""The step that pooled rows would give, from statistics that add up over clients."""

from collections.abc import Iterator
from functools import reduce
from operator import iadd

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.update import update_product, update_sum
from fedkr.protocol.body import Body
from fedkr.protocol.residuals import Residuals, read_residuals, set_of_round
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from strategies.base import ClusteringStrategy
from strategies.server.sites import Site

_DAMPING = 0.1  # for a codec that rounds to a step


class ExactKMeans(ClusteringStrategy[Residuals]):
    """Plain with one set, and Khatri-Rao with several.

    >>> strategy = ExactKMeans(fedkr.settings.Settings(sets="4x4"))
    >>> result = strategy.start(grid, flwr.app.ArrayRecord(), num_rounds=10)  # doctest: +SKIP
    """

    def read(self, body: Body, site: Site) -> Residuals:
        return read_residuals(self.codec, self.model, self.sent.round, body, site.rows)

    def combine(self, round: int, updates: Iterator[Residuals]) -> Tensors:
        total = reduce(iadd, updates)
        everyone = (total.counts + total.idle)[: self.sizes[0]].sum() == self.federation.rows
        spread = self.state.spread if everyone else 0.0
        damping = _DAMPING if self.codec.uses_held else 0.0
        return pooled_step(self.model, total, round, spread, self.settings.seed, damping).sets


def pooled_step(
    model: Model, total: Residuals, round: int, spread: float, seed: int, damping: float = 0.0
) -> Model:
    """With a `spread` (a row's inertia) above 0, unused protocentroids are put back to work."""
    if model.multiplies:
        changed = [set_of_round(model, round)]
        model = update_product(model, changed[0], total.sums, total.pairs)
    else:
        changed = list(range(len(model.sizes)))
        model = update_sum(model, total.for_sum(), damping)
    usage = (total.counts + total.idle).astype(np.float64)
    if spread and not usage.all():
        model = model.replace(model.vectors.copy())
        for which in changed:
            _split_busiest(model, which, usage, spread, stream(seed, "split", round, which))
    return model


def _split_busiest(
    model: Model, which: int, usage: Array, spread: float, rng: np.random.Generator
) -> None:
    """The server has no rows to aim at, so an unused protocentroid goes beside a busy one.

    The busy one stays where it is, so inertia cannot rise.
    """
    vectors, usage = model.sets[which], usage[model.span(which)]
    varies = vectors.std(axis=0)
    varies = varies if varies.any() else np.ones_like(varies)
    for unused in np.flatnonzero(usage == 0):
        busy = rng.choice(len(usage), p=usage**2 / (usage**2).sum())
        direction = varies * rng.normal(size=model.features)
        reach = np.linalg.norm(varies) if model.multiplies else np.sqrt(spread)
        vectors[unused] = vectors[busy] + 0.05 * reach * direction / np.linalg.norm(direction)
        usage[busy] /= 2
