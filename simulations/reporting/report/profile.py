"""Draw the profile as a table, with a row for each variable and a column for each cluster.

The study has already blanked the figures that may not be published. They are None here.
"""

from collections.abc import Iterator

from fedkr.data.names import RARE_LEVEL
from fedkr.storage.study_results import ProfileRecord
from fedkr.study.rounding import min_rows_for_dispersion
from simulations.reporting.report.cluster_table import ClusterTableRow, cluster_table_blocks
from simulations.reporting.report.markup import (
    HIDDEN_MARK,
    Html,
    ShadedValue,
    aside,
    join_html,
    minor_line,
)
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_variable import (
    ReportedVariable,
    format_share,
    group_by_column,
    partial_mark,
    profile_variables,
)

# The most clustered columns in the table, and the most levels of each. More make a longer page.
_MAX_COLUMNS = 60
_MAX_LEVELS = 12
# The effect size that gets the strongest shade, in SDs of all the rows.
_FULL_SHADE_EFFECT = 1.5
# By the study's `server_saw`.
_WHAT_THE_SERVER_SAW = {
    "totals": " The server still saw those counts, summed over the sites.",
    "sites": " The server still saw those counts, and each site's own.",
}

_VariablesByColumn = dict[str, list[ReportedVariable]]


def profile_section(clusters: ReportedClusters) -> Iterator[Html]:
    """Yield the profile's table, its caption, and what its blanks and marks mean."""
    unclustered, clustered = map(group_by_column, profile_variables(clusters))
    if not unclustered and not clustered:
        return
    shown = _most_separating_columns(clustered)
    cells = sorted(clusters.cells.tolist())

    rows = []
    for heading, columns in (("Not used to cluster", unclustered), ("Used to cluster", shown)):
        if columns and unclustered:
            rows.append(ClusterTableRow(heading))
        for variables in columns.values():
            rows.extend(_column_rows(variables, cells))
    yield from cluster_table_blocks(clusters, cells, rows)

    if clusters.has_noisy_sizes:
        caption = _noisy_legend(clusters, unclustered | clustered, cells[0])
    else:
        caption = (
            "A number has its mean (SD), and under it its median [quartiles]. A level has its rows "
            "(and their share of those with a value)."
        )
    caption += (
        " All are of observed values only, in the data's own units. Orange is above all the rows, "
        "and blue below."
    )
    if len(shown) < len(clustered):
        caption += (
            f" These are the {len(shown)} of {len(clustered):,} columns that part the clusters "
            "most."
        )
    yield aside(caption)
    yield from _footnotes(clusters)


def _most_separating_columns(columns: _VariablesByColumn) -> _VariablesByColumn:
    """Keep the columns that tell the clusters apart best, in the order that they had."""

    def separation(title: str) -> float:
        return max(variable.separation for variable in columns[title])

    best = sorted(columns, key=lambda title: -separation(title))[:_MAX_COLUMNS]
    return {title: variables for title, variables in columns.items() if title in best}


def _column_rows(variables: list[ReportedVariable], cells: list[int]) -> Iterator[ClusterTableRow]:
    """Yield the rows for one column of the data: its number or its levels, and then its gaps."""
    commonest = sorted(variables, key=lambda variable: -(variable.overall.n or 0))[:_MAX_LEVELS]
    for variable in variables:
        if variable in commonest:
            entries = [_shaded_entry(variable, cell) for cell in cells]
            yield ClusterTableRow(variable.name, _entry(variable, None), entries)

    if n_rarer := len(variables) - len(commonest):
        yield ClusterTableRow(minor_line(f"and {n_rarer} rarer levels"), "", [""] * len(cells))

    first = variables[0]
    has_hidden_gaps = first.overall.missing is None and first.overall.n_error is None
    if first.overall.missing or has_hidden_gaps:
        title = minor_line(f"{first.overall.column}: missing")
        gaps = [_gaps_entry(first, cell) for cell in cells]
        yield ClusterTableRow(title, _gaps_entry(first, None), gaps)


def _shaded_entry(variable: ReportedVariable, cell: int) -> ShadedValue:
    entry = _entry(variable, cell)
    strength = variable.effect_size(cell) / _FULL_SHADE_EFFECT
    return ShadedValue(entry, max(-1, min(1, strength)))


