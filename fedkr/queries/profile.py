"""Ask who is in each cluster: each column's gaps, levels, mean, SD and ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Self

import numpy as np

from fedkr.core.em.cluster_model import ArrayShapes, NamedSums
from fedkr.core.em.scored_model import Trial
from fedkr.core.min_cluster_size import min_size_for_variances
from fedkr.core.model import Array
from fedkr.data.features.variables import ProfileVariable
from fedkr.data.names import RARE_LEVEL, level_indices
from fedkr.limits import MAX_LEVELS
from fedkr.privacy.word_counts import BUCKET_BYTES, encode_word_counts
from fedkr.protocol.body import BadMessage, Body, get_counts, get_list, pack_counts
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.base import Field, QueryContext, ReplySender
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.masked_handshake import WordTable
from fedkr.queries.site_rows import QueriedSite
from fedkr.queries.validity import ConsentedStudyQuery

# The parts into which one trip cuts an interval. More take fewer trips, and more bytes in each.
_PARTS_PER_INTERVAL = 8
# An interval's thresholds: those between its parts, and two around its roundest number.
N_RANK_THRESHOLDS = _PARTS_PER_INTERVAL + 1
# The most characters that the server accepts in a level's word.
_MAX_WORD_LENGTH = 1000


@dataclass(frozen=True, eq=False)
class FurtherLevels(WordTable):
    """Count the levels of the label and the described columns that reach a site's minimum size."""

    discloses = disclosure_set(Disclosure.PROFILE)

    def count_words(self, site: QueriedSite) -> dict[str, int]:
        """Count each level's rows, under a word that begins with its column's position.

        A column with more than `MAX_LEVELS` such levels gives none.
        """
        word_counts: dict[str, int] = {}
        for position, (values, levels) in enumerate(site.label_and_described_variables):
            if not levels:
                continue
            counts = np.bincount(values[np.isfinite(values)].astype(int)).tolist()
            column_words = {}
            for level, count in zip(levels, counts, strict=False):
                if count >= site.min_cluster_size and level != RARE_LEVEL:
                    column_words[f"{position} {level}"] = count
            if len(column_words) <= MAX_LEVELS:
                word_counts |= column_words
        return word_counts

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the table of words."""
        return [Field("words", (self.size,), width=BUCKET_BYTES)]

    def reply(self, site: QueriedSite) -> Body:
        """List the words and their counts plainly, since an open reply needs no table."""
        word_counts = self.count_words(site)
        counts = np.array(list(word_counts.values()))
        return {"words": list(word_counts), "counts": pack_counts(counts)}

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read one site's list, and encode it as the table that a masked site would send."""
        words = get_list(body, "words", str)
        counts = get_counts(body, "counts", len(words), sender.n_rows).tolist()
        if max(map(len, words), default=0) > _MAX_WORD_LENGTH:
            raise BadMessage("a level's name is too long")
        word_counts = dict(zip(words, counts, strict=True))
        return {"words": encode_word_counts(word_counts, self.size)}


@dataclass(frozen=True, eq=False)
class ProfileQuery(ConsentedStudyQuery):
    """A profile's query describes each cluster by its variables, in the data's own units.

    The variables are the clustered columns if `clustered` is set, the label, and the described
    columns. A cluster with fewer rows than the minimum size at a site counts in none of them but
    the label, whose table the scores hold anyway.
    """

    discloses = disclosure_set(Disclosure.PROFILE)

    clustered: bool = False

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Allow the clustered columns only if the run's profile includes them."""
        columns_are_allowed = site.permissions.profiles_clustered or not self.clustered
        return columns_are_allowed and super().is_allowed(site, trial)

    def variables(self, site: QueriedSite) -> list[ProfileVariable]:
        """Return the site's columns that the query is about, in its order."""
        clustered_variables = site.clustered_variables if self.clustered else []
        return [*clustered_variables, *site.label_and_described_variables]

    @staticmethod
    def disclosable_rows(
        variable: ProfileVariable, labels: Array, n_cells: int, min_cluster_size: int
    ) -> Array:
        """Mark the rows that have a number, in a cell with enough numbers to give a variance.

        `labels` has each row's cell. A variable that has levels has no such row.
        """
        is_numeric = variable.levels is None
        has_number = np.isfinite(variable.values) & is_numeric
        numbers_per_cell = np.bincount(labels, has_number, n_cells)
        cell_has_enough = numbers_per_cell >= min_size_for_variances(min_cluster_size)
        return has_number & cell_has_enough[labels]


