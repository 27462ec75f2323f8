"""Who is in each cluster: each column's gaps, levels, mean, deviation and ranks."""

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

_PARTS = 8  # into which a trip cuts an interval
N_RANK_THRESHOLDS = (
    _PARTS + 1
)  # those between the parts, and two around the interval's roundest number


@dataclass(frozen=True, eq=False)
class FurtherLevels(WordTable):
    """The levels of the label and the described columns that reach the floor at a site."""

    discloses = disclosure_set(Disclosure.PROFILE)

    def count_words(self, site: QueriedSite) -> dict[str, int]:
        """Each level is known by its column's place."""
        found: dict[str, int] = {}
        for at, (values, levels) in enumerate(site.label_and_described_variables):
            counts = np.bincount(values[np.isfinite(values)].astype(int)).tolist() if levels else []
            pairs = zip(levels or (), counts, strict=False)
            named = {
                f"{at} {level}": n
                for level, n in pairs
                if n >= site.min_cluster_size and level != RARE_LEVEL
            }
            found |= named if len(named) <= MAX_LEVELS else {}
        return found

    def fields(self, shape: QueryContext) -> list[Field]:
        return [Field("words", (self.size,), width=BUCKET_BYTES)]

    def reply(self, site: QueriedSite) -> Body:
        found = self.count_words(site)
        return {"words": list(found), "counts": pack_counts(np.array([*found.values()]))}

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        words = get_list(body, "words", str)
        counts = get_counts(body, "counts", len(words), sender.n_rows).tolist()
        if max(map(len, words), default=0) > 1000:
            raise BadMessage("a level's name is too long")
        return {"words": encode_word_counts(dict(zip(words, counts, strict=True)), self.size)}


@dataclass(frozen=True, eq=False)
class ProfileQuery(ConsentedStudyQuery):
    """Its variables are the clustered columns if it has them, the label, and the described ones.

    A cluster with fewer rows than the floor at a site counts in none of them but the label, whose
    table the scores hold anyway.
    """

    discloses = disclosure_set(Disclosure.PROFILE)
    clustered: bool = False

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        covered = site.permissions.profiles_clustered or not self.clustered
        return covered and super().is_allowed(site, trial)

    def variables(self, site: QueriedSite) -> list[ProfileVariable]:
        return [
            *(site.clustered_variables if self.clustered else ()),
            *site.label_and_described_variables,
        ]

    @staticmethod
    def disclosable_rows(variable: ProfileVariable, labels: Array, cells: int, floor: int) -> Array:
        """Which rows' numbers may be told of."""
        known = np.isfinite(variable.values) & (variable.levels is None)
        return known & (np.bincount(labels, known, cells) >= min_size_for_variances(floor))[labels]


@dataclass(frozen=True, eq=False)
class ProfileSums(ProfileQuery):
    """Counts, and the numbers' sums and squares about the `means` that are given."""

    count_fields = ("rows", "missing", "known", "levels")

    level_counts: list[int] = field(
        default_factory=list
    )  # for each variable; a last place is for all other levels
    levels: tuple[str, ...] = ()
    exact: bool = False  # as --exact-levels, which a label's classes always are

    def extra_array_shapes(self, at: int) -> ArrayShapes:
        return {"means": (self.n_cells(at), len(self.level_counts))}

    def field_shapes(self, at: int) -> ArrayShapes:
        cells, variables = self.n_cells(at), len(self.level_counts)
        by_variable = dict.fromkeys(("missing", "known", "sums", "squares"), (cells, variables))
        return by_variable | {"rows": (cells,), "levels": (cells, len(self.levels) + variables)}

    def check(self, site: QueriedSite) -> None:
        counts = self.level_counts
        fits = all(0 <= own <= MAX_LEVELS for own in counts) and sum(counts) == len(self.levels)
        if not (counts and fits):
            raise BadMessage("its levels do not fit its columns")
        super().check(site)

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        labels = self.assign_cells(site, trial)[1]
        cells = trial.cluster_model.model.cells
        variables = self.variables(site)
        rows, names, columns = np.bincount(labels, minlength=cells), iter(self.levels), []
        label, tables = len(variables) - len(site.label_and_described_variables), []
        for at, (own, count) in enumerate(zip(variables, self.level_counts, strict=True)):
            told = ((rows >= site.min_cluster_size) | (at == label))[labels]
            present, counted = (
                np.isfinite(own.values),
                self.disclosable_rows(own, labels, cells, site.min_cluster_size),
            )
            apart = np.where(counted, own.values - given["means"][labels, at], 0)
            terms = told & ~present, counted, apart, apart**2
            columns.append([np.bincount(labels, term, cells) for term in terms])
            named = list(islice(names, count))
            tables.append(
                _level_table(own, named, self.exact or at == label, labels, told & present, cells)
            )
        missing, known, sums, squares = np.array(columns).transpose(1, 2, 0)
        found = {"missing": missing, "known": known, "sums": sums, "squares": squares}
        return found | {"rows": rows, "levels": np.hstack(tables)}


