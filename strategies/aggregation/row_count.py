"""The number of rows under --epsilon, which is known only through noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from fedkr.privacy.mechanism import Noisy

_WEAK = 8  # a strength under which hardly two clusters can be told apart


@dataclass
class RowCount:
    """An estimate that every noisy count of the rows refines."""

    mean: float = 0.0
    deviation: float = math.inf

    @property
    def estimate(self) -> float:
        """Too low a one would make steps too long."""
        return max(self.mean, 2 * self.deviation, 1.0)

    @property
    def at_most(self) -> int:
        return math.ceil(min(self.estimate + 8 * self.deviation, 2.0**40))

    def add(self, counts: Noisy, lines: int, sites_left: bool) -> None:
        """The first `lines` counts add up to the rows. Once a site has left, old ones fade."""
        deviation = counts.deviation * math.sqrt(lines)
        weight = max(1 / (1 + (deviation / self.deviation) ** 2), 0.5 * sites_left)
        self.mean += weight * (float(counts.value[:lines].sum()) - self.mean)
        self.deviation = deviation * math.sqrt(weight)

    def doubts(self, clipped: Noisy, strength: float, delta: float) -> Iterator[str]:
        rows, outside = self.estimate, float(clipped.value)
        if outside > max(4 * clipped.deviation, 0.02 * rows):
            yield (
                f"About {min(1, outside / rows):.0%} of the rows lie outside --bounds, "
                "and are clipped. Check that the bounds are in the data's own units."
            )
        if strength < _WEAK:
            yield (
                f"With about {rows:,.0f} rows, the noise of this --epsilon hides nearly any "
                "cluster. Raise it, or use fewer columns."
            )
        if delta * (self.mean - 4 * self.deviation) > 1:
            yield "--delta is above one over the rows, which makes the guarantee weak. Lower it."
