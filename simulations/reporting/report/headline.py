"""State the finding: what a reader should know who reads nothing else."""

from collections.abc import Iterator

from fedkr.errors import format_list
from fedkr.limits import format_sets
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study import verdicts
from simulations.reporting.report.cluster_descriptions import describe_centre
from simulations.reporting.report.markup import HIDDEN_MARK, Html, aside, html_table, tag
from simulations.reporting.report.privacy import describe_privacy
from simulations.reporting.report.quality import describe_explained_variance, report_diagnostics
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit
from simulations.reporting.report.reported_variable import (
    ReportedVariable,
    describe_distinctive_columns,
    group_by_column,
    profile_variables,
)

# The most variables that were not used to cluster in the table. Each makes it wider.
_MAX_OUTCOMES = 4


def headline_section(fit: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    """Yield the finding in a few sentences, and then a table with a row for each cluster."""
    yield tag("h3", "The finding")
    yield tag("p", " ".join(_sentences(fit, clusters)), class_="lead")
    if not clusters.image_side and fit.saved.model.cells > 1:
        yield from _overview_table(clusters)


def _sentences(fit: ReportedFit, clusters: ReportedClusters) -> Iterator[str]:
    yield _describe_rows_and_clusters(fit, clusters)

    explained = None if fit.is_private else describe_explained_variance(fit, clusters)
    if explained:
        yield f"That explains {explained} of the variance."
    if fit.saved.study and clusters.size_findings:
        yield from _study_sentences(fit.saved.study, clusters.size_findings)
    if privacy := describe_privacy(fit):
        yield f"Privacy: {privacy}."

    n_notes = len(report_diagnostics(fit))
    if n_notes > 1:
        yield f"See {n_notes:,} warnings and notes below."
    elif n_notes == 1:
        yield "See one note below."


def _describe_rows_and_clusters(fit: ReportedFit, clusters: ReportedClusters) -> str:
    """Say how many rows, at how many sites, fall into how many clusters."""
    model = fit.saved.model
    about = "About " if fit.is_noisy else ""
    rows = f"{about}{fit.n_rows:,.0f} rows" if fit.n_rows else "The rows"

    if fit.is_partial:
        among = f" among {fit.n_sites:,} sites" if fit.n_sites > 1 else ""
        where = f", which the last round reached{among},"
    else:
        where = f" at {fit.n_sites:,} sites" if fit.n_sites > 1 else ""

    if not clusters.has_counts:
        how_many = f"at most {model.cells:,} clusters"
    elif len(clusters.cells) == 1:
        how_many = "1 cluster"
    else:
        how_many = f"{len(clusters.cells):,} clusters"
    if len(model.sizes) > 1:
        how_many += f", made from {format_sets(model.sizes)} protocentroids"
    return f"{rows}{where} fall into {how_many}."


def _study_sentences(study: Study, size: SizeResult) -> Iterator[str]:
    """Yield what the study says of how far this size can be trusted."""
    if len(study.sizes) > 1:
        chosen = "this one" if size.sets == study.chosen else f"not this one but {study.chosen}"
        yield f"Of the {len(study.sizes)} sizes that were tried, {chosen} is chosen."

    if verdicts.has_no_clusters(study):
        if len(study.sizes) == 1:
            yield "But this size parts rows without any clusters about as well."
        else:
            yield "But the measures find no clusters: noise is parted about as well."
    elif size.silhouette is not None and size.silhouette < verdicts.WEAK_SILHOUETTE:
        yield f"They overlap much: the silhouette, of squared distances, is {size.silhouette:.2f}."

    if size.stability is not None and size.sets != "1":
        yield from _stability_sentences(study, size)
    if verdicts.follows_the_sites(study, size):
        yield "They largely follow the sites."


def _stability_sentences(study: Study, size: SizeResult) -> Iterator[str]:
    unstable = format_list([str(cell) for cell in verdicts.unstable_clusters(size)])
    if unstable:
        verdict = f"these clusters are not stable: {unstable}"
    else:
        verdict = "all clusters are stable"
    yield f"In resamples the mean Jaccard is {size.stability:.2f}, and {verdict}."

    if len(study.sizes) > 1:
        others = format_list([sets for sets in verdicts.stable_sizes(study) if sets != size.sets])
        yield f"Other sizes that are stable: {others}." if others else "No other size is stable."


def _overview_table(clusters: ReportedClusters) -> Iterator[Html]:
    """Yield a table of each shown cluster's rows, outcomes, stability and distinctive columns."""
    unclustered, clustered = profile_variables(clusters)
    outcomes = _pick_outcomes(unclustered)
    jaccards = clusters.size_findings.cluster_stability if clusters.size_findings else []

    header = ["Cluster", "Rows", *(outcome.name for outcome in outcomes)]
    if jaccards:
        header.append("Stability")
    header.append("Stands out by")

    rows = []
    for index in sorted(range(clusters.n_shown), key=lambda index: clusters.cells[index]):
        cell = int(clusters.cells[index])
        row = [str(cell), clusters.describe_row_count(index)]
        row.extend(outcome.format_mean_or_share(cell) for outcome in outcomes)
        if jaccards:
            row.append(HIDDEN_MARK if jaccards[cell] is None else f"{jaccards[cell]:.2f}")
        if clustered:
            row.append(describe_distinctive_columns(clustered, cell))
        else:
            row.append(describe_centre(clusters, index))
        rows.append(row)

    yield html_table(header, rows, "finding")
    if caption := _caption(clusters, outcomes, rows):
        yield aside(caption)


def _pick_outcomes(unclustered: list[ReportedVariable]) -> list[ReportedVariable]:
    """Pick the variables that the table shows, of those that were not used to cluster.

    A column of three levels gives all three where there is room. Any other gives the one variable
    that differs most between the clusters.
    """
    columns = group_by_column(unclustered)
    has_room = len(columns) < 3

    outcomes = []
    for variables in columns.values():
        if has_room and len(variables) == 3:
            outcomes.extend(variables)
        else:
            # Of two levels that part the clusters alike, the later is more often the event: 1, yes.
            later_first = variables[::-1]
            outcomes.append(max(later_first, key=lambda variable: round(variable.separation, 6)))
    return outcomes[:_MAX_OUTCOMES]


def _caption(
    clusters: ReportedClusters, outcomes: list[ReportedVariable], rows: list[list[str]]
) -> str:
    caption = ""
    columns = list(group_by_column(outcomes))
    if names := format_list(columns):
        caption += f"Not used to cluster: {names}. Each shows a level's share, or its mean. "
    if any("†" in entry for row in rows for entry in row):
        caption += "† lacks rows of groups too small for their sites to share, and can be far off. "
    caption += clusters.describe_selection()
    return caption.strip()