@dataclass(frozen=True, eq=False)
class ProfileSums(ProfileQuery):
    """Ask for each cell's gaps and levels, and its numbers' sums and squares about given means."""

    count_fields = ("rows", "missing", "known", "levels")

    # How many levels each variable has. Its table has one more column, for all other levels.
    n_levels_by_variable: list[int] = field(default_factory=list)
    levels: tuple[str, ...] = ()  # those of one variable after another
    exact: bool = False  # as --exact-levels, which a label's classes always are

    def extra_array_shapes(self, index: int) -> ArrayShapes:
        """Declare the means about which the numbers are summed, by cell and variable."""
        return {"means": (self.n_cells(index), len(self.n_levels_by_variable))}

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare four figures by cell and variable, each cell's rows, and its levels' rows."""
        n_cells = self.n_cells(index)
        n_variables = len(self.n_levels_by_variable)
        return {
            "missing": (n_cells, n_variables),
            "known": (n_cells, n_variables),
            "sums": (n_cells, n_variables),
            "squares": (n_cells, n_variables),
            "rows": (n_cells,),
            "levels": (n_cells, len(self.levels) + n_variables),
        }

    def check(self, site: QueriedSite) -> None:
        """Refuse a query with no variables, too many levels, or counts that miss its `levels`."""
        is_within_limit = all(0 <= n_levels <= MAX_LEVELS for n_levels in self.n_levels_by_variable)
        levels_fit = is_within_limit and sum(self.n_levels_by_variable) == len(self.levels)
        if not (self.n_levels_by_variable and levels_fit):
            raise BadMessage("its levels do not fit its columns")
        super().check(site)

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Compute the site's part of one model's profile, one variable at a time."""
        _, labels = self.assign_cells(site, trial)
        n_cells = trial.cluster_model.model.cells
        variables = self.variables(site)
        label_index = len(variables) - len(site.label_and_described_variables)
        cell_sizes = np.bincount(labels, minlength=n_cells)
        remaining_levels = iter(self.levels)

        figures_by_variable = []
        level_tables = []
        for index, (variable, n_levels) in enumerate(
            zip(variables, self.n_levels_by_variable, strict=True)
        ):
            is_label = index == label_index
            is_counted_cell = (cell_sizes >= site.min_cluster_size) | is_label
            is_counted = is_counted_cell[labels]
            is_present = np.isfinite(variable.values)

            is_summed = self.disclosable_rows(variable, labels, n_cells, site.min_cluster_size)
            deviations = np.where(is_summed, variable.values - arrays["means"][labels, index], 0)
            terms = (is_counted & ~is_present, is_summed, deviations, deviations**2)
            figures_by_variable.append([np.bincount(labels, term, n_cells) for term in terms])

            levels = list(islice(remaining_levels, n_levels))
            exact = self.exact or is_label
            table = _level_table(variable, levels, exact, labels, is_counted & is_present, n_cells)
            level_tables.append(table)

        # From (variable, figure, cell) to (figure, cell, variable).
        missing, known, sums, squares = np.array(figures_by_variable).transpose(1, 2, 0)
        return {
            "missing": missing,
            "known": known,
            "sums": sums,
            "squares": squares,
            "rows": cell_sizes,
            "levels": np.hstack(level_tables),
        }