def _entry(variable: ReportedVariable, cell: int | None) -> Html:
    """Return a variable's figures in a cluster, or for None in all the rows."""
    record = variable.by_cluster.get(cell)
    if record is None:
        return Html(HIDDEN_MARK)

    if record.n_error is not None:  # under --epsilon
        if record.level is None:
            detail = f"SD {variable.format_number(record.sd)}"
        else:
            detail = f"n = {_format_count(record.n)}"
        return join_html([variable.format_mean_or_share(cell), minor_line(detail)])

    if record.level is not None:
        share = "" if record.share is None else f" ({format_share(record.share)})"
        return join_html([_format_count(record.n), share, partial_mark(record)])

    return _number_entry(variable, record)


def _number_entry(variable: ReportedVariable, record: ProfileRecord) -> Html:
    """Return a number's mean and SD, over its median and quartiles, as far as they are known."""
    mark = partial_mark(record)
    if record.mean is None:
        return join_html(["" if _has_only_gaps(record) else HIDDEN_MARK, mark])

    number = variable.format_number
    mean_and_sd = f"{number(record.mean)} ({number(record.sd)}){mark}"
    if record.median is None:
        return join_html([mean_and_sd])
    quartiles = f"{number(record.median)} [{number(record.q25)}; {number(record.q75)}]"
    return join_html([mean_and_sd, minor_line(quartiles)])


def _gaps_entry(variable: ReportedVariable, cell: int | None) -> Html:
    record = variable.by_cluster.get(cell)
    n_gaps = None if record is None else record.missing
    return minor_line(_format_count(n_gaps))


def _format_count(count: int | None) -> str:
    return HIDDEN_MARK if count is None else f"{count:,}"


def _noisy_legend(clusters: ReportedClusters, columns: _VariablesByColumn, first_cell: int) -> str:
    """Say how to read a profile under --epsilon."""
    legend = (
        "A number has its mean, and a level its share of the rows with a value. ± is how far the "
        "noise of --epsilon moves a figure at most, 19 times in 20; it is not the error of "
        f"sampling. {HIDDEN_MARK} is lost in the noise, or too small. Values are clipped to the "
        "bounds."
    )
    if count_error := _count_error(columns, first_cell):
        legend += f" A cluster's counts are ± {2 * count_error:,.0f}."
    if clusters.saved.details.get("privacy", {}).get("unit") == "person":
        legend += " A person with many rows is weighted down, in the counts and in the means."
    return legend


def _count_error(columns: _VariablesByColumn, cell: int) -> float | None:
    """Return the SD of the noise in a cluster's counts, from the first column that has a record."""
    for variables in columns.values():
        if cell in variables[0].by_cluster:
            return variables[0].by_cluster[cell].n_error
    return None


def _footnotes(clusters: ReportedClusters) -> Iterator[Html]:
    """Yield a note on each kind of blank, rounding and mark that the profile has."""
    study = clusters.saved.study
    size = clusters.size_findings
    assert study and size
    records = size.profile

    if not clusters.has_noisy_sizes:
        if any(map(_has_hidden_figures, records)):
            yield aside(
                f"{HIDDEN_MARK} stands for a count under {study.min_published}, for one that would "
                "give such a count away, or for a figure of too few rows: a spread needs "
                f"{min_rows_for_dispersion(study.min_published)}.",
                _WHAT_THE_SERVER_SAW.get(study.server_saw, ""),
            )
        if study.min_published > 1 and any(record.mean for record in records):
            yield aside(
                "Quartiles are rounded, and so are means and SDs whose last digits would tell of "
                "rows that are not shown."
            )
        if any(map(_has_only_gaps, records)):
            yield aside(
                "A blank is a value that no row supports: that cluster has only gaps there."
            )

    if any(record.level == RARE_LEVEL for record in records):
        yield aside(
            f"{RARE_LEVEL} stands for the levels that have too few rows to be named at any site."
        )
    if any(record.partial for record in records):
        yield aside(
            "† lacks some rows: a site tells nothing of a cluster or a column in which it has "
            "fewer than its --min-cluster-size. The server still saw each cluster's count."
        )


def _has_hidden_figures(record: ProfileRecord) -> bool:
    """Say whether a record lacks a count, or is of a number that has values but no SD."""
    if record.n is None or record.missing is None:
        return True
    return record.level is None and record.n != 0 and record.sd is None


def _has_only_gaps(record: ProfileRecord) -> bool:
    """Say whether a record is of a number for which no row has a value, with none kept out."""
    return record.level is None and record.n == 0 and not record.partial
