"""A profile under --epsilon: counts and moments of columns whose levels and bounds are declared."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import sums_by_group
from fedkr.data.features.variables import described_names
from fedkr.data.names import are_distinct_levels
from fedkr.limits import MAX_LEVELS, MAX_MAGNITUDE
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import NOT_ANSWERED, Field, QueryContext, Total, truncate_to_grid
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

GAP_INDEX, OTHER_INDEX, FIRST_LEVEL_INDEX = range(
    3
)  # a variable's counts; a number is `OTHER_INDEX`, and has no levels


@dataclass(frozen=True, eq=False)
class BoundedProfile(Total):
    """For each cell and variable: its counts, and a number's sum and squares, from -1 to 1."""

    protections, purpose = (Protection.NOISY,), "profile"
    discloses = disclosure_set(Disclosure.PROFILE)

    variable_indices: list[int]  # among the clustered columns, the label and the described columns
    level_counts: list[int]  # of each; 0 for a number
    levels: tuple[str, ...]
    bounds: Array  # each number's low and high, in turn

    @property
    def levels_by_variable(self) -> list[list[str]]:
        """Each variable's levels."""
        names = iter(self.levels)
        return [list(islice(names, count)) for count in self.level_counts]

    @property
    def count_offsets(self) -> Array:
        """Where each variable's counts begin, and where the last one's end."""
        return np.cumsum([0, *(FIRST_LEVEL_INDEX + count for count in self.level_counts)])

    def matches_declared(
        self, declared: Mapping[int, tuple[tuple[str, ...], tuple[float, ...]]]
    ) -> bool:
        """Whether the variables at those places have those levels, or else that range."""
        ends = iter(self.bounds.tolist())
        for place, levels in zip(self.variable_indices, self.levels_by_variable, strict=False):
            asked = tuple(levels), () if levels else tuple(islice(ends, 2))
            if asked != declared.get(place, asked):
                return False
        return True

    def check(self, site: QueriedSite) -> None:
        counts, clustered = self.level_counts, site.schema.width
        first = 0 if site.permissions.profiles_clustered else clustered
        if (
            site.round
            or site.model.cells > site.permissions.max_profiled_clusters
            or min(self.variable_indices, default=0) < first
        ):
            raise BadMessage(NOT_ANSWERED)
        fits = (
            0 < len(self.variable_indices) == len(set(self.variable_indices)) == len(counts)
            and max(self.variable_indices) <= clustered + len(described_names(site.settings))
            and all(0 <= own <= MAX_LEVELS for own in counts)
            and sum(counts) == len(self.levels)
            and all(
                are_distinct_levels(own, site.site_table.exact_levels)
                for own in self.levels_by_variable
            )
            and len(self.bounds) == 2 * counts.count(0)
            and (np.abs(self.bounds) <= MAX_MAGNITUDE).all()
            and (self.bounds[::2] < self.bounds[1::2]).all()
        )
        if not fits:
            raise BadMessage("its variables do not fit this site's")

    def fields(self, shape: QueryContext) -> list[Field]:
        cells, numbers = shape.model.cells, self.level_counts.count(0)
        share = numbers / max(len(self.level_counts), 1)
        return [
            Field(
                "counts", (cells, int(self.count_offsets[-1])), math.sqrt(len(self.level_counts))
            ),
            Field("sums", (cells, numbers), math.sqrt(numbers), 2 * share),
            Field("squares", (cells, numbers), math.sqrt(numbers), share),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        entries, values = (own[site.row_selection] for own in site.compute_once(self, self._coded))
        cells, labels, width = (
            site.model.cells,
            site.model.labels(site.codes),
            self.count_offsets[-1],
        )
        counts = np.bincount((labels[:, None] * width + entries).ravel(), minlength=cells * width)
        # With the squares from -1 to 1 too, they take half the noise.
        sums, squares = (
            sums_by_group(labels[None], cells, truncate_to_grid(v))
            for v in (values, 2 * values**2 - 1)
        )
        return {"counts": counts, "sums": sums, "squares": squares}

    def _coded(self, site: QueriedSite) -> tuple[Array, Array]:
        """Rows × variables: the count that each adds to. And rows × numbers, with NaN for a gap."""
        variables, rows = (
            [*site.clustered_variables, *site.label_and_described_variables],
            len(site.site_table.x),
        )
        entries, values, ends = [], [np.zeros((rows, 0))], iter(self.bounds.reshape(-1, 2))
        for place, levels in zip(self.variable_indices, self.levels_by_variable, strict=True):
            if levels:
                found = variables[place].indices_among(levels, site.site_table.exact_levels)
                entries.append(np.where(np.isnan(found), GAP_INDEX, found + FIRST_LEVEL_INDEX))
            else:
                (low, high), found = next(ends), variables[place].as_numbers()
                entries.append(np.where(np.isnan(found), GAP_INDEX, OTHER_INDEX))
                values.append((np.clip(found, low, high)[:, None] - low) / (high - low) * 2 - 1)
        return np.column_stack(entries).astype(np.int64) + self.count_offsets[:-1], np.hstack(
            values
        )
