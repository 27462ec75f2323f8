"""A profile under --epsilon: counts and moments of columns whose levels and bounds are declared."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import sums_by_group
from fedkr.data.columns import are_distinct_levels
from fedkr.data.variables import described_names
from fedkr.limits import MAX_LEVELS, MAX_MAGNITUDE
from fedkr.privacy.ring import Values
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import NOT_ANSWERED, Field, Shape, Total, on_grid
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.site import AskedSite
from fedkr.settings.privacy import Protection

GAP, OTHER, FIRST_LEVEL = range(3)  # a variable's counts; a number is `OTHER`, and has no levels


@dataclass(frozen=True, eq=False)
class BoundedProfile(Total):
    """For each cell and variable: its counts, and a number's sum and squares, from -1 to 1."""

    protections, purpose = (Protection.NOISY,), "profile"
    discloses = only(Disclosure.PROFILE)

    places: list[int]  # among the clustered columns, the label and the described columns
    level_counts: list[int]  # of each; 0 for a number
    levels: tuple[str, ...]
    bounds: Array  # each number's low and high, in turn

    @property
    def named(self) -> list[list[str]]:
        """Each variable's levels."""
        names = iter(self.levels)
        return [list(islice(names, count)) for count in self.level_counts]

    @property
    def starts(self) -> Array:
        """Where each variable's counts begin, and where the last one's end."""
        return np.cumsum([0, *(FIRST_LEVEL + count for count in self.level_counts)])

    def keeps_to(self, declared: Mapping[int, tuple[tuple[str, ...], tuple[float, ...]]]) -> bool:
        """Whether the variables at those places have those levels, or else that range."""
        ends = iter(self.bounds.tolist())
        for place, levels in zip(self.places, self.named, strict=False):
            asked = tuple(levels), () if levels else tuple(islice(ends, 2))
            if asked != declared.get(place, asked):
                return False
        return True

    def check(self, site: AskedSite) -> None:
        counts, clustered = self.level_counts, site.schema.width
        first = 0 if site.permits.profiles_clustered else clustered
        if (
            site.round
            or site.model.cells > site.permits.most_profiled
            or min(self.places, default=0) < first
        ):
            raise BadMessage(NOT_ANSWERED)
        fits = (
            0 < len(self.places) == len(set(self.places)) == len(counts)
            and max(self.places) <= clustered + len(described_names(site.settings))
            and all(0 <= own <= MAX_LEVELS for own in counts)
            and sum(counts) == len(self.levels)
            and all(are_distinct_levels(own, site.own_table.exact_levels) for own in self.named)
            and len(self.bounds) == 2 * counts.count(0)
            and (np.abs(self.bounds) <= MAX_MAGNITUDE).all()
            and (self.bounds[::2] < self.bounds[1::2]).all()
        )
        if not fits:
            raise BadMessage("its variables do not fit this site's")

    def fields(self, shape: Shape) -> list[Field]:
        cells, numbers = shape.model.cells, self.level_counts.count(0)
        share = numbers / max(len(self.level_counts), 1)
        return [
            Field("counts", (cells, int(self.starts[-1])), math.sqrt(len(self.level_counts))),
            Field("sums", (cells, numbers), math.sqrt(numbers), 2 * share),
            Field("squares", (cells, numbers), math.sqrt(numbers), share),
        ]

    def measure(self, site: AskedSite) -> Values:
        entries, values = (own[site.which] for own in site.once(self, self._coded))
        cells, labels, width = site.model.cells, site.model.labels(site.codes), self.starts[-1]
        counts = np.bincount((labels[:, None] * width + entries).ravel(), minlength=cells * width)
        # With the squares from -1 to 1 too, they take half the noise.
        sums, squares = (
            sums_by_group(labels[None], cells, on_grid(v)) for v in (values, 2 * values**2 - 1)
        )
        return {"counts": counts, "sums": sums, "squares": squares}

    def _coded(self, site: AskedSite) -> tuple[Array, Array]:
        """Rows × variables: the count that each adds to. And rows × numbers, with NaN for a gap."""
        variables, rows = (
            [*site.clustered_variables, *site.further_variables],
            len(site.own_table.x),
        )
        entries, values, ends = [], [np.zeros((rows, 0))], iter(self.bounds.reshape(-1, 2))
        for place, levels in zip(self.places, self.named, strict=True):
            if levels:
                found = variables[place].among(levels, site.own_table.exact_levels)
                entries.append(np.where(np.isnan(found), GAP, found + FIRST_LEVEL))
            else:
                (low, high), found = next(ends), variables[place].as_numbers()
                entries.append(np.where(np.isnan(found), GAP, OTHER))
                values.append((np.clip(found, low, high)[:, None] - low) / (high - low) * 2 - 1)
        return np.column_stack(entries).astype(np.int64) + self.starts[:-1], np.hstack(values)
