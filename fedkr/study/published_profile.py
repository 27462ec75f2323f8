"""Publish a profile without its small counts, or anything that would give one away."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.names import RARE_LEVEL
from fedkr.protocol.handshake import printable
from fedkr.storage.study_results import ProfileRecord, SizeResult
from fedkr.study.profile_statistics import (
    ProfileColumn,
    ProfileStatistics,
    has_both_binary_values,
    is_within_binary_pair,
)
from fedkr.study.quartiles import interpolate_quartiles
from fedkr.study.rounding import (
    has_enough_rows_to_publish,
    min_rows_for_dispersion,
    round_quartiles,
    round_to_step,
    rounding_step_for_mean,
)
from fedkr.study.suppression import is_small_count, suppressed_with_totals

# A record that covers less than this share of its cluster's rows is `thin`, and may be far off.
_MIN_COVERED_SHARE = 0.9


def publish_profiles(
    sizes: Sequence[SizeResult],
    profiles: Sequence[ProfileStatistics],
    columns: Sequence[ProfileColumn],
    chosen: str,
    min_published: int,
    lacks_rows: bool,
) -> None:
    """Give each of the `sizes` its published profile, from its exact figures in `profiles`.

    A cluster of one size is often made of clusters of another, whose counts would fill in its
    blanks. So a level with a blank in the `chosen` size, or in another, is all blank in that other.

    `lacks_rows` says that some rows are in none of these figures, or in these but in no centre.
    """
    columns_by_size = {}
    for size, statistics in zip(sizes, profiles, strict=True):
        columns_by_size[size.sets] = [
            _PublishedColumn.from_statistics(
                size, statistics, index, column, min_published, lacks_rows
            )
            for index, column in enumerate(columns)
        ]

    for size, statistics in zip(sizes, profiles, strict=True):
        published = columns_by_size[size.sets]
        if size.sets != chosen:
            of_chosen_size = columns_by_size.get(chosen, published)
            published = list(map(_PublishedColumn.beside_chosen_size, published, of_chosen_size))
        if chosen not in columns_by_size and min_published > 1:
            published = [column.without_clustered_levels() for column in published]
        records = [record for column in published for record in column.records()]

        size.profile = []
        for cluster in (None, *np.flatnonzero(statistics.row_counts[:-1]).tolist()):
            size.profile += [record for record in records if record.cluster == cluster]


@dataclass(frozen=True)
class _PublishedColumn:
    """A published column decides which of one column's figures are shown, and how exactly.

    Its arrays have one entry for each cluster that has rows, and a last one for all the rows.

    Gaps, and the rows that the sites' minimum sizes keep out, are taken for known. A small count of
    them is hidden, but nothing is hidden for its sake.
    """

    column: ProfileColumn
    min_published: int
    lacks_rows: bool  # as in `publish_profiles`
    clusters: list[int | None]  # each entry's cell, or None for all the rows
    has_hidden_size: Array  # by cluster, without the last entry: its number of rows is not shown

    # These are the column's part of `ProfileStatistics`.
    row_counts: Array
    gap_counts: Array
    number_counts: Array
    level_counts: Array  # (n_entries, n_levels + 1)
    means: Array
    squared_deviations: Array
    quartile_ranks: Array  # (n_entries, 6)

    # These three say what is hidden in every entry, for another size's sake.
    blank_levels: Array | None = None  # (n_levels + 1,)
    blank_counts: bool = False
    blank_means: bool = False
    # The clusters of the chosen size may be clusters here too.
    is_rounded_in_chosen_size: bool = False

    @classmethod
    def from_statistics(
        cls,
        size: SizeResult,
        statistics: ProfileStatistics,
        column_index: int,
        column: ProfileColumn,
        min_published: int,
        lacks_rows: bool,
    ) -> "_PublishedColumn":
        """Take one column's figures, without the cells that have no rows."""
        used = np.flatnonzero(statistics.row_counts)
        cells = used[:-1].tolist()
        return cls(
            column,
            min_published,
            lacks_rows,
            clusters=[*cells, None],
            has_hidden_size=np.array([size.rows[cell] is None for cell in cells], bool),
            row_counts=statistics.row_counts[used],
            gap_counts=statistics.gap_counts[used, column_index],
            number_counts=statistics.number_counts[used, column_index],
            level_counts=statistics.level_counts[column_index][used],
            means=statistics.means[used, column_index],
            squared_deviations=statistics.squared_deviations[used, column_index],
            quartile_ranks=statistics.quartile_ranks[used, column_index],
        )

    def beside_chosen_size(self, chosen: "_PublishedColumn") -> "_PublishedColumn":
        """Hide in every entry whatever has a blank here, or in the chosen size's same column."""
        blank_levels = chosen.hides_level.any(axis=0) | self.hides_level.any(axis=0)
        blank_means = chosen.hides_binary_mean.any() or self.hides_binary_mean.any()
        blank_counts = chosen.hides_value_count.any() or self.hides_value_count.any()
        return replace(
            self,
            blank_levels=np.asarray(blank_levels),
            blank_counts=bool(blank_counts),
            blank_means=bool(blank_means),
            is_rounded_in_chosen_size=chosen.is_rounded,
        )

    def without_clustered_levels(self) -> "_PublishedColumn":
        """Hide a clustered column's levels, for a chosen size that is too large for a profile.

        That size's table of centres has blanks of its own, which these counts would fill in.
        """
        if self.column.role != "clustered":
            return self
        return replace(self, blank_levels=np.ones(self.level_counts.shape[1], bool))

    def records(self) -> Iterator[ProfileRecord]:
        """Yield each entry's records: one for a column's numbers, and one for each level."""
        column = self.column
        levels = self._listed_levels()
        is_categorical = column.levels or column.role == "label" or self.level_counts[-1].any()
        has_numbers = self.number_counts[-1] or not is_categorical

        hides_counts = self.hides_all_counts | self.hides_value_count
        hides_gaps = hides_counts | is_small_count(self.gap_counts, self.min_published)
        hides_number_count = hides_counts | is_small_count(self.kept_out_counts, self.min_published)

        for entry, cluster in enumerate(self.clusters):
            n_gaps = None if hides_gaps[entry] else int(self.gap_counts[entry])
            n_rows = self.row_counts[entry]
            n_kept_out = self.kept_out_counts[entry]
            is_thin = bool(n_rows - n_kept_out < _MIN_COVERED_SHARE * n_rows)
            is_partial = self.lacks_rows or bool(n_kept_out)
            record = ProfileRecord(
                cluster, column.title, None, None, n_gaps, partial=is_partial, thin=is_thin
            )

            if has_numbers:
                n_numbers = None if hides_number_count[entry] else int(self.number_counts[entry])
                yield record._replace(n=n_numbers, **self._number_figures(entry))
            for level_index, level in levels:
                yield record._replace(level=level, **self._level_figures(entry, level_index))

    @cached_property
    def value_counts(self) -> Array:
        """Count each entry's values, both numbers and levels."""
        return self.number_counts + self.level_counts.sum(axis=1)

    @cached_property
    def kept_out_counts(self) -> Array:
        """Count each entry's rows that the sites' minimum sizes have kept out."""
        return self.row_counts - self.gap_counts - self.value_counts

    @cached_property
    def hides_value_count(self) -> Array:
        """Mark the entries whose count of values is hidden: a small one, and then that of all."""
        has_few_values = is_small_count(self.value_counts, self.min_published)
        has_few_numbers = is_small_count(self.number_counts, self.min_published)
        hidden = has_few_values | has_few_numbers
        hidden[-1] = hidden.any()
        return hidden | self.blank_counts

    @cached_property
    def hides_all_counts(self) -> Array:
        """Mark the entries that show no count at all, since theirs would tell a hidden size."""
        hides_overall_counts = self.kept_out_counts[:-1][self.has_hidden_size].any()
        return np.append(self.has_hidden_size, hides_overall_counts)

    @cached_property
    def hides_level(self) -> Array:
        """Mark the levels' counts that are hidden, with shape (n_entries, n_levels + 1)."""
        hidden = suppressed_with_totals(
            self.level_counts[:-1], self.min_published, self.has_hidden_size, self.blank_levels
        )
        # The levels of all rows, less the other clusters', would leave a small count of values.
        has_few_values = is_small_count(self.value_counts[:-1], self.min_published)
        hidden[-1] |= (has_few_values & ~self.has_hidden_size).any()
        return hidden | self.hides_all_counts[:, None]

    @cached_property
    def hides_binary_mean(self) -> Array:
        """Mark the means to hide as counts. Of two values, such as 0 and 1, a mean is a count."""
        moments = (self.number_counts, self.means, self.squared_deviations)
        lower_value = np.floor(self.means[-1])
        if is_within_binary_pair(*moments, lower_value).all():
            counts = self._binary_counts(lower_value)
            hidden = suppressed_with_totals(counts[:-1], self.min_published, self.has_hidden_size)
            return np.asarray(hidden.any(axis=1) | self.blank_means)

        # Some clusters may still have just two values. The mean of all rows would give theirs away.
        counts = self._binary_counts(np.floor(self.means))
        has_small_count = is_small_count(counts, self.min_published).any(axis=1)
        hidden = has_small_count & has_both_binary_values(*moments)
        hidden[-1] = hidden.any()
        return hidden | self.blank_means

    @cached_property
    def is_rounded(self) -> bool:
        """Return whether exact means and deviations would add up to those of rows not shown."""
        min_rows = min_rows_for_dispersion(self.min_published)
        withholds_figures = is_small_count(self.number_counts, min_rows) | self.hides_binary_mean
        keeps_rows_out = self.lacks_rows or self.kept_out_counts.any()
        for_another_size = self.blank_counts or self.is_rounded_in_chosen_size
        return self.min_published > 1 and bool(
            keeps_rows_out
            or self.has_hidden_size.any()
            or withholds_figures.any()
            or for_another_size
        )

    def _binary_counts(self, lower_values: Array) -> Array:
        """Count each entry's rows with the higher value and with the lower, if it has no others."""
        n_higher = self.number_counts * (self.means - lower_values)
        return np.rint(np.column_stack([n_higher, self.number_counts - n_higher])).astype(np.int64)

    def _listed_levels(self) -> list[tuple[int, str]]:
        """Return each level's index and name. `RARE_LEVEL` is listed only if some row has it."""
        if not self.column.levels:
            return []
        names = [*map(printable, self.column.levels), RARE_LEVEL]
        return [
            (index, name)
            for index, name in enumerate(names)
            if name != RARE_LEVEL or self.level_counts[-1, index]
        ]

    def _level_figures(self, entry: int, level_index: int) -> dict[str, Any]:
        """Return a level's count and share as fields of a record, unless they are hidden."""
        if self.hides_level[entry, level_index]:
            return {}
        count = int(self.level_counts[entry, level_index])
        total = int(self.level_counts[entry].sum())
        return {"n": count, "share": count / total if total else None}

    def _number_figures(self, entry: int) -> dict[str, Any]:
        """Return the mean, deviation and quartiles, as far as the entry has the rows for them."""
        if not self._has_enough_numbers(entry, self.min_published) or self.hides_binary_mean[entry]:
            return {}

        count = int(self.number_counts[entry])
        sd = float(np.sqrt(self.squared_deviations[entry] / max(count - 1, 1)))
        step = rounding_step_for_mean(sd, count) if self.is_rounded else 0.0
        figures: dict[str, Any] = {"mean": round_to_step(float(self.means[entry]), step)}
        if not self._has_enough_numbers(entry, min_rows_for_dispersion(self.min_published)):
            return figures

        quartiles = self._quartiles(entry).tolist()
        if self.min_published > 1:
            quartiles = round_quartiles(quartiles)
        figures["sd"] = round_to_step(sd, step) if count > 1 else None
        return figures | dict(zip(("q25", "median", "q75"), quartiles, strict=True))

    def _has_enough_numbers(self, entry: int, min_rows: int) -> bool:
        """Return whether the entry shows a figure that needs `min_rows` numbers."""
        has_hidden_size = np.append(self.has_hidden_size, False)
        has_enough = has_enough_rows_to_publish(
            self.number_counts, has_hidden_size, min_rows, self.min_published
        )
        return bool(has_enough[entry])

    def _quartiles(self, entry: int) -> Array:
        """Return the three quartiles, which are interpolated only if the count is not hidden.

        Between whole numbers, an interpolation would tell a hidden count's remainder by 4.
        """
        if self.hides_all_counts[entry] or self.hides_value_count[entry]:
            return self.quartile_ranks[entry, :3]
        return interpolate_quartiles(self.quartile_ranks[entry], int(self.number_counts[entry]))
