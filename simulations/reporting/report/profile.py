"""The profile as a table: a line for each variable or level, and a column for each cluster."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from fedkr.data.names import RARE_LEVEL
from fedkr.storage.study_results import ProfileRecord
from fedkr.study.rounding import min_rows_for_dispersion
from simulations.reporting.formatting import format_to_resolution
from simulations.reporting.report.cluster_table import ClusterTableRow, cluster_table_blocks
from simulations.reporting.report.markup import (
    HIDDEN_MARK,
    Html,
    ShadedValue,
    aside,
    join_html,
    tag,
)
from simulations.reporting.report.reported_clusters import ReportedClusters

_MOST_VARIABLES, _MOST_LEVELS = 60, 12
_NOTABLE, _FULL_SHADE = 0.25, 1.5  # deviations of all the rows
_HIDDEN_SPREAD = 10  # times the noise in the mean
_SERVER_SAW = {
    "totals": " The server still saw those counts, summed over the sites.",
    "sites": " The server still saw those counts, and each site's own.",
}


@dataclass(frozen=True)
class ReportedVariable:
    """A column of numbers, or one level of a category: its line in each cluster, and in all."""

    by_cluster: dict[int | None, ProfileRecord]

    @property
    def overall(self) -> ProfileRecord:
        return self.by_cluster[None]

    @property
    def name(self) -> str:
        column, level = self.overall.column, self.overall.level
        return column if level is None else f"{column}={level}"

    @property
    def overall_sd(self) -> float:
        """The deviation of all the rows. Where the noise hides it, it is less than this."""
        return self.overall.sd or _HIDDEN_SPREAD * (self.overall.error or 0.0)

    def effect_size(self, cell: int) -> float:
        """How far that cluster lies from all the rows, in their deviations. 0 if unknown."""
        own, whole = self.by_cluster.get(cell), self.overall
        if own and own.error:
            figures = (own.mean, whole.mean) if own.level is None else (own.share, whole.share)
            if abs((figures[0] or 0) - (figures[1] or 0)) < 2 * own.error:  # it may be noise
                return 0.0
        if own and own.mean is not None and whole.mean is not None and self.overall_sd:
            return (own.mean - whole.mean) / self.overall_sd
        if own and own.share is not None and whole.share is not None and 0 < whole.share < 1:
            return (own.share - whole.share) / math.sqrt(whole.share * (1 - whole.share))
        return 0.0

    @property
    def separation(self) -> float:
        """The rows' sum of squared effects: how far it tells the clusters apart."""
        known = ((cell, own.n) for cell, own in self.by_cluster.items() if cell is not None)
        return sum((n or 0) * self.effect_size(cell) ** 2 for cell, n in known)

    def format_number(self, value: float | None) -> str:
        finest = min(self.overall_sd, _HIDDEN_SPREAD * (self.overall.error or math.inf))
        return HIDDEN_MARK if value is None else format_to_resolution(value, finest)

    def format_mean_or_share(self, cell: int | None) -> str:
        """The mean, or the share."""
        if (own := self.by_cluster.get(cell)) is None:
            return HIDDEN_MARK
        text = self.format_number(own.mean) if own.share is None else _percent(own.share)
        return (
            text
            if text == HIDDEN_MARK
            else text + self.format_noise_margin(own) + ("†" if own.partial else "")
        )

    def format_noise_margin(self, own: ProfileRecord) -> str:
        """Two deviations of its noise, if it has any."""
        if own.error is None:
            return ""
        return f" ± {self.format_number(2 * own.error) if own.level is None else _percent(2 * own.error)}"


