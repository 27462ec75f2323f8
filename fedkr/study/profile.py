"""Collect the profile, a study's "Table 1": each column's figures in each cluster, and in all."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.model import Array
from fedkr.data.features.variables import described_names
from fedkr.data.names import commonest_spelling, level_key
from fedkr.data.table import natural_sort_key
from fedkr.errors import format_list
from fedkr.limits import MAX_LEVELS
from fedkr.queries.masked_handshake import MAX_LEVEL_BUCKETS
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.profile import FurtherLevels, ProfileSums, Ranks
from fedkr.settings import ModelSettings
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import label_title
from fedkr.study.profile_statistics import ProfileColumn, ProfileStatistics, has_both_binary_values
from fedkr.study.quartiles import bounds_on_quartiles, search_quartile_ranks
from fedkr.study.rounding import min_rows_for_dispersion, round_to_step

# A mean that lies so many standard deviations from zero costs a variance four of its digits.
_LARGE_OFFSET_SDS = 100
# The step, in standard deviations, of the mean that is sent for a column that is not clustered. It
# is so coarse that a column of 0 and 1 tells only which is the more common.
_SENT_MEAN_STEP_SDS = 8
# A further part of that step, as a share of the mean, so that a constant column is rounded too.
_SENT_MEAN_RELATIVE_STEP = 1e-5


class Profiler:
    """A profiler asks the sites for the exact profiles of several models, in the same trips.

    `clustered` is the schema of the clustered columns, or None to leave them out. `min_published`
    is --min-published. Making a profiler already asks for the levels of the other columns. Its
    `columns` are the profile's variables, and its `notes` are for the user.
    """

    def __init__(
        self,
        ask: AskForTotal,
        settings: ModelSettings,
        clustered: Schema | None,
        min_published: int,
    ) -> None:
        self.ask = ask
        self.min_published = min_published
        self.exact_levels = settings.exact_levels
        self.has_clustered_columns = clustered is not None
        self.notes: list[str] = []

        self.columns: list[ProfileColumn] = []
        if clustered:
            for index, title in enumerate(clustered.column_titles):
                levels = clustered.levels.get(index, ())
                self.columns.append(ProfileColumn(title, levels, "clustered"))
        titles = [label_title(settings.label), *described_names(settings)]
        self.columns += self._ask_unclustered_columns(titles)

    def collect_statistics(self, cluster_models: Sequence[ClusterModel]) -> list[ProfileStatistics]:
        """Ask for each model's counts, means, squared deviations and quartiles."""
        zeros = [
            np.zeros((cluster_model.model.cells, len(self.columns)))
            for cluster_model in cluster_models
        ]
        profiles = self._ask_sums(cluster_models, zeros)
        if any(map(_has_large_offset, profiles)):
            # A second trip sums about the means, and so keeps the digits.
            means = [self._means_to_send(statistics) for statistics in profiles]
            profiles = self._ask_sums(cluster_models, means)

        self._add_quartiles(cluster_models, profiles)
        self._warn_about_columns(profiles[0])
        return profiles

    def _ask_unclustered_columns(self, titles: list[str]) -> Iterator[ProfileColumn]:
        """Yield the label and the described columns, with their levels as most rows spell them."""
        word_counts = FurtherLevels.ask_counts(lambda query: self.ask(query, {}), MAX_LEVEL_BUCKETS)

        # The rows of each spelling, by the column's position and the level's key.
        spellings: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
        for word, n_rows in (word_counts or {}).items():
            position, _, level = word.partition(" ")
            is_label = position == "0"
            key = level_key(level, self.exact_levels or is_label)
            spellings[position][key][level] += n_rows

        for index, title in enumerate(titles):
            names = map(commonest_spelling, spellings[str(index)].values())
            levels = sorted(names, key=natural_sort_key)
            named_levels = tuple(levels) if len(levels) <= MAX_LEVELS else ()
            yield ProfileColumn(title, named_levels, "label" if index == 0 else "described")

    def _ask_sums(
        self, cluster_models: Sequence[ClusterModel], reference_means: list[Array]
    ) -> list[ProfileStatistics]:
        """Ask for each model's sums about its `reference_means`, of shape (n_cells, n_columns)."""
        totals = ProfileSums.ask_in_batches(
            self.ask,
            cluster_models,
            [{"means": means} for means in reference_means],
            clustered=self.has_clustered_columns,
            n_levels_by_variable=[len(column.levels) for column in self.columns],
            levels=tuple(level for column in self.columns for level in column.levels),
            exact=self.exact_levels,
        )
        return [
            ProfileStatistics.from_total(total, means, self.columns)
            for total, means in zip(totals, reference_means, strict=True)
        ]

    def _means_to_send(self, statistics: ProfileStatistics) -> Array:
        """Return the means that the sites may be sent, with shape (n_cells, n_columns).

        The model tells the sites those of the clustered columns anyway. Any other column gets one
        coarse mean for all the clusters, as the profile may hide theirs.
        """
        means = statistics.means[:-1].copy()
        for index, column in enumerate(self.columns):
            if column.role != "clustered":
                mean = statistics.means[-1, index]
                n_numbers = statistics.number_counts[-1, index]
                sd = np.sqrt(statistics.squared_deviations[-1, index] / max(n_numbers, 1))
                step = _SENT_MEAN_STEP_SDS * sd + _SENT_MEAN_RELATIVE_STEP * abs(mean)
                means[:, index] = round_to_step(float(mean), step)
        return means

    def _add_quartiles(
        self, cluster_models: Sequence[ClusterModel], profiles: list[ProfileStatistics]
    ) -> None:
        """Fill in `quartile_ranks` wherever there are enough numbers, in one search for all models.

        A sample is the numbers of one model, cell and column. The cell past the last stands for all
        the rows.
        """
        min_rows = min_rows_for_dispersion(self.min_published)
        wanted = [statistics.number_counts >= min_rows for statistics in profiles]
        samples = np.vstack(
            [
                np.insert(np.argwhere(is_wanted), 0, model_index, axis=1)
                for model_index, is_wanted in enumerate(wanted)
            ]
        )
        if not len(samples):
            return

        index_by_sample = {tuple(sample): index for index, sample in enumerate(samples.tolist())}
        whole_columns = []
        for model_index, _, column in index_by_sample:
            all_rows_cell = len(wanted[model_index]) - 1
            whole_columns.append(index_by_sample[model_index, all_rows_cell, column])

        first_intervals = []
        for statistics, is_wanted in zip(profiles, wanted, strict=True):
            figures = np.stack([statistics.number_counts, *_first_intervals(statistics)])
            first_intervals.append(figures[:, is_wanted])
        counts, lows, highs = np.hstack(first_intervals)

        count_under = partial(self._ask_counts_under, cluster_models, samples)
        rank_values = search_quartile_ranks(
            count_under, counts, lows, highs, np.array(whole_columns)
        )
        for model_index, statistics in enumerate(profiles):
            is_of_model = samples[:, 0] == model_index
            statistics.quartile_ranks[wanted[model_index]] = rank_values[is_of_model]

    def _ask_counts_under(
        self,
        cluster_models: Sequence[ClusterModel],
        samples: Array,
        sample_indices: Array,
        ends: Array,
    ) -> Array:
        """Ask how many values lie under each interval's thresholds, as a `CountUnder` does.

        `samples` has shape (n_samples, 3), and holds each one's model, cell and column.
        """
        model_of_interval = samples[sample_indices, 0]
        asked_models = []
        arrays = []
        for model_index in np.unique(model_of_interval):
            is_of_model = model_of_interval == model_index
            places = samples[sample_indices[is_of_model], 1:]
            asked_models.append(cluster_models[model_index])
            arrays.append({"places": places, "ends": ends[is_of_model]})

        totals = Ranks.ask_in_batches(
            self.ask, asked_models, arrays, clustered=self.has_clustered_columns
        )
        return np.vstack([total["under"] for total in totals])

    def _warn_about_columns(self, statistics: ProfileStatistics) -> None:
        """Add notes on columns with no value, with no named level, or of both numbers and words."""
        empty = []
        unnamed = []
        mixed = []
        for index, column in enumerate(self.columns):
            n_numbers = statistics.number_counts[-1, index]
            n_words = statistics.level_counts[index][-1].sum()
            if column.role == "described" and n_numbers + n_words == 0:
                empty.append(column.title)
            if n_words and not column.levels:
                unnamed.append(column.title)
            if n_numbers and n_words:
                mixed.append(column.title)

        for titles, message in (
            (empty, "has no value in the profile. Check its name, and that the sites offer it."),
            (unnamed, "is not in the profile: its levels are too many, or too rare to be named."),
            (mixed, "is numbers at some sites, and words at others. Name it with --categorical."),
        ):
            if titles:
                quoted = [repr(title) for title in titles]
                self.notes.append(f"Column {format_list(quoted)} {message}")


def _has_large_offset(statistics: ProfileStatistics) -> bool:
    """Return whether sums about zero have cost some standard deviation many of its digits."""
    squared_offsets = statistics.number_counts * statistics.means**2
    is_far_from_zero = squared_offsets > _LARGE_OFFSET_SDS**2 * statistics.squared_deviations
    can_vary = statistics.number_counts > 1
    return bool((can_vary & is_far_from_zero).any())


def _first_intervals(statistics: ProfileStatistics) -> tuple[Array, Array]:
    """Return the lows and highs from which the quartiles are sought.

    The sites see them. For two values such as 0 and 1 they are fixed, so that they tell no count.
    """
    counts = statistics.number_counts
    sds = np.sqrt(statistics.squared_deviations / np.maximum(counts, 1))
    lows, highs = bounds_on_quartiles(statistics.means, sds)

    is_binary = has_both_binary_values(counts, statistics.means, statistics.squared_deviations)
    lower_values = np.floor(statistics.means)
    return np.where(is_binary, lower_values - 1, lows), np.where(is_binary, lower_values + 1, highs)