@dataclass(frozen=True, eq=False)
class Ranks(ProfileQuery):
    """How many of a cluster's values in a column lie at or under each of an interval's thresholds.

    `places` has each interval's cell and variable. The cell past the last stands for all.
    """

    count_fields = ("under",)

    intervals: list[int] = field(default_factory=list)  # how many each model has

    @classmethod
    def from_trials(cls, trials: Sequence[Trial], given: Sequence[Arrays], **more: Any) -> Self:
        counts = [len(own["places"]) for own in given]
        return super().from_trials(trials, given, intervals=counts, **more)

    def extra_array_shapes(self, at: int) -> ArrayShapes:
        return {"places": (self.intervals[at], 2), "ends": (self.intervals[at], 3)}

    def field_shapes(self, at: int) -> ArrayShapes:
        return {"under": (self.intervals[at], N_RANK_THRESHOLDS)}

    def check(self, site: QueriedSite) -> None:
        if len(self.intervals) != len(self.sets) or min(self.intervals, default=0) < 0:
            raise BadMessage("its intervals do not fit its models")
        super().check(site)

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        labels = self.assign_cells(site, trial)[1]
        cells = trial.cluster_model.model.cells
        variables = self.variables(site)
        by_cell, (asked_cells, asked) = (
            np.argsort(labels, kind="stable"),
            given["places"].astype(int).T,
        )
        limits, under = (
            rank_thresholds(given["ends"]),
            np.zeros((len(asked), N_RANK_THRESHOLDS), np.int64),
        )
        for at in np.unique(asked):
            rows = by_cell[
                self.disclosable_rows(variables[at], labels, cells, site.min_cluster_size)[by_cell]
            ]
            values = variables[at].values[rows].astype(np.float64)
            groups = [*np.split(values, np.searchsorted(labels[rows], range(1, cells))), values]
            lines = np.flatnonzero(asked == at)
            for cell in np.unique(asked_cells[lines]):
                own = lines[asked_cells[lines] == cell]
                under[own] = np.searchsorted(np.sort(groups[cell]), limits[own], "right")
        return {"under": under}


def rank_thresholds(ends: Array) -> Array:
    """For each low, high and number between. The last two tell whether a value is that number."""
    low, high, guess = ends.T[:, :, None]
    between = low + (high - low) * (np.arange(1, _PARTS) / _PARTS)
    return np.hstack([between, np.nextafter(guess, -np.inf), guess])


def _level_table(
    own: ProfileVariable, named: list[str], exact: bool, labels: Array, told: Array, cells: int
) -> Array:
    width = len(named) + 1
    if own.levels is None:
        return np.zeros((cells, width))
    places = np.array(level_indices(own.levels, named, exact), int) % width  # any other is last
    entries = labels[told] * width + places[own.values[told].astype(int)]
    return np.bincount(entries, minlength=cells * width).reshape(cells, width)
