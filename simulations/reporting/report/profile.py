"""The profile as a table: a line for each variable or level, and a column for each cluster."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from fedkr.data.columns import RARE
from fedkr.storage.findings import Line
from fedkr.study.rounding import least_for_spreads
from simulations.reporting.formatting import to_the_spread
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import HIDDEN, Html, Shaded, aside, join, tag
from simulations.reporting.report.side_by_side import Row, side_by_side

_MOST_VARIABLES, _MOST_LEVELS = 60, 12
_NOTABLE, _FULL_SHADE = 0.25, 1.5  # deviations of all the rows
_HIDDEN_SPREAD = 10  # times the noise in the mean
_SERVER_SAW = {
    "totals": " The server still saw those counts, summed over the sites.",
    "sites": " The server still saw those counts, and each site's own.",
}


@dataclass(frozen=True)
class Trait:
    """A column of numbers, or one level of a category: its line in each cluster, and in all."""

    lines: dict[int | None, Line]

    @property
    def whole(self) -> Line:
        return self.lines[None]

    @property
    def name(self) -> str:
        column, level = self.whole.column, self.whole.level
        return column if level is None else f"{column}={level}"

    @property
    def spread(self) -> float:
        """The deviation of all the rows. Where the noise hides it, it is less than this."""
        return self.whole.sd or _HIDDEN_SPREAD * (self.whole.error or 0.0)

    def effect(self, cell: int) -> float:
        """How far that cluster lies from all the rows, in their deviations. 0 if unknown."""
        own, whole = self.lines.get(cell), self.whole
        if own and own.error:
            figures = (own.mean, whole.mean) if own.level is None else (own.share, whole.share)
            if abs((figures[0] or 0) - (figures[1] or 0)) < 2 * own.error:  # it may be noise
                return 0.0
        if own and own.mean is not None and whole.mean is not None and self.spread:
            return (own.mean - whole.mean) / self.spread
        if own and own.share is not None and whole.share is not None and 0 < whole.share < 1:
            return (own.share - whole.share) / math.sqrt(whole.share * (1 - whole.share))
        return 0.0

    @property
    def parting(self) -> float:
        """The rows' sum of squared effects: how far it tells the clusters apart."""
        known = ((cell, own.n) for cell, own in self.lines.items() if cell is not None)
        return sum((n or 0) * self.effect(cell) ** 2 for cell, n in known)

    def number(self, value: float | None) -> str:
        finest = min(self.spread, _HIDDEN_SPREAD * (self.whole.error or math.inf))
        return HIDDEN if value is None else to_the_spread(value, finest)

    def briefly(self, cell: int | None) -> str:
        """The mean, or the share."""
        if (own := self.lines.get(cell)) is None:
            return HIDDEN
        text = self.number(own.mean) if own.share is None else _percent(own.share)
        return text if text == HIDDEN else text + self.margin(own) + ("†" if own.partial else "")

    def margin(self, own: Line) -> str:
        """Two deviations of its noise, if it has any."""
        if own.error is None:
            return ""
        return f" ± {self.number(2 * own.error) if own.level is None else _percent(2 * own.error)}"


def traits_of(clusters: Clusters) -> tuple[list[Trait], list[Trait]]:
    """Of the label and the described columns, and of the clustered ones."""
    found: dict[tuple[str, str | None], dict[int | None, Line]] = defaultdict(dict)
    for line in clusters.size.profile if clusters.size else ():
        found[line.column, line.level][line.cluster] = line
    traits, titles = (
        [Trait(own) for own in found.values() if None in own],
        clusters.saved.schema.titles,
    )
    clustered = set(titles)
    return (
        [own for own in traits if own.whole.column not in clustered],
        [own for own in traits if own.whole.column in clustered],
    )


def by_column(traits: list[Trait]) -> dict[str, list[Trait]]:
    found = defaultdict(list)
    for own in traits:
        found[own.whole.column].append(own)
    return found


def stands_out_by(traits: list[Trait], cell: int) -> str:
    """The few columns in which a cluster differs most from all the rows."""

    def size(trait: Trait) -> float:  # a level's absence says little
        return abs(trait.effect(cell)) if trait.whole.level is None else trait.effect(cell)

    leading = sorted((max(own, key=size) for own in by_column(traits).values()), key=size)[::-1]
    words = [
        f"{own.name}: {own.briefly(cell)}"
        if own.whole.level is not None
        else f"{'high' if own.effect(cell) > 0 else 'low'} {own.name}"
        for own in leading
        if size(own) > max(_NOTABLE, size(leading[0]) / 3)
    ]
    more = f", and {len(words) - 4} more" if len(words) > 4 else ""
    # A column that is blank for all the rows may be the one by which it stands out.
    comparable = all(
        any(own.briefly(None) != HIDDEN for own in column) for column in by_column(traits).values()
    )
    known = comparable and any(own.briefly(cell) != HIDDEN for own in traits)
    return ", ".join(words[:4]) + more or ("near the average" if known else HIDDEN)


