"""Ask for a profile under --epsilon, of columns whose levels and bounds are declared."""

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

# The order of a variable's counts. A number has no levels, and counts at `OTHER_INDEX`, as a level
# that is not declared does.
GAP_INDEX = 0
OTHER_INDEX = 1
FIRST_LEVEL_INDEX = 2

# The budget of the numbers' sums, as a multiple of their squares'.
_SUMS_BUDGET_FACTOR = 2


@dataclass(frozen=True, eq=False)
class BoundedProfile(Total):
    """Ask for each cell's counts of each variable, and each number's sum and sum of squares.

    A number is clipped to its bounds and mapped to between -1 and 1, and so is its square.
    """

    protections = (Protection.NOISY,)
    purpose = "profile"
    discloses = disclosure_set(Disclosure.PROFILE)

    variable_indices: list[int]  # among the clustered columns, the label and the described columns
    n_levels_by_variable: list[int]  # how many levels each variable has, or 0 for a number
    levels: tuple[str, ...]  # those of one variable after another
    bounds: Array  # each number's low and high in turn, in the data's own units

    @property
    def levels_by_variable(self) -> list[list[str]]:
        """Return each variable's levels. A number has none."""
        remaining_levels = iter(self.levels)
        return [list(islice(remaining_levels, n_levels)) for n_levels in self.n_levels_by_variable]

    @property
    def count_offsets(self) -> Array:
        """Return where each variable's counts begin among a cell's, and where the last ones end."""
        return np.cumsum(
            [0, *(FIRST_LEVEL_INDEX + n_levels for n_levels in self.n_levels_by_variable)]
        )

    def matches_declared(
        self, declared: Mapping[int, tuple[tuple[str, ...], tuple[float, ...]]]
    ) -> bool:
        """Return whether each variable in `declared` is asked about just as it is declared.

        `declared` maps a variable's index to its levels and its range, of which one is empty.
        """
        remaining_bounds = iter(self.bounds.tolist())
        for index, levels in zip(self.variable_indices, self.levels_by_variable, strict=False):
            low_and_high = () if levels else tuple(islice(remaining_bounds, 2))
            asked = (tuple(levels), low_and_high)
            if asked != declared.get(index, asked):
                return False
        return True

    def check(self, site: QueriedSite) -> None:
        """Refuse a profile that the site has not agreed to, or whose variables make no sense."""
        n_clustered = site.schema.width
        first_allowed = 0 if site.permissions.profiles_clustered else n_clustered
        if (
            site.round
            or site.model.cells > site.permissions.max_profiled_clusters
            or min(self.variable_indices, default=0) < first_allowed
        ):
            raise BadMessage(NOT_ANSWERED)

        if not (
            self._has_valid_indices(site, n_clustered)
            and self._has_valid_levels(site)
            and self._has_valid_bounds()
        ):
            raise BadMessage("its variables do not fit this site's")

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare each cell's counts, and its sums and squares of the numbers."""
        n_cells = context.model.cells
        n_variables = len(self.n_levels_by_variable)
        n_numbers = self.n_levels_by_variable.count(0)
        share_of_numbers = n_numbers / max(n_variables, 1)

        # A row adds 1 to one count of each variable, and at most 1 to each number's sum and square.
        by_count = (n_cells, int(self.count_offsets[-1]))
        by_number = (n_cells, n_numbers)
        bound = math.sqrt(n_numbers)
        return [
            Field("counts", by_count, math.sqrt(n_variables)),
            Field("sums", by_number, bound, budget_weight=_SUMS_BUDGET_FACTOR * share_of_numbers),
            Field("squares", by_number, bound, budget_weight=share_of_numbers),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's counts, sums and squares, or one person's under --person."""
        all_count_indices, all_numbers = site.compute_once(self, self._encode_rows)
        count_indices = all_count_indices[site.row_selection]
        numbers = all_numbers[site.row_selection]

        n_cells = site.model.cells
        labels = site.model.labels(site.codes)
        counts_per_cell = self.count_offsets[-1]
        entries = labels[:, None] * counts_per_cell + count_indices
        counts = np.bincount(entries.ravel(), minlength=n_cells * counts_per_cell)

        # With the squares from -1 to 1 too, they take half the noise.
        centred_squares = 2 * numbers**2 - 1
        sums = sums_by_group(labels[None], n_cells, truncate_to_grid(numbers))
        squares = sums_by_group(labels[None], n_cells, truncate_to_grid(centred_squares))
        return {"counts": counts, "sums": sums, "squares": squares}

    def _has_valid_indices(self, site: QueriedSite, n_clustered: int) -> bool:
        indices = self.variable_indices
        if not 0 < len(indices) == len(set(indices)) == len(self.n_levels_by_variable):
            return False
        # The label comes between the clustered and the described columns.
        return max(indices) <= n_clustered + len(described_names(site.settings))

    def _has_valid_levels(self, site: QueriedSite) -> bool:
        if not all(0 <= n_levels <= MAX_LEVELS for n_levels in self.n_levels_by_variable):
            return False
        if sum(self.n_levels_by_variable) != len(self.levels):
            return False
        exact = site.site_table.exact_levels
        return all(are_distinct_levels(levels, exact) for levels in self.levels_by_variable)

    def _has_valid_bounds(self) -> bool:
        if len(self.bounds) != 2 * self.n_levels_by_variable.count(0):
            return False
        if not (np.abs(self.bounds) <= MAX_MAGNITUDE).all():
            return False
        lows = self.bounds[::2]
        highs = self.bounds[1::2]
        return bool((lows < highs).all())

    def _encode_rows(self, site: QueriedSite) -> tuple[Array, Array]:
        """Return which counts each row adds to, and its numbers from -1 to 1, with NaN for a gap.

        The shapes are (n_rows, n_variables) and (n_rows, n_numbers).
        """
        variables = [*site.clustered_variables, *site.label_and_described_variables]
        n_rows = len(site.site_table.x)
        remaining_bounds = iter(self.bounds.reshape(-1, 2))

        count_columns = []
        number_columns = [np.zeros((n_rows, 0))]
        for index, levels in zip(self.variable_indices, self.levels_by_variable, strict=True):
            if levels:
                # Any other level has the position -1, and so lands on `OTHER_INDEX`.
                positions = variables[index].indices_among(levels, site.site_table.exact_levels)
                is_gap = np.isnan(positions)
                count_columns.append(np.where(is_gap, GAP_INDEX, positions + FIRST_LEVEL_INDEX))
            else:
                low, high = next(remaining_bounds)
                numbers = variables[index].as_numbers()
                count_columns.append(np.where(np.isnan(numbers), GAP_INDEX, OTHER_INDEX))
                clipped = np.clip(numbers, low, high)[:, None]
                number_columns.append((clipped - low) / (high - low) * 2 - 1)

        count_indices = np.column_stack(count_columns).astype(np.int64) + self.count_offsets[:-1]
        return count_indices, np.hstack(number_columns)