@dataclass(frozen=True, eq=False)
class Ranks(ProfileQuery):
    """Count a cell's values of a variable that lie at or under each of an interval's thresholds.

    The server narrows such intervals down to the quartiles. Each model comes with "places", which
    has each interval's cell and variable, and "ends", as `rank_thresholds` takes them. The cell
    past the last stands for all the cells.
    """

    count_fields = ("under",)

    intervals: list[int] = field(default_factory=list)  # how many each model has

    @classmethod
    def from_trials(
        cls, trials: Sequence[Trial], extra_arrays: Sequence[Arrays], **parameters: Any
    ) -> Self:
        """Make the query, with as many intervals for each model as it has "places"."""
        intervals = [len(arrays["places"]) for arrays in extra_arrays]
        return super().from_trials(trials, extra_arrays, intervals=intervals, **parameters)

    def extra_array_shapes(self, index: int) -> ArrayShapes:
        """Declare the places and the ends of one model's intervals."""
        return {"places": (self.intervals[index], 2), "ends": (self.intervals[index], 3)}

    def field_shapes(self, index: int) -> ArrayShapes:
        """Declare a count for each interval and threshold."""
        return {"under": (self.intervals[index], N_RANK_THRESHOLDS)}

    def check(self, site: QueriedSite) -> None:
        """Require a number of intervals for each model, and none that is negative."""
        if len(self.intervals) != len(self.sets) or min(self.intervals, default=0) < 0:
            raise BadMessage("its intervals do not fit its models")
        super().check(site)

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Count the site's values under each threshold, among the `disclosable_rows` alone."""
        _, labels = self.assign_cells(site, trial)
        n_cells = trial.cluster_model.model.cells
        variables = self.variables(site)
        rows_by_cell = np.argsort(labels, kind="stable")
        asked_cells, asked_variables = arrays["places"].astype(int).T
        thresholds = rank_thresholds(arrays["ends"])

        n_under = np.zeros((len(asked_variables), N_RANK_THRESHOLDS), np.int64)
        for variable_index in np.unique(asked_variables):
            variable = variables[variable_index]
            is_disclosable = self.disclosable_rows(variable, labels, n_cells, site.min_cluster_size)
            rows = rows_by_cell[is_disclosable[rows_by_cell]]
            values = variable.values[rows].astype(np.float64)
            cell_starts = np.searchsorted(labels[rows], range(1, n_cells))
            values_by_cell = [*np.split(values, cell_starts), values]

            of_variable = np.flatnonzero(asked_variables == variable_index)
            for cell in np.unique(asked_cells[of_variable]):
                of_cell = of_variable[asked_cells[of_variable] == cell]
                sorted_values = np.sort(values_by_cell[cell])
                n_under[of_cell] = np.searchsorted(sorted_values, thresholds[of_cell], "right")
        return {"under": n_under}


def rank_thresholds(ends: Array) -> Array:
    """Return each interval's thresholds, with shape (n_intervals, N_RANK_THRESHOLDS).

    `ends` has shape (n_intervals, 3): a low, a high, and the roundest number between them. The last
    two thresholds tell whether a value is that number.
    """
    low, high, roundest = ends.T[:, :, None]
    shares = np.arange(1, _PARTS_PER_INTERVAL) / _PARTS_PER_INTERVAL
    between_parts = low + (high - low) * shares
    return np.hstack([between_parts, np.nextafter(roundest, -np.inf), roundest])


def _level_table(
    variable: ProfileVariable,
    levels: list[str],
    exact: bool,
    labels: Array,
    is_counted: Array,
    n_cells: int,
) -> Array:
    """Count the marked rows by cell and level, with shape (n_cells, len(levels) + 1).

    The last column is for all other levels. A variable of numbers gives zeros.
    """
    n_columns = len(levels) + 1
    if variable.levels is None:
        return np.zeros((n_cells, n_columns))

    # Any other level has the index -1, which the remainder turns into the last column.
    column_by_level = np.array(level_indices(variable.levels, levels, exact), int) % n_columns
    columns = column_by_level[variable.values[is_counted].astype(int)]
    entries = labels[is_counted] * n_columns + columns
    return np.bincount(entries, minlength=n_cells * n_columns).reshape(n_cells, n_columns)
