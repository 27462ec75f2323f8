"""Choosing the clips of --person, from releases alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.mechanism import Noisy
from fedkr.queries.base import Field, Total
from fedkr.queries.persons import OCTAVES, PersonClips, PersonSizes
from strategies.aggregation.base import Part

_FIRST_GUESS, _FIRST_REACH, _REACH = 32.0, 6.0, 2.0
# Over the typical length. The field with the most weight sets the factor, and the others seldom.
_SLACK, _SLACK_OF_OTHERS = 1.0, 1.4
# A person's n residuals add up to n to this power times one: at first, and once a model fits.
_CANCELLING, _SETTLED = 0.75, 0.6
_SUMS = "Sums sums"
_SURE = 0.3  # octaves of noise, at which a length counts half


@dataclass
class Persons:
    """What is known of them. Under --epsilon for rows, each row is one."""

    count: float = 0.0
    most_rows: float = 1.0
    multiples: dict[str, Array] = field(default_factory=dict)  # by query and field

    def find_sizes(self, release: Callable[[PersonSizes], Part]) -> None:
        """Cap a person's rows a little above the usual number, so that few lose much."""
        query = PersonSizes(_FIRST_GUESS, _FIRST_REACH)
        for _ in range(2):
            part = release(query)
            persons, noise = part.noisy("persons"), part.noise["octaves"]
            self.count = max(float(persons.value), 2 * persons.deviation)
            octaves, distance = (part.values[n] / self.count for n in ("octaves", "distances"))
            usual = query.guess * 2 ** (query.reach * float(np.clip(octaves, -1, 1)))
            spread = query.reach * float(np.clip(distance - noise / self.count, 0, 1))
            reach = min(max(_REACH, 3 * query.reach * noise / self.count), _FIRST_REACH)
            query = PersonSizes(max(usual, 1.0), reach)
        self.most_rows = float(max(1, round(query.guess * 2 ** min(spread, 1.0))))

    def in_words(self) -> str:
        return (
            f"There are about {self.count:,.0f} persons. One with over {self.most_rows:,.0f} rows "
            "weighs only as much as that many, in the clusters and in every noisy count and mean."
        )

    @property
    def dilution(self) -> float:
        """How many times a row's noise the sums of residuals will get, as far as that is known."""
        return float(self.multiples.get(_SUMS, [self.most_rows**_SETTLED])[0])

    @property
    def caution(self) -> float:
        """For choosing the sets. Many small clusters need their counts, which cancel less."""
        return float(self.most_rows ** (_SETTLED - _CANCELLING))

    def expect_alike(self, alike: bool) -> None:
        """From far away a person's residuals all point one way, and nothing of them cancels."""
        if alike:
            self.multiples[_SUMS] = np.array([self.most_rows])
        elif self.multiples.get(_SUMS, [0])[0] > self.most_rows**_CANCELLING:
            del self.multiples[_SUMS]

    def clips(self, query: Total, fields: Sequence[Field], further: int) -> PersonClips:
        """The `further` fields, which follow the query's own, get the bound that always holds."""
        worst, first = self.most_rows, np.array([self.most_rows**_CANCELLING])
        known = [self.multiples.get(f"{query.name} {own.name}", first)[0] for own in fields]
        multiples = known if query.cancels else [worst] * len(fields)
        return PersonClips(worst, np.array([*multiples, *[worst] * further]))

    def learn(
        self, query: Total, fields: Sequence[Field], used: PersonClips, lengths: Noisy
    ) -> None:
        """Move each clip towards the typical length of the persons' parts."""
        trust = 1 / (1 + (OCTAVES * lengths.deviation / self.count / _SURE) ** 2)
        heaviest = max(fields, key=lambda own: own.weight)
        for own, multiple, total in zip(fields, used.multiples, lengths.value, strict=False):
            slack = _SLACK if own is heaviest else _SLACK_OF_OTHERS
            octaves = OCTAVES * np.clip(total / self.count, -1, 1) + math.log2(slack)
            wanted = np.clip(multiple * 2 ** (trust * octaves), 1, self.most_rows)
            self.multiples[f"{query.name} {own.name}"] = np.array([wanted])
