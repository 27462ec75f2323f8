"""The profile, a study's "Table 1": each column's figures in each cluster, and in all."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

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
from fedkr.study.profile_statistics import ProfileColumn, ProfileStatistics, has_both_binary_values
from fedkr.study.quartiles import bounds_on_quartiles, search_quartile_ranks
from fedkr.study.rounding import min_rows_for_dispersion, round_to_step

_LARGE_OFFSET = 100  # deviations, which cost a variance four of its digits
_ROUGH = 8  # deviations, so that a column of 0 and 1 tells only which is the more common


class Profiler:
    """Asks for the profiles of several models in the same trips. `floor` is --min-published."""

    def __init__(
        self, ask: AskForTotal, settings: ModelSettings, clustered: Schema | None, floor: int
    ) -> None:
        self.ask, self.floor, self.exact = ask, floor, settings.exact_levels
        self.clustered, self.notes = clustered is not None, list[str]()
        titles = enumerate(clustered.column_titles) if clustered else ()
        self.columns = [
            ProfileColumn(t, clustered.levels.get(at, ()), "clustered")
            for at, t in titles
            if clustered
        ]
        self.columns += self._further([settings.label or "label", *described_names(settings)])

    def collect_statistics(self, candidates: Sequence[ClusterModel]) -> list[ProfileStatistics]:
        about = [np.zeros((own.model.cells, len(self.columns))) for own in candidates]
        each = self._sums(candidates, about)
        if any(map(_has_large_offset, each)):  # a second trip is about the means
            each = self._sums(candidates, list(map(self._centres, each)))
        self._add_quartiles(candidates, each)
        self._remark(each[0])
        return each

    def _centres(self, groups: ProfileStatistics) -> Array:
        """The means that the sites are sent. The model tells them those of the clustered columns.

        Any other column gets one rough mean for all the clusters, as the profile may hide theirs.
        """
        centres = groups.means[:-1].copy()
        for at, column in enumerate(self.columns):
            if column.role != "clustered":
                mean = groups.means[-1, at]
                deviation = np.sqrt(
                    groups.squared_deviations[-1, at] / max(groups.number_counts[-1, at], 1)
                )
                centres[:, at] = round_to_step(float(mean), _ROUGH * deviation + 1e-5 * abs(mean))
        return centres

    def _further(self, titles: list[str]) -> Iterator[ProfileColumn]:
        """The label and the described columns, with their levels as most rows spell them."""
        words = FurtherLevels.ask_counts(lambda query: self.ask(query, {}), MAX_LEVEL_BUCKETS) or {}
        found: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
        for word, rows in words.items():
            at, _, level = word.partition(" ")
            found[at][level_key(level, self.exact or at == "0")][level] += rows
        for place, title in enumerate(titles):
            levels = sorted(
                map(commonest_spelling, found[str(place)].values()), key=natural_sort_key
            )
            named = tuple(levels) if len(levels) <= MAX_LEVELS else ()
            yield ProfileColumn(title, named, "described" if place else "label")

    def _sums(
        self, candidates: Sequence[ClusterModel], means: list[Array]
    ) -> list[ProfileStatistics]:
        totals = ProfileSums.ask_in_batches(
            self.ask,
            candidates,
            [{"means": own} for own in means],
            clustered=self.clustered,
            level_counts=[len(own.levels) for own in self.columns],
            levels=tuple(level for own in self.columns for level in own.levels),
            exact=self.exact,
        )
        return [
            ProfileStatistics.from_total(*pair, self.columns)
            for pair in zip(totals, means, strict=True)
        ]

    def _add_quartiles(
        self, candidates: Sequence[ClusterModel], each: list[ProfileStatistics]
    ) -> None:
        """Of every model's groups that have enough numbers, in one list."""
        wanted = [own.number_counts >= min_rows_for_dispersion(self.floor) for own in each]
        places = np.vstack(
            [np.insert(np.argwhere(own), 0, at, axis=1) for at, own in enumerate(wanted)]
        )
        if not len(places):
            return
        numbers = {tuple(place): number for number, place in enumerate(places.tolist())}
        wholes = np.array([numbers[at, len(wanted[at]) - 1, column] for at, _, column in numbers])
        counts, lows, highs = np.hstack(
            [
                np.stack([own.number_counts, *_bounds(own)])[:, mask]
                for own, mask in zip(each, wanted, strict=True)
            ]
        )

        def under(groups: Array, ends: Array) -> Array:
            models = np.unique(owners := places[groups, 0])
            given = [
                {"places": places[groups[owners == at], 1:], "ends": ends[owners == at]}
                for at in models
            ]
            asked = [candidates[at] for at in models]
            return np.vstack(
                [
                    own["under"]
                    for own in Ranks.ask_in_batches(
                        self.ask, asked, given, clustered=self.clustered
                    )
                ]
            )

        found = search_quartile_ranks(under, counts, lows, highs, wholes)
        for at, own in enumerate(each):
            own.quartile_ranks[wanted[at]] = found[places[:, 0] == at]

    def _remark(self, groups: ProfileStatistics) -> None:
        blank, nameless, both = [], [], []
        for at, column in enumerate(self.columns):
            numbers, words = groups.number_counts[-1, at], groups.level_counts[at][-1].sum()
            blank += [column.title] if column.role == "described" and not numbers + words else []
            nameless += [column.title] if words and not column.levels else []
            both += [column.title] if numbers and words else []
        for titles, remark in (
            (blank, "has no value in the profile. Check its name, and that the sites offer it."),
            (nameless, "is not in the profile: its levels are too many, or too rare to be named."),
            (both, "is numbers at some sites, and words at others. Name it with --categorical."),
        ):
            self.notes += (
                [f"Column {format_list(list(map(repr, titles)))} {remark}"] if titles else []
            )


def _has_large_offset(groups: ProfileStatistics) -> bool:
    """Whether sums about zero have cost some deviation many of its digits."""
    offsets = groups.number_counts * groups.means**2
    return bool(
        (
            (groups.number_counts > 1) & (offsets > _LARGE_OFFSET**2 * groups.squared_deviations)
        ).any()
    )


def _bounds(groups: ProfileStatistics) -> tuple[Array, Array]:
    """The lows and highs from which the quartiles are sought. In two codes they tell no count."""
    deviations = np.sqrt(groups.squared_deviations / np.maximum(groups.number_counts, 1))
    lows, highs = bounds_on_quartiles(groups.means, deviations)
    coded = has_both_binary_values(groups.number_counts, groups.means, groups.squared_deviations)
    lower_codes = np.floor(groups.means)
    return np.where(coded, lower_codes - 1, lows), np.where(coded, lower_codes + 1, highs)
