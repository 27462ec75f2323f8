"""Each site's latest statistics, which stand in for it in the rounds that it misses.

A step on the sites at hand would pull the model towards their clusters. A step on everyone's
latest is incremental EM (Neal and Hinton 1998), and rests where the pooled step does.
"""

from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import place
from fedkr.core.statistics import pair_count, pair_matrix
from fedkr.protocol.residuals import Residuals, lines_of_round, set_of_round
from fedkr.protocol.summary import Summary


def values_needed(model: Model, sites: int) -> int:
    weights = model.vectors.size if model.multiplies else pair_count(model.sizes)
    return sites * (model.vectors.size + weights)


@dataclass
class LatestStatistics:
    """Residuals are kept about one fixed model, so that those of different rounds add up."""

    reference: Array  # protocentroids × features
    names: Array  # sites
    heard: Array  # sites × sets; a product's sets take turns
    sums: Array  # sites × protocentroids × features
    counts: Array  # sites × protocentroids
    pairs: Array  # sites × a sum's pair counts, or a product's denominators

    @classmethod
    def empty(cls, model: Model) -> "LatestStatistics":
        shape = model.vectors.shape
        pairs = shape if model.multiplies else (pair_count(model.sizes),)
        parts = (np.zeros((0, *rest)) for rest in ((len(model.sizes),), shape, shape[:1], pairs))
        return cls(model.vectors, np.zeros(0, str), *parts)

    def admit(self, names: list[str]) -> None:
        if len(new := np.setdiff1d(names, self.names)):
            self.names = np.append(self.names, new)
            self.heard, self.sums, self.counts, self.pairs = (
                np.concatenate([part, np.zeros((len(new), *part.shape[1:]))])
                for part in (self.heard, self.sums, self.counts, self.pairs)
            )

    def put(self, name: str, part: Residuals, model: Model, round: int) -> None:
        at, lines = int(np.argmax(self.names == name)), lines_of_round(model, round)
        self.sums[at, lines] = part.sums + self._since_reference(part, model, lines)
        self.counts[at], self.pairs[at, lines] = part.counts, part.pairs
        self.heard[at, set_of_round(model, round) if model.multiplies else slice(None)] = 1

    def put_summary(self, name: str, summary: Summary, model: Model) -> None:
        """A site's starting means stand in for it until its first round."""
        if not len(summary.counts):
            return
        rows = place(summary.means, summary.counts)
        codes = rows.assign(model)
        for round in range(1, 1 + (len(model.sizes) if model.multiplies else 1)):
            self.put(name, Residuals.of(rows, model, codes, round, rows.weights), model, round)

    def total(self, model: Model, round: int) -> Residuals:
        lines, counts = lines_of_round(model, round), self.counts.sum(axis=0)
        sums, pairs = self.sums[:, lines].sum(axis=0), self.pairs[:, lines].sum(axis=0)
        total = Residuals(sums, counts, np.zeros_like(counts), pairs)
        total.sums -= self._since_reference(total, model, lines)
        return total

    def _since_reference(self, part: Residuals, model: Model, lines: slice) -> Array:
        """What the model's change has taken off these rows' residual sums."""
        change = (model.vectors - self.reference)[lines]
        if model.multiplies:
            return part.pairs * change
        shared = pair_matrix(model.sizes, part.pairs) @ change if len(model.sizes) > 1 else 0
        return part.counts[:, None] * change + shared