def profile_variables(
    clusters: ReportedClusters,
) -> tuple[list[ReportedVariable], list[ReportedVariable]]:
    """Of the label and the described columns, and of the clustered ones."""
    found: dict[tuple[str, str | None], dict[int | None, ProfileRecord]] = defaultdict(dict)
    for line in clusters.size_findings.profile if clusters.size_findings else ():
        found[line.column, line.level][line.cluster] = line
    traits, titles = (
        [ReportedVariable(own) for own in found.values() if None in own],
        clusters.saved.schema.column_titles,
    )
    clustered = set(titles)
    return (
        [own for own in traits if own.overall.column not in clustered],
        [own for own in traits if own.overall.column in clustered],
    )


def group_by_column(traits: list[ReportedVariable]) -> dict[str, list[ReportedVariable]]:
    found = defaultdict(list)
    for own in traits:
        found[own.overall.column].append(own)
    return found


def describe_distinctive_columns(traits: list[ReportedVariable], cell: int) -> str:
    """The few columns in which a cluster differs most from all the rows."""

    def size(trait: ReportedVariable) -> float:  # a level's absence says little
        return (
            abs(trait.effect_size(cell)) if trait.overall.level is None else trait.effect_size(cell)
        )

    leading = sorted((max(own, key=size) for own in group_by_column(traits).values()), key=size)[
        ::-1
    ]
    words = [
        f"{own.name}: {own.format_mean_or_share(cell)}"
        if own.overall.level is not None
        else f"{'high' if own.effect_size(cell) > 0 else 'low'} {own.name}"
        for own in leading
        if size(own) > max(_NOTABLE, size(leading[0]) / 3)
    ]
    more = f", and {len(words) - 4} more" if len(words) > 4 else ""
    # A column that is blank for all the rows may be the one by which it stands out.
    comparable = all(
        any(own.format_mean_or_share(None) != HIDDEN_MARK for own in column)
        for column in group_by_column(traits).values()
    )
    known = comparable and any(own.format_mean_or_share(cell) != HIDDEN_MARK for own in traits)
    return ", ".join(words[:4]) + more or ("near the average" if known else HIDDEN_MARK)


def profile_section(clusters: ReportedClusters) -> Iterator[Html]:
    further, clustered = map(group_by_column, profile_variables(clusters))
    if not further and not clustered:
        return
    best = sorted(clustered, key=lambda title: -max(own.separation for own in clustered[title]))
    shown = {title: own for title, own in clustered.items() if title in best[:_MOST_VARIABLES]}
    cells, rows = sorted(clusters.cells.tolist()), list[ClusterTableRow]()
    for heading, columns in (("Not used to cluster", further), ("Used to cluster", shown)):
        rows += [ClusterTableRow(heading)] if columns and further else []
        rows += (row for own in columns.values() for row in _rows(own, cells))
    yield from cluster_table_blocks(clusters, cells, rows)
    some = f" These are the {len(shown)} of {len(clustered):,} columns that part the clusters most."
    traits = [own[0] for own in (further | clustered).values()]
    exact = (
        "A number has its mean (SD), and under it its median [quartiles]. A level has its rows "
        "(and their share of those with a value)."
    )
    noisy = (
        "A number has its mean, and a level its share of the rows with a value. ± is how far the "
        "noise of --epsilon moves a figure at most, 19 times in 20; it is not the error of "
        f"sampling. {HIDDEN_MARK} is lost in the noise, or too small. Values are clipped to the bounds."
    )
    if error := next(
        (own.by_cluster[cells[0]].n_error for own in traits if cells[0] in own.by_cluster), None
    ):
        noisy += f" A cluster's counts are ± {2 * error:,.0f}."
    if clusters.saved.details.get("privacy", {}).get("unit") == "person":
        noisy += " A person with many rows is weighted down, in the counts and in the means."
    yield aside(
        noisy if clusters.has_noisy_sizes else exact,
        " All are of observed values only, in the data's own units. Orange is above all the rows, "
        "and blue below.",
        some if len(shown) < len(clustered) else "",
    )
    yield from _limits(clusters)


