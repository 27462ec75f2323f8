"""Estimate the rows and the persons under --epsilon, where they are known only through noise.

Both estimates follow from releases alone. Those of the persons choose the clips of --person. An
*octave* is a factor of two.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.base import Field, Total
from fedkr.queries.person_clipping import PERSON_LENGTH_OCTAVES, PersonClips, PersonSizes
from strategies.aggregation.base import QueryResult

# A count is taken for at least so many standard deviations of its noise. Totals are divided by it,
# so too low a one would make steps too long.
_MIN_COUNT_IN_SDS = 2

# The bound on the rows, which sets the fields' widths. A higher one is safer, and takes more bytes.
_UPPER_BOUND_MARGIN_IN_SDS = 8
_MAX_UPPER_BOUND = 2.0**40  # rows

# Once a site has left, a new count has at least this weight, so that the old ones fade.
_MIN_WEIGHT_AFTER_DROP = 0.5

# A warning about a count needs it to be clear of the noise, by so many standard deviations.
_WARNING_MARGIN_IN_SDS = 4
_MAX_SHARE_OUTSIDE_BOUNDS = 0.02  # of the rows; more get a warning
_MIN_SIGNAL_TO_NOISE = 8  # under this, hardly two clusters can be told apart

# The search for a person's usual number of rows. Each pass asks how far the persons lie from a
# guess, up to a reach. A wider reach covers a worse guess, and has more noise.
_N_SIZE_PASSES = 2
_FIRST_GUESS_ROWS = 32.0
_FIRST_REACH_OCTAVES = 6.0
_MIN_REACH_OCTAVES = 2.0
_REACH_IN_SDS = 3  # of the noise in the guess
_MAX_OCTAVES_ABOVE_USUAL = 1.0  # for the cap on a person's rows

# A person's n residuals add up to n to this power times one: at first, and once a model fits.
_FIRST_CANCELLING_POWER = 0.75
_SETTLED_CANCELLING_POWER = 0.6

# A field's clip over the typical length of a person's part. The field with the most weight should
# set the factor by which a part is shrunk, and the others seldom.
_HEAVIEST_FIELD_SLACK = 1.0
_OTHER_FIELDS_SLACK = 1.4

_HALF_TRUST_NOISE_OCTAVES = 0.3  # at so much noise, a released length counts half

_RESIDUAL_SUMS_KEY = "Sums sums"  # the field "sums" of the query `Sums`


@dataclass
class NoisyRowCount:
    """A row count is an estimate of the number of rows, which every noisy count of them refines."""

    mean: float = 0.0
    deviation: float = math.inf  # the standard deviation of its noise

    @property
    def estimate(self) -> float:
        """Return the number of rows to reckon with, which is never small beside its noise."""
        return max(self.mean, _MIN_COUNT_IN_SDS * self.deviation, 1.0)

    @property
    def upper_bound(self) -> int:
        """Return a number that the rows are all but certain not to pass."""
        bound = self.estimate + _UPPER_BOUND_MARGIN_IN_SDS * self.deviation
        return math.ceil(min(bound, _MAX_UPPER_BOUND))

    def add(self, counts: NoisyTotal, n_entries: int, has_dropped_sites: bool) -> None:
        """Refine the estimate with `counts`, whose first `n_entries` add up to the rows.

        The old and the new are weighted by their precision. Once a site has left, old counts fade.
        """
        deviation = counts.noise_sd * math.sqrt(n_entries)
        weight = 1 / (1 + (deviation / self.deviation) ** 2)
        if has_dropped_sites:
            weight = max(weight, _MIN_WEIGHT_AFTER_DROP)

        n_rows = float(counts.value[:n_entries].sum())
        self.mean += weight * (n_rows - self.mean)
        self.deviation = deviation * math.sqrt(weight)

    def diagnostics(
        self, clipped: NoisyTotal, signal_to_noise: float, delta: float
    ) -> Iterator[str]:
        """Yield a warning for each of --bounds, --epsilon and --delta that does not suit the rows.

        `clipped` is the number of rows that lie outside the bounds.
        """
        n_rows = self.estimate
        n_outside = float(clipped.value)
        noise_margin = _WARNING_MARGIN_IN_SDS * clipped.noise_sd
        if n_outside > max(noise_margin, _MAX_SHARE_OUTSIDE_BOUNDS * n_rows):
            yield (
                f"About {min(1, n_outside / n_rows):.0%} of the rows lie outside --bounds, "
                "and are clipped. Check that the bounds are in the data's own units."
            )

        if signal_to_noise < _MIN_SIGNAL_TO_NOISE:
            yield (
                f"With about {n_rows:,.0f} rows, the noise of this --epsilon hides nearly any "
                "cluster. Raise it, or use fewer columns."
            )

        min_rows = self.mean - _WARNING_MARGIN_IN_SDS * self.deviation
        if delta * min_rows > 1:
            yield "--delta is above one over the rows, which makes the guarantee weak. Lower it."


@dataclass
class PersonEstimates:
    """These estimates are what is known of the persons. Without --person, each row is one."""

    count: float = 0.0  # of the persons
    # A person with more rows weighs only as much as so many.
    max_rows: float = field(default=1.0, metadata={"key": "most_rows"})
    # A person's bound over a row's, by query and field. Each has shape (1,).
    bound_factors: dict[str, Array] = field(default_factory=dict, metadata={"key": "multiples"})

    def estimate_sizes(self, release: Callable[[PersonSizes], QueryResult]) -> None:
        """Count the persons, and cap their rows a little above the usual number.

        So few of them lose much. `release` gets a query's noisy total.
        """
        query = PersonSizes(_FIRST_GUESS_ROWS, _FIRST_REACH_OCTAVES)
        for _ in range(_N_SIZE_PASSES):
            result = release(query)
            persons = result.noisy("persons")
            noise_sd = result.noise["octaves"]
            self.count = max(float(persons.value), _MIN_COUNT_IN_SDS * persons.noise_sd)

            # These two are in units of the reach.
            mean_offset = result.values["octaves"] / self.count
            mean_distance = result.values["distances"] / self.count
            reach = query.reach_octaves
            usual_rows = query.guess * 2 ** (reach * float(np.clip(mean_offset, -1, 1)))
            octaves_apart = reach * float(np.clip(mean_distance - noise_sd / self.count, 0, 1))

            next_reach = max(_MIN_REACH_OCTAVES, _REACH_IN_SDS * reach * noise_sd / self.count)
            query = PersonSizes(max(usual_rows, 1.0), min(next_reach, _FIRST_REACH_OCTAVES))

        cap = query.guess * 2 ** min(octaves_apart, _MAX_OCTAVES_ABOVE_USUAL)
        self.max_rows = float(max(1, round(cap)))

    def describe(self) -> str:
        """Tell the user how many persons there are, and how their rows are weighted."""
        return (
            f"There are about {self.count:,.0f} persons. One with over {self.max_rows:,.0f} rows "
            "weighs only as much as that many, in the clusters and in every noisy count and mean."
        )

    @property
    def noise_multiplier(self) -> float:
        """Return how many times a row's noise the sums of residuals get, as far as is known."""
        if _RESIDUAL_SUMS_KEY in self.bound_factors:
            return float(self.bound_factors[_RESIDUAL_SUMS_KEY][0])
        return float(self.max_rows**_SETTLED_CANCELLING_POWER)

    @property
    def size_choice_discount(self) -> float:
        """Return the factor by which the signal-to-noise ratio is lowered to choose the sets.

        Many small clusters need their counts, which cancel less than sums do.
        """
        return float(self.max_rows ** (_SETTLED_CANCELLING_POWER - _FIRST_CANCELLING_POWER))

    def expect_aligned_residuals(self, aligned: bool) -> None:
        """Widen the clip of the sums to a person's whole length, or take that back.

        From far away a person's residuals all point one way, and nothing of them cancels.
        """
        if aligned:
            self.bound_factors[_RESIDUAL_SUMS_KEY] = np.array([self.max_rows])
            return
        factor = self.bound_factors.get(_RESIDUAL_SUMS_KEY, [0])[0]
        if factor > self.max_rows**_FIRST_CANCELLING_POWER:
            del self.bound_factors[_RESIDUAL_SUMS_KEY]

    def clips(self, query: Total, fields: Sequence[Field], n_further_fields: int) -> PersonClips:
        """Return a person's clips for the `fields` of a query.

        The further fields, which follow the query's, get the bound that always holds.
        """
        if query.parts_cancel:
            first_factor = np.array([self.max_rows**_FIRST_CANCELLING_POWER])
            keys = [_factor_key(query, query_field) for query_field in fields]
            factors = [self.bound_factors.get(key, first_factor)[0] for key in keys]
        else:
            factors = [self.max_rows] * len(fields)
        factors += [self.max_rows] * n_further_fields
        return PersonClips(self.max_rows, np.array(factors))

    def update_clips(
        self, query: Total, fields: Sequence[Field], used: PersonClips, lengths: NoisyTotal
    ) -> None:
        """Move each clip towards the typical length of the persons' parts.

        For each field, `lengths` adds up how far each person's part lies from the clip that was
        `used`, from -1 to 1, in units of `PERSON_LENGTH_OCTAVES`.
        """
        noise_octaves = PERSON_LENGTH_OCTAVES * lengths.noise_sd / self.count
        trust = 1 / (1 + (noise_octaves / _HALF_TRUST_NOISE_OCTAVES) ** 2)
        heaviest = max(fields, key=lambda query_field: query_field.budget_weight)

        by_field = zip(fields, used.bound_factors, lengths.value, strict=False)
        for query_field, used_factor, total_offset in by_field:
            slack = _HEAVIEST_FIELD_SLACK if query_field is heaviest else _OTHER_FIELDS_SLACK
            mean_offset = np.clip(total_offset / self.count, -1, 1)
            octaves = PERSON_LENGTH_OCTAVES * mean_offset + math.log2(slack)
            factor = np.clip(used_factor * 2 ** (trust * octaves), 1, self.max_rows)
            self.bound_factors[_factor_key(query, query_field)] = np.array([factor])


def _factor_key(query: Total, query_field: Field) -> str:
    return f"{query.name} {query_field.name}"
