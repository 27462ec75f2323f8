"""A profile as it is published: without small counts, or anything that would give one away."""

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

_ENOUGH = 0.9  # of a cluster's rows


def publish_profiles(
    sizes: Sequence[SizeResult],
    each: Sequence[ProfileStatistics],
    columns: Sequence[ProfileColumn],
    chosen: str,
    floor: int,
    lacks_rows: bool,
) -> None:
    """Give each of the `sizes` its profile, from its groups' exact figures.

    A cluster of one size is often made of clusters of another, whose counts would fill in its
    blanks. So a level with a blank in the `chosen` size, or in another, is all blank in that other.
    """
    tables = {
        size.sets: [
            _PublishedColumn.of(size, groups, at, own, floor, lacks_rows)
            for at, own in enumerate(columns)
        ]
        for size, groups in zip(sizes, each, strict=True)
    }
    for size, groups in zip(sizes, each, strict=True):
        own = tables[size.sets]
        if size.sets != chosen:
            own = list(map(_PublishedColumn.beside, own, tables.get(chosen, own)))
        lines = [line for table in own for line in table.lines()]
        order = (None, *np.flatnonzero(groups.rows[:-1]).tolist())
        size.profile = [line for cluster in order for line in lines if line.cluster == cluster]


@dataclass(frozen=True)
class _PublishedColumn:
    """One column's figures, for each cluster that has rows, and last for all.

    Gaps, and the rows that the sites' floors keep out, are taken for known. A small count of them
    is hidden, but nothing is hidden for its sake.
    """

    column: ProfileColumn
    floor: int
    lacks_rows: bool  # which are in none of these figures, or in these but in no centre
    clusters: list[int | None]
    unsized: Array  # the clusters whose rows are not shown
    rows: Array
    missing: Array
    known: Array
    levels: Array
    means: Array
    squares: Array
    ranked: Array
    blank_levels: Array | None = None  # these three are hidden for another size's sake
    blank_counts: bool = False
    blank_means: bool = False
    rough_elsewhere: bool = False  # in the chosen size, whose clusters may be clusters here too

    @classmethod
    def of(
        cls,
        size: SizeResult,
        groups: ProfileStatistics,
        at: int,
        column: ProfileColumn,
        floor: int,
        lacks_rows: bool,
    ) -> "_PublishedColumn":
        used = np.flatnonzero(groups.rows)
        cells = used[:-1].tolist()
        unsized = np.array([size.rows[cell] is None for cell in cells], bool)
        return cls(
            column,
            floor,
            lacks_rows,
            clusters=[*cells, None],
            unsized=unsized,
            rows=groups.rows[used],
            missing=groups.missing[used, at],
            known=groups.number_counts[used, at],
            levels=groups.level_counts[at][used],
            means=groups.means[used, at],
            squares=groups.squared_deviations[used, at],
            ranked=groups.quartile_ranks[used, at],
        )

    def beside(self, chosen: "_PublishedColumn") -> "_PublishedColumn":
        """As another size than the chosen one shows it."""
        levels = np.asarray(chosen.hidden_levels.any(axis=0) | self.hidden_levels.any(axis=0))
        means = bool(chosen.telling_means.any() or self.telling_means.any())
        counts = bool(chosen.few_values.any() or self.few_values.any())
        return replace(
            self,
            blank_levels=levels,
            blank_counts=counts,
            blank_means=means,
            rough_elsewhere=chosen.rough,
        )

    @cached_property
    def few_values(self) -> Array:
        """The lines whose count of values is hidden: a small one, and then that of all rows."""
        few = is_small_count(self.valued, self.floor) | is_small_count(self.known, self.floor)
        few[-1] = few.any()
        return few | self.blank_counts

    @cached_property
    def valued(self) -> Array:
        return self.known + self.levels.sum(axis=1)

    @cached_property
    def untold(self) -> Array:
        """The rows that the sites' floors have kept out."""
        return self.rows - self.missing - self.valued

    @cached_property
    def uncounted(self) -> Array:
        """The lines that show no count at all, since theirs would tell a hidden size."""
        return np.append(self.unsized, self.untold[:-1][self.unsized].any())

    @cached_property
    def hidden_levels(self) -> Array:
        hidden = suppressed_with_totals(
            self.levels[:-1], self.floor, self.unsized, self.blank_levels
        )
        # The levels of all rows, less the other clusters', would leave a small count of values.
        hidden[-1] |= (is_small_count(self.valued[:-1], self.floor) & ~self.unsized).any()
        return hidden | self.uncounted[:, None]

    @cached_property
    def telling_means(self) -> Array:
        """In a column of two codes, such as 0 and 1, a mean is a count. Which to hide as one."""
        figures, lower_code = (self.known, self.means, self.squares), np.floor(self.means[-1])
        if is_within_binary_pair(*figures, lower_code).all():
            counts = self._code_counts(lower_code)
            hidden = suppressed_with_totals(counts[:-1], self.floor, self.unsized).any(axis=1)
            return np.asarray(hidden | self.blank_means)
        # Some clusters may still have just two. The mean of all rows would give theirs away.
        small = is_small_count(self._code_counts(np.floor(self.means)), self.floor).any(axis=1)
        hidden = small & has_both_binary_values(*figures)
        hidden[-1] = hidden.any()
        return hidden | self.blank_means

    def _code_counts(self, lower_codes: Array) -> Array:
        """Each group's rows with the higher code and with the lower, if it has no others."""
        higher = self.known * (self.means - lower_codes)
        return np.rint(np.column_stack([higher, self.known - higher])).astype(np.int64)

    @cached_property
    def rough(self) -> bool:
        """Whether exact means and deviations would add up to those of rows that are not shown."""
        withheld = (
            is_small_count(self.known, min_rows_for_dispersion(self.floor)) | self.telling_means
        )
        keeps_out = self.lacks_rows or self.untold.any()
        for_another_size = self.blank_counts or self.rough_elsewhere
        return self.floor > 1 and bool(
            keeps_out or self.unsized.any() or withheld.any() or for_another_size
        )

    def lines(self) -> Iterator[ProfileRecord]:
        column, floor = self.column, self.floor
        named = enumerate([*map(printable, column.levels), RARE_LEVEL] if column.levels else ())
        levels = [(at, name) for at, name in named if name != RARE_LEVEL or self.levels[-1, at]]
        has_numbers = self.known[-1] or not (
            column.levels or column.role == "label" or self.levels[-1].any()
        )
        few = self.few_values
        hidden_gaps = self.uncounted | few | is_small_count(self.missing, floor)
        hidden_known = self.uncounted | few | is_small_count(self.untold, floor)
        for group, cluster in enumerate(self.clusters):
            gaps = None if hidden_gaps[group] else int(self.missing[group])
            thin = bool(self.rows[group] - self.untold[group] < _ENOUGH * self.rows[group])
            partial = self.lacks_rows or bool(self.untold[group])
            line = ProfileRecord(
                cluster, column.title, None, None, gaps, partial=partial, thin=thin
            )
            if has_numbers:
                count = None if hidden_known[group] else int(self.known[group])
                yield line._replace(n=count, **self._figures(group))
            for at, name in levels:
                yield line._replace(level=name, **self._level(group, at))

    def _level(self, group: int, at: int) -> dict[str, Any]:
        if self.hidden_levels[group, at]:
            return {}
        count, whole = int(self.levels[group, at]), int(self.levels[group].sum())
        return {"n": count, "share": count / whole if whole else None}

    def _has(self, least: int) -> Array:
        """Which lines show a figure that needs so many numbers."""
        return has_enough_rows_to_publish(
            self.known, np.append(self.unsized, False), least, self.floor
        )

    def _quartiles(self, group: int) -> Array:
        """Between whole numbers, an interpolation would tell a hidden count's remainder by 4."""
        if self.uncounted[group] or self.few_values[group]:
            return self.ranked[group, :3]
        return interpolate_quartiles(self.ranked[group], int(self.known[group]))

    def _figures(self, group: int) -> dict[str, Any]:
        """The mean, the deviation and the quartiles, as far as the group has the rows for them."""
        count, floor = int(self.known[group]), self.floor
        if not self._has(floor)[group] or self.telling_means[group]:
            return {}
        deviation = float(np.sqrt(self.squares[group] / max(count - 1, 1)))
        step = rounding_step_for_mean(deviation, count) if self.rough else 0.0
        found: dict[str, Any] = {"mean": round_to_step(float(self.means[group]), step)}
        if not self._has(min_rows_for_dispersion(floor))[group]:
            return found
        quartiles = self._quartiles(group).tolist()
        quartiles = round_quartiles(quartiles) if floor > 1 else quartiles
        found["sd"] = round_to_step(deviation, step) if count > 1 else None
        return found | dict(zip(("q25", "median", "q75"), quartiles, strict=True))
