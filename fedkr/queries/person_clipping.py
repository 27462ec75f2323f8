"""Protect whole persons under --person: sum a bounded query over a person's rows, and clip that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedkr.core.model import Array
from fedkr.limits import MAX_ROWS
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import (
    GRID_STEPS,
    LENGTH_MARGIN,
    NOT_ANSWERED,
    Field,
    QueryContext,
    Total,
    truncate_to_grid,
)
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

# The field that tells the server how long the persons' parts are, for setting the next clips.
PERSON_LENGTHS_FIELD = "persons' lengths"
# That field tells a part's length within so many octaves to either side of its clip.
PERSON_LENGTH_OCTAVES = 2
# That field's budget, as a share of the other fields'. More gives better clips, and noisier totals.
_LENGTHS_BUDGET_SHARE = 0.04
# The largest factor by which a field's budget grows, where its bound outgrows the main field's.
_MAX_BUDGET_GAIN = 4.0


@dataclass(frozen=True, eq=False)
class PersonClips:
    """The clips limit what a person adds to a release, whatever their rows are and however many."""

    max_rows: float  # a person with more rows counts as if they had so many
    bound_factors: Array  # for each field, a person's bound divided by a row's

    def check(self) -> None:
        """Raise BadMessage for clips that are out of range, or NaN."""
        is_in_range = (self.bound_factors >= 1 / MAX_ROWS) & (self.bound_factors <= MAX_ROWS)
        if not (is_in_range.all() and 1 <= self.max_rows <= MAX_ROWS):
            raise BadMessage("its clips for a person make no sense")

    def fields(self, row_fields: Sequence[Field], with_lengths: bool) -> list[Field]:
        """Return the fields with a person's bounds in place of a row's.

        `with_lengths` adds a field for the lengths of the persons' parts, from which the server
        sets the next release's clips.
        """
        if len(self.bound_factors) != len(row_fields):
            raise BadMessage("its clips for a person do not fit its question")

        gains = self._budget_gains(row_fields) if with_lengths else np.ones(len(row_fields))
        fields = []
        for field, factor, gain in zip(row_fields, self.bound_factors.tolist(), gains, strict=True):
            budget_weight = field.budget_weight * float(gain)
            fields.append(replace(field, bound=field.bound * factor, budget_weight=budget_weight))
        if not with_lengths:
            return fields

        lengths_field = Field(
            PERSON_LENGTHS_FIELD,
            (len(fields),),
            bound=math.sqrt(len(fields)),
            budget_weight=_LENGTHS_BUDGET_SHARE * sum(field.budget_weight for field in fields),
        )
        return [*fields, lengths_field]

    def measure(
        self, site: QueriedSite, queries: Sequence[tuple[Total, list[Field]]]
    ) -> FieldValues:
        """Measure each person's rows apart, clip each person's part, and add those up.

        Each of the `queries` comes with its fields, which have a person's bounds. The results are
        flat, and include `PERSON_LENGTHS_FIELD`.
        """
        all_fields = [field for _, fields in queries for field in fields]
        steps = {field.name: np.zeros(field.size) for field in all_fields}
        octaves = np.zeros(len(steps))

        for person in site.split_by_person():
            weight = min(1.0, self.max_rows / person.rows.count)
            lengths: list[float] = []
            for query, fields in queries:
                if fields:
                    lengths += _add_clipped_part(steps, fields, query.measure(person), weight)
            octaves += truncate_to_grid(np.log2(lengths) / PERSON_LENGTH_OCTAVES)

        bounds = {field.name: field.bound for field in all_fields}
        values = {name: steps[name] / GRID_STEPS * bounds[name] for name in steps}
        return values | {PERSON_LENGTHS_FIELD: octaves}

    def _budget_gains(self, row_fields: Sequence[Field]) -> Array:
        """Return the factor by which each field's budget grows.

        Counts cancel less than sums do, and get more of the budget to make up for it. The main
        field is the one with the most budget.
        """
        main_factor = 1.0
        if row_fields:
            main_index = np.argmax([field.budget_weight for field in row_fields])
            main_factor = self.bound_factors[main_index]
        return np.clip(self.bound_factors / main_factor, 1, _MAX_BUDGET_GAIN)


@dataclass(frozen=True, eq=False)
class PersonSizes(Total):
    """Count the persons, and sum how many octaves each one's number of rows lies from a guess.

    It is measured on one person's rows at a time. The server sets `PersonClips.max_rows` from it.
    """

    protections = (Protection.NOISY,)
    purpose = "rows of a person"

    guess: float  # a number of rows
    reach_octaves: float  # a number that lies farther from the guess counts as if it lay here

    def check(self, site: QueriedSite) -> None:
        """Refuse the query in a run without --person."""
        if not site.permissions.settings.person:
            raise BadMessage(NOT_ANSWERED)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the persons, their octaves from the guess, and those octaves without a sign."""
        return [Field(name, bound=1.0) for name in ("persons", "octaves", "distances")]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Return one person's part, with the octaves in units of `reach_octaves`."""
        # As an array, a guess of 0 gives infinity and raises nothing.
        ratio = site.rows.count / np.array(self.guess)
        octaves = truncate_to_grid(np.log2(ratio) / self.reach_octaves)
        return {"persons": np.ones(1), "octaves": octaves, "distances": np.abs(octaves)}


def _add_clipped_part(
    steps: FieldValues, fields: list[Field], values: FieldValues, weight: float
) -> list[float]:
    """Clip one person's `values` of one query, and add them to `steps`, in steps of the grid.

    One factor clips all the query's fields, which keeps their ratios. A part that is not finite
    adds nothing. The result is each field's length before the clip, in units of its bound.
    """
    scaled_parts = [np.ravel(values[field.name]) * (weight / field.bound) for field in fields]
    lengths = [math.sqrt(part @ part) for part in scaled_parts]
    if math.isfinite(sum(lengths)):
        factor = GRID_STEPS / max(1.0, max(lengths) * LENGTH_MARGIN)
        for field, part in zip(fields, scaled_parts, strict=True):
            steps[field.name] += np.trunc(part * factor)
    return lengths