def _limits(clusters: ReportedClusters) -> Iterator[Html]:
    study, size = clusters.saved.study, clusters.size_findings
    assert study and size
    if not clusters.has_noisy_sizes and any(map(_has_blanks, size.profile)):
        yield aside(
            f"{HIDDEN_MARK} stands for a count under {study.min_published}, for one that would give such a "
            "count away, or for a figure of too few rows: a spread needs "
            f"{min_rows_for_dispersion(study.min_published)}.",
            _SERVER_SAW.get(study.server_saw, ""),
        )
    if (
        not clusters.has_noisy_sizes
        and study.min_published > 1
        and any(own.mean for own in size.profile)
    ):
        yield aside(
            "Quartiles are rounded, and so are means and SDs whose last digits would tell of rows "
            "that are not shown."
        )
    if not clusters.has_noisy_sizes and any(
        own.level is None and own.n == 0 and not own.partial for own in size.profile
    ):
        yield aside("A blank is a value that no row supports: that cluster has only gaps there.")
    if any(own.level == RARE_LEVEL for own in size.profile):
        yield aside(
            f"{RARE_LEVEL} stands for the levels that have too few rows to be named at any site."
        )
    if any(own.partial for own in size.profile):
        yield aside(
            "† lacks some rows: a site tells nothing of a cluster or a column in which it has "
            "fewer than its --min-cluster-size. The server still saw each cluster's count."
        )


def _has_blanks(line: ProfileRecord) -> bool:
    return None in (line.n, line.missing) or bool(line.level is None and line.n and line.sd is None)


def _rows(traits: list[ReportedVariable], cells: list[int]) -> Iterator[ClusterTableRow]:
    """Of one column."""
    commonest = sorted(traits, key=lambda own: -(own.overall.n or 0))[:_MOST_LEVELS]
    for trait in (own for own in traits if own in commonest):
        shaded = [
            ShadedValue(_cell(trait, cell), max(-1, min(1, trait.effect_size(cell) / _FULL_SHADE)))
            for cell in cells
        ]
        yield ClusterTableRow(trait.name, _cell(trait, None), shaded)
    first = traits[0]
    if len(traits) > len(commonest):
        yield ClusterTableRow(
            _minor(f"and {len(traits) - len(commonest)} rarer levels"), "", [""] * len(cells)
        )
    if first.overall.missing or (first.overall.missing is None and first.overall.n_error is None):
        gaps = [
            _minor(_count(getattr(first.by_cluster.get(c), "missing", None)))
            for c in (None, *cells)
        ]
        yield ClusterTableRow(_minor(f"{first.overall.column}: missing"), gaps[0], gaps[1:])


def _cell(trait: ReportedVariable, cell: int | None) -> Html:
    if (own := trait.by_cluster.get(cell)) is None:
        return Html(HIDDEN_MARK)
    mark = "†" if own.partial else ""
    if own.n_error is not None:
        rest = f"SD {trait.format_number(own.sd)}" if own.level is None else f"n = {_count(own.n)}"
        return join_html([trait.format_mean_or_share(cell), _minor(rest)])
    if own.level is not None:
        return join_html(
            [_count(own.n), "" if own.share is None else f" ({_percent(own.share)})", mark]
        )
    if own.mean is None:
        return join_html(["" if own.n == 0 and not own.partial else HIDDEN_MARK, mark])
    mean, deviation, low, median, high = map(
        trait.format_number, (own.mean, own.sd, own.q25, own.median, own.q75)
    )
    if own.median is None:
        return join_html([f"{mean} ({deviation}){mark}"])
    return join_html([f"{mean} ({deviation}){mark}", _minor(f"{median} [{low}; {high}]")])


def _minor(text: str) -> Html:
    return tag("div", text, class_="minor")


def _count(count: int | None) -> str:
    return HIDDEN_MARK if count is None else f"{count:,}"


def _percent(part: float) -> str:
    """What is not all, or not none, never reads so."""
    return "<1%" if 0 < part < 0.005 else ">99%" if 0.995 <= part < 1 else f"{part:.0%}"