def profile(clusters: Clusters) -> Iterator[Html]:
    further, clustered = map(by_column, traits_of(clusters))
    if not further and not clustered:
        return
    best = sorted(clustered, key=lambda title: -max(own.parting for own in clustered[title]))
    shown = {title: own for title, own in clustered.items() if title in best[:_MOST_VARIABLES]}
    cells, rows = sorted(clusters.cells.tolist()), list[Row]()
    for heading, columns in (("Not used to cluster", further), ("Used to cluster", shown)):
        rows += [Row(heading)] if columns and further else []
        rows += (row for own in columns.values() for row in _rows(own, cells))
    yield from side_by_side(clusters, cells, rows)
    some = f" These are the {len(shown)} of {len(clustered):,} columns that part the clusters most."
    traits = [own[0] for own in (further | clustered).values()]
    exact = (
        "A number has its mean (SD), and under it its median [quartiles]. A level has its rows "
        "(and their share of those with a value)."
    )
    noisy = (
        "A number has its mean, and a level its share of the rows with a value. ± is how far the "
        "noise of --epsilon moves a figure at most, 19 times in 20; it is not the error of "
        f"sampling. {HIDDEN} is lost in the noise, or too small. Values are clipped to the bounds."
    )
    if error := next(
        (own.lines[cells[0]].n_error for own in traits if cells[0] in own.lines), None
    ):
        noisy += f" A cluster's counts are ± {2 * error:,.0f}."
    if clusters.saved.details.get("privacy", {}).get("unit") == "person":
        noisy += " A person with many rows is weighted down, in the counts and in the means."
    yield aside(
        noisy if clusters.noisy else exact,
        " All are of observed values only, in the data's own units. Orange is above all the rows, "
        "and blue below.",
        some if len(shown) < len(clustered) else "",
    )
    yield from _limits(clusters)


def _limits(clusters: Clusters) -> Iterator[Html]:
    study, size = clusters.saved.study, clusters.size
    assert study and size
    if not clusters.noisy and any(map(_has_blanks, size.profile)):
        yield aside(
            f"{HIDDEN} stands for a count under {study.floor}, for one that would give such a "
            "count away, or for a figure of too few rows: a spread needs "
            f"{least_for_spreads(study.floor)}.",
            _SERVER_SAW.get(study.server_saw, ""),
        )
    if not clusters.noisy and study.floor > 1 and any(own.mean for own in size.profile):
        yield aside(
            "Quartiles are rounded, and so are means and SDs whose last digits would tell of rows "
            "that are not shown."
        )
    if not clusters.noisy and any(
        own.level is None and own.n == 0 and not own.partial for own in size.profile
    ):
        yield aside("A blank is a value that no row supports: that cluster has only gaps there.")
    if any(own.level == RARE for own in size.profile):
        yield aside(f"{RARE} stands for the levels that have too few rows to be named at any site.")
    if any(own.partial for own in size.profile):
        yield aside(
            "† lacks some rows: a site tells nothing of a cluster or a column in which it has "
            "fewer than its --min-cluster-size. The server still saw each cluster's count."
        )


def _has_blanks(line: Line) -> bool:
    return None in (line.n, line.missing) or bool(line.level is None and line.n and line.sd is None)


def _rows(traits: list[Trait], cells: list[int]) -> Iterator[Row]:
    """Of one column."""
    commonest = sorted(traits, key=lambda own: -(own.whole.n or 0))[:_MOST_LEVELS]
    for trait in (own for own in traits if own in commonest):
        shaded = [
            Shaded(_cell(trait, cell), max(-1, min(1, trait.effect(cell) / _FULL_SHADE)))
            for cell in cells
        ]
        yield Row(trait.name, _cell(trait, None), shaded)
    first = traits[0]
    if len(traits) > len(commonest):
        yield Row(_minor(f"and {len(traits) - len(commonest)} rarer levels"), "", [""] * len(cells))
    if first.whole.missing or (first.whole.missing is None and first.whole.n_error is None):
        gaps = [
            _minor(_count(getattr(first.lines.get(c), "missing", None))) for c in (None, *cells)
        ]
        yield Row(_minor(f"{first.whole.column}: missing"), gaps[0], gaps[1:])


def _cell(trait: Trait, cell: int | None) -> Html:
    if (own := trait.lines.get(cell)) is None:
        return Html(HIDDEN)
    mark = "†" if own.partial else ""
    if own.n_error is not None:
        rest = f"SD {trait.number(own.sd)}" if own.level is None else f"n = {_count(own.n)}"
        return join([trait.briefly(cell), _minor(rest)])
    if own.level is not None:
        return join([_count(own.n), "" if own.share is None else f" ({_percent(own.share)})", mark])
    if own.mean is None:
        return join(["" if own.n == 0 and not own.partial else HIDDEN, mark])
    mean, deviation, low, median, high = map(
        trait.number, (own.mean, own.sd, own.q25, own.median, own.q75)
    )
    if own.median is None:
        return join([f"{mean} ({deviation}){mark}"])
    return join([f"{mean} ({deviation}){mark}", _minor(f"{median} [{low}; {high}]")])


def _minor(text: str) -> Html:
    return tag("div", text, class_="minor")


def _count(count: int | None) -> str:
    return HIDDEN if count is None else f"{count:,}"


def _percent(part: float) -> str:
    """What is not all, or not none, never reads so."""
    return "<1%" if 0 < part < 0.005 else ">99%" if 0.995 <= part < 1 else f"{part:.0%}"
