"""The profile, a study's "Table 1": each column's figures in each cluster, and in all."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedkr.core.em.candidate import Candidate, Sums, quotients
from fedkr.core.model import Array
from fedkr.data.columns import RARE, level_key, usual_spelling
from fedkr.data.table import natural_order
from fedkr.data.variables import described_names
from fedkr.errors import listing
from fedkr.limits import MAX_LEVELS
from fedkr.protocol.handshake import printable
from fedkr.queries.columns import MOST_LEVEL_CELLS
from fedkr.queries.models import Ask
from fedkr.queries.profile import FurtherLevels, ProfileSums, Ranks
from fedkr.settings import ModelSettings
from fedkr.storage.findings import Line
from fedkr.storage.schema import Schema
from fedkr.study.quartiles import quartiles
from fedkr.study.suppression import hidden_in_list, hidden_in_table

_ENOUGH = 0.9  # of a cluster's rows


class Column(NamedTuple):
    """One variable of a profile, as all the sites have it."""

    title: str
    levels: tuple[str, ...]
    role: str  # clustered, label or described


@dataclass
class Groups:
    """One model's figures, for each cell and last for all the rows. Most are groups × variables."""

    rows: Array
    missing: Array
    known: Array  # numbers
    levels: list[Array]  # for each variable, groups × its levels and then any other
    means: Array
    squares: Array  # about those
    quartiles: Array

    @classmethod
    def of(cls, total: Sums, about: Array, columns: Sequence[Column]) -> "Groups":
        """The total's sums are `about` those means."""
        rows, missing, known, levels = (
            np.concatenate([total[name], total[name].sum(axis=0)[None]]).astype(np.int64)
            for name in ("rows", "missing", "known", "levels")
        )
        shifts = quotients(total["sums"], known[:-1])
        means, squares = about + shifts, np.maximum(total["squares"] - known[:-1] * shifts**2, 0)
        pivot = means[known[:-1].argmax(axis=0), np.arange(len(columns))]
        mean = pivot + quotients((known[:-1] * (means - pivot)).sum(axis=0), known[-1])
        whole = (squares + known[:-1] * (means - mean) ** 2).sum(axis=0)
        tables = np.split(levels, np.cumsum([len(own.levels) + 1 for own in columns])[:-1], axis=1)
        figures = np.vstack([means, mean]), np.vstack([squares, whole]), np.zeros((*known.shape, 3))
        return cls(rows, missing, known, tables, *figures)

    def told(self, at: int) -> Array:
        """Each group's rows that count in that variable, with or without a value."""
        return self.missing[:, at] + self.known[:, at] + self.levels[at].sum(axis=1)


