"""Choosing the clips of --person, from releases alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.base import Field, Total
from fedkr.queries.person_clipping import PERSON_LENGTH_OCTAVES, PersonClips, PersonSizes
from strategies.aggregation.base import QueryResult

_FIRST_GUESS, _FIRST_REACH, _REACH = 32.0, 6.0, 2.0
# Over the typical length. The field with the most weight sets the factor, and the others seldom.
_SLACK, _SLACK_OF_OTHERS = 1.0, 1.4
# A person's n residuals add up to n to this power times one: at first, and once a model fits.
_CANCELLING, _SETTLED = 0.75, 0.6
_SUMS = "Sums sums"
_SURE = 0.3  # octaves of noise, at which a length counts half


@dataclass
class PersonEstimates:
    """What is known of them. Under --epsilon for rows, each row is one."""

    count: float = 0.0
    max_rows: float = field(default=1.0, metadata={"key": "most_rows"})
    multiples: dict[str, Array] = field(default_factory=dict)  # by query and field

    def estimate_sizes(self, release: Callable[[PersonSizes], QueryResult]) -> None:
        """Cap a person's rows a little above the usual number, so that few lose much."""
        query = PersonSizes(_FIRST_GUESS, _FIRST_REACH)
        for _ in range(2):
            part = release(query)
            persons, noise = part.noisy("persons"), part.noise["octaves"]
            self.count = max(float(persons.value), 2 * persons.noise_sd)
            octaves, distance = (part.values[n] / self.count for n in ("octaves", "distances"))
            usual = query.guess * 2 ** (query.reach_octaves * float(np.clip(octaves, -1, 1)))
            spread = query.reach_octaves * float(np.clip(distance - noise / self.count, 0, 1))
            reach = min(max(_REACH, 3 * query.reach_octaves * noise / self.count), _FIRST_REACH)
            query = PersonSizes(max(usual, 1.0), reach)
        self.max_rows = float(max(1, round(query.guess * 2 ** min(spread, 1.0))))

    def describe(self) -> str:
        return (
            f"There are about {self.count:,.0f} persons. One with over {self.max_rows:,.0f} rows "
            "weighs only as much as that many, in the clusters and in every noisy count and mean."
        )

    @property
    def noise_multiplier(self) -> float:
        """How many times a row's noise the sums of residuals will get, as far as that is known."""
        return float(self.multiples.get(_SUMS, [self.max_rows**_SETTLED])[0])

    @property
    def size_choice_discount(self) -> float:
        """For choosing the sets. Many small clusters need their counts, which cancel less."""
        return float(self.max_rows ** (_SETTLED - _CANCELLING))

    def expect_aligned_residuals(self, alike: bool) -> None:
        """From far away a person's residuals all point one way, and nothing of them cancels."""
        if alike:
            self.multiples[_SUMS] = np.array([self.max_rows])
        elif self.multiples.get(_SUMS, [0])[0] > self.max_rows**_CANCELLING:
            del self.multiples[_SUMS]

    def clips(self, query: Total, fields: Sequence[Field], further: int) -> PersonClips:
        """The `further` fields, which follow the query's own, get the bound that always holds."""
        worst, first = self.max_rows, np.array([self.max_rows**_CANCELLING])
        known = [self.multiples.get(f"{query.name} {own.name}", first)[0] for own in fields]
        multiples = known if query.parts_cancel else [worst] * len(fields)
        return PersonClips(worst, np.array([*multiples, *[worst] * further]))

    def update_clips(
        self, query: Total, fields: Sequence[Field], used: PersonClips, lengths: NoisyTotal
    ) -> None:
        """Move each clip towards the typical length of the persons' parts."""
        trust = 1 / (1 + (PERSON_LENGTH_OCTAVES * lengths.noise_sd / self.count / _SURE) ** 2)
        heaviest = max(fields, key=lambda own: own.budget_weight)
        for own, multiple, total in zip(fields, used.bound_factors, lengths.value, strict=False):
            slack = _SLACK if own is heaviest else _SLACK_OF_OTHERS
            octaves = PERSON_LENGTH_OCTAVES * np.clip(total / self.count, -1, 1) + math.log2(slack)
            wanted = np.clip(multiple * 2 ** (trust * octaves), 1, self.max_rows)
            self.multiples[f"{query.name} {own.name}"] = np.array([wanted])


# TODO37 joined: The number of rows under --epsilon, which is known only through noise.

_WEAK = 8  # a strength under which hardly two clusters can be told apart


@dataclass
class NoisyRowCount:
    """An estimate that every noisy count of the rows refines."""

    mean: float = 0.0
    deviation: float = math.inf

    @property
    def estimate(self) -> float:
        """Too low a one would make steps too long."""
        return max(self.mean, 2 * self.deviation, 1.0)

    @property
    def upper_bound(self) -> int:
        return math.ceil(min(self.estimate + 8 * self.deviation, 2.0**40))

    def add(self, counts: NoisyTotal, lines: int, sites_left: bool) -> None:
        """The first `lines` counts add up to the rows. Once a site has left, old ones fade."""
        deviation = counts.noise_sd * math.sqrt(lines)
        weight = max(1 / (1 + (deviation / self.deviation) ** 2), 0.5 * sites_left)
        self.mean += weight * (float(counts.value[:lines].sum()) - self.mean)
        self.deviation = deviation * math.sqrt(weight)

    def diagnostics(self, clipped: NoisyTotal, strength: float, delta: float) -> Iterator[str]:
        rows, outside = self.estimate, float(clipped.value)
        if outside > max(4 * clipped.noise_sd, 0.02 * rows):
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
