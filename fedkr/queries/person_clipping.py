"""--person: any bounded query, summed over a person's rows and then clipped as one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import MAX_ROWS
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import (
    GRID_STEPS,
    NOT_ANSWERED,
    Field,
    QueryContext,
    Total,
    truncate_to_grid,
)
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

PERSON_LENGTHS_FIELD = "persons' lengths"
PERSON_LENGTH_OCTAVES = 2  # to either side of its clip, within which a part's length is told
_LENGTHS_SHARE, _MOST_GAIN = 0.04, 4.0


@dataclass(frozen=True, eq=False)
class PersonClips:
    """How much one person can add to a release, whatever their rows are and however many."""

    max_rows: float  # a person with more counts as if they had so many
    bound_factors: Array  # for each field: a person's bound over a row's

    def check(self) -> None:
        within = (self.bound_factors >= 1 / MAX_ROWS) & (self.bound_factors <= MAX_ROWS)
        if not (within.all() and 1 <= self.max_rows <= MAX_ROWS):
            raise BadMessage("its clips for a person make no sense")

    def fields(self, by_row: Sequence[Field], tells_lengths: bool) -> list[Field]:
        """With a person's bounds. Their lengths can go along, to set the next release's."""
        if len(self.bound_factors) != len(by_row):
            raise BadMessage("its clips for a person do not fit its question")
        pairs = zip(by_row, self.bound_factors.tolist(), strict=True)
        # Counts cancel less than sums do, and get more of the budget to make up for it.
        main = (
            self.bound_factors[np.argmax([own.budget_weight for own in by_row])] if by_row else 1.0
        )
        gains = np.clip(self.bound_factors / main, 1, _MOST_GAIN) if tells_lengths else repeat(1.0)
        fields = [
            replace(own, bound=own.bound * multiple, budget_weight=own.budget_weight * float(gain))
            for (own, multiple), gain in zip(pairs, gains, strict=False)
        ]
        weight = _LENGTHS_SHARE * sum(own.budget_weight for own in fields)
        lengths = Field(PERSON_LENGTHS_FIELD, (len(fields),), math.sqrt(len(fields)), weight)
        return [*fields, lengths] if tells_lengths else fields

    def measure(self, site: QueriedSite, parts: Sequence[tuple[Total, list[Field]]]) -> FieldValues:
        """`parts` are queries, each with its `fields`. One factor keeps their ratios for each."""
        steps = {own.name: np.zeros(own.size) for _, fields in parts for own in fields}
        octaves = np.zeros(len(steps))
        for person in site.split_by_person():
            weight, found = min(1.0, self.max_rows / person.rows.count), list[float]()
            for query, fields in (own for own in parts if own[1]):
                values = query.measure(person)
                scaled = [np.ravel(values[own.name]) * (weight / own.bound) for own in fields]
                lengths = [math.sqrt(own @ own) for own in scaled]
                found += lengths
                if math.isfinite(sum(lengths)):
                    factor = GRID_STEPS / max(1.0, max(lengths) * (1 + 1e-9))
                    for field, own in zip(fields, scaled, strict=True):
                        steps[field.name] += np.trunc(own * factor)
            octaves += truncate_to_grid(np.log2(found) / PERSON_LENGTH_OCTAVES)
        bounds = {own.name: own.bound for _, fields in parts for own in fields}
        return {name: steps[name] / GRID_STEPS * bounds[name] for name in steps} | {
            PERSON_LENGTHS_FIELD: octaves
        }


@dataclass(frozen=True, eq=False)
class PersonSizes(Total):
    """Of one person's rows: 1, and how many octaves their number lies from a guess."""

    protections, purpose = (Protection.NOISY,), "rows of a person"
    guess: float
    reach_octaves: float  # in octaves

    def check(self, site: QueriedSite) -> None:
        if not site.permissions.settings.person:
            raise BadMessage(NOT_ANSWERED)

    def fields(self, shape: QueryContext) -> list[Field]:
        return [Field(name, bound=1.0) for name in ("persons", "octaves", "distances")]

    def measure(self, site: QueriedSite) -> FieldValues:
        octaves = truncate_to_grid(
            np.log2(site.rows.count / np.array(self.guess)) / self.reach_octaves
        )
        return {"persons": np.ones(1), "octaves": octaves, "distances": np.abs(octaves)}