class Profiler:
    """Asks for the profiles of several models in the same trips. `floor` is for suppression."""

    def __init__(
        self, ask: Ask, settings: ModelSettings, clustered: Schema | None, floor: int
    ) -> None:
        self.ask, self.floor, self.exact = ask, floor, settings.exact_levels
        self.clustered, self.notes = clustered is not None, list[str]()
        titles = enumerate(clustered.titles) if clustered else ()
        self.columns = [
            Column(t, clustered.levels.get(at, ()), "clustered") for at, t in titles if clustered
        ]
        self.columns += self._further([settings.label or "label", *described_names(settings)])

    def profiles(self, candidates: Sequence[Candidate]) -> list[list[Line]]:
        about = [np.zeros((own.model.cells, len(self.columns))) for own in candidates]
        # The second trip is about the means, so that no offset costs a deviation its digits.
        each = self._sums(candidates, [own.means[:-1] for own in self._sums(candidates, about)])
        self._add_quartiles(candidates, each)
        self._remark(each[0])
        return [list(self._lines(groups)) for groups in each]

    def _further(self, titles: list[str]) -> Iterator[Column]:
        """The label and the described columns, with their levels as most rows spell them."""
        words = FurtherLevels.pooled(lambda query: self.ask(query, {}), MOST_LEVEL_CELLS) or {}
        found: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
        for word, rows in words.items():
            at, _, level = word.partition(" ")
            found[at][level_key(level, self.exact or at == "0")][level] += rows
        for place, title in enumerate(titles):
            levels = sorted(map(usual_spelling, found[str(place)].values()), key=natural_order)
            named = tuple(levels) if len(levels) <= MAX_LEVELS else ()
            yield Column(title, named, "described" if place else "label")

    def _sums(self, candidates: Sequence[Candidate], means: list[Array]) -> list[Groups]:
        totals = ProfileSums.asked(
            self.ask,
            candidates,
            [{"means": own} for own in means],
            clustered=self.clustered,
            level_counts=[len(own.levels) for own in self.columns],
            levels=tuple(level for own in self.columns for level in own.levels),
            exact=self.exact,
        )
        return [Groups.of(*pair, self.columns) for pair in zip(totals, means, strict=True)]

    def _add_quartiles(self, candidates: Sequence[Candidate], each: list[Groups]) -> None:
        """Of every model's groups that have enough numbers, in one list."""
        wanted = [own.known >= self.floor for own in each]
        places = np.vstack(
            [np.insert(np.argwhere(own), 0, at, axis=1) for at, own in enumerate(wanted)]
        )
        if not len(places):
            return
        numbers = {tuple(place): number for number, place in enumerate(places.tolist())}
        wholes = np.array([numbers[at, len(wanted[at]) - 1, column] for at, _, column in numbers])
        counts, means, squares = (
            np.concatenate(
                [getattr(own, name)[mask] for own, mask in zip(each, wanted, strict=True)]
            )
            for name in ("known", "means", "squares")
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
                    for own in Ranks.asked(self.ask, asked, given, clustered=self.clustered)
                ]
            )

        found = quartiles(under, counts, means, np.sqrt(squares / counts), wholes)
        for at, own in enumerate(each):
            own.quartiles[wanted[at]] = found[places[:, 0] == at]

    def _remark(self, groups: Groups) -> None:
        blank, nameless, both = [], [], []
        for at, column in enumerate(self.columns):
            numbers, words = groups.known[-1, at], groups.levels[at][-1].sum()
            blank += [column.title] if column.role == "described" and not numbers + words else []
            nameless += [column.title] if words and not column.levels else []
            both += [column.title] if numbers and words else []
        for titles, remark in (
            (blank, "has no value in the profile. Check its name, and that the sites offer it."),
            (nameless, "is not in the profile: its levels are too many, or too rare to be named."),
            (both, "is numbers at some sites, and words at others. Name it with --categorical."),
        ):
            self.notes += [f"Column {listing(list(map(repr, titles)))} {remark}"] if titles else []

    def _lines(self, groups: Groups) -> Iterator[Line]:
        used = np.flatnonzero(groups.rows)
        unsized = np.append(hidden_in_list(groups.rows[:-1], self.floor), False)[used]
        by_column = [self._column(groups, at, used, unsized) for at in range(len(self.columns))]
        for cluster in (None, *used[:-1].tolist()):
            yield from (line for lines in by_column for line in lines if line.cluster == cluster)

    def _column(self, groups: Groups, at: int, used: Array, unsized: Array) -> list[Line]:
        """Its lines for the `used` groups, of which those that are `unsized` show no count."""
        column, lines = self.columns[at], list[Line]()
        counts = np.column_stack([groups.missing[:, at], groups.known[:, at], groups.levels[at]])[
            used
        ]
        named = enumerate([*map(printable, column.levels), RARE] if column.levels else (), 2)
        levels = [(place, name) for place, name in named if name != RARE or counts[-1, place]]
        has_numbers = counts[-1, 1] or not (
            column.levels or column.role == "label" or counts[-1, 2:].any()
        )
        untold = (groups.rows - groups.told(at))[used]
        hidden, partial = self._hidden(counts, untold, unsized), (untold > 0).tolist()
        telling = self._telling_means(groups, at)
        for group, own, gone, short in zip(used.tolist(), counts, hidden, partial, strict=True):
            shown = [
                None if hide else count for count, hide in zip(own.tolist(), gone, strict=True)
            ]
            first = None if group == len(groups.rows) - 1 else group, column.title
            thin = bool(groups.told(at)[group] < _ENOUGH * groups.rows[group])
            if has_numbers:
                figures = [] if telling[group] else self._figures(groups, group, at, gone[1])
                lines.append(
                    Line(*first, None, shown[1], shown[0], *figures)._replace(
                        partial=short, thin=thin
                    )
                )
            # A share tells its denominator, which the rest of the line must not be hiding.
            has_shares = own[2:].any() and not (gone[2:].any() and (gone[0] or short))
            for place, name in levels:
                known = has_shares and not gone[place]
                share = float(own[place] / own[2:].sum()) if known else None
                lines.append(
                    Line(
                        *first, name, shown[place], shown[0], share=share, partial=short, thin=thin
                    )
                )
        return lines

    def _hidden(self, counts: Array, untold: Array, unsized: Array) -> Array:
        """The rows that the sites' floors kept out are a count too, which a subtraction gives."""
        table = np.column_stack([counts, untold])
        hidden = np.column_stack([np.tile(unsized[:, None], counts.shape[1]), untold > 0])
        if (there := table[-1] > 0).any():
            hidden[:, there] = hidden_in_table(table[:, there], self.floor, hidden[:, there])
        return hidden[:, :-1]

    def _telling_means(self, groups: Groups, at: int) -> Array:
        """In a column of 0 and 1 a mean is a count. Which groups' must be hidden as one."""
        known, ones = groups.known[:, at], groups.known[:, at] * groups.means[:, at]
        if not np.allclose(groups.squares[:, at], ones * (1 - groups.means[:, at]), 1e-9, 1e-9):
            return np.zeros(len(known), bool)
        table = np.rint(np.column_stack([ones, known - ones])).astype(np.int64)
        return np.count_nonzero(hidden_in_table(table, self.floor), axis=1) > 0

    def _figures(self, groups: Groups, group: int, at: int, rough: bool) -> list[Any]:
        """The mean, the deviation and the quartiles.

        They are `rough` where the count is hidden, since exact means could be solved for it.
        """
        if (count := groups.known[group, at]) < self.floor:
            return []
        mean, deviation = float(groups.means[group, at]), None
        if count > 1:
            deviation = float(np.sqrt(groups.squares[group, at] / (count - 1)))
        if rough and deviation:
            digits = 1 - math.floor(math.log10(deviation))
            mean, deviation = round(mean, digits), round(deviation, digits)
        return [mean, deviation, *groups.quartiles[group, at].tolist()]
