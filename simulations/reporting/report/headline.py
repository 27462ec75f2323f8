"""The finding: what a reader should know who reads nothing else."""

from collections.abc import Iterator

from fedkr.errors import format_list
from fedkr.limits import format_sets
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study import verdicts
from simulations.reporting.report.cluster_descriptions import describe_centre
from simulations.reporting.report.markup import HIDDEN_MARK, Html, aside, html_table, tag
from simulations.reporting.report.privacy import describe_privacy
from simulations.reporting.report.profile import (
    ReportedVariable,
    describe_distinctive_columns,
    group_by_column,
    profile_variables,
)
from simulations.reporting.report.quality import describe_explained_variance, report_diagnostics
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit

_MOST_OUTCOMES = 4


def headline_section(subject: ReportedFit, clusters: ReportedClusters) -> Iterator[Html]:
    yield tag("h3", "The finding")
    yield tag("p", " ".join(_sentences(subject, clusters)), class_="lead")
    if not clusters.image_side and subject.saved.model.cells > 1:
        yield from _each_cluster(clusters)


def _sentences(subject: ReportedFit, clusters: ReportedClusters) -> Iterator[str]:
    model, sites = subject.saved.model, subject.n_sites
    about = "About " if subject.is_noisy else ""
    rows = f"{about}{subject.n_rows:,.0f} rows" if subject.n_rows else "The rows"
    count = f"{len(clusters.cells):,}" if clusters.has_counts else f"at most {model.cells:,}"
    made = f", made from {format_sets(model.sizes)} protocentroids" if len(model.sizes) > 1 else ""
    where = f" at {sites:,} sites" if sites > 1 else ""
    if subject.is_partial:
        where = f", which the last round reached{where.replace(' at', ' among')},"
    yield f"{rows}{where} fall into {count} {'cluster' if count == '1' else 'clusters'}{made}."
    if not subject.is_private and (part := describe_explained_variance(subject, clusters)):
        yield f"That explains {part} of the variance."
    if subject.saved.study and clusters.size_findings:
        yield from _how_sure(subject.saved.study, clusters.size_findings)
    if protected := describe_privacy(subject):
        yield f"Privacy: {protected}."
    if notes := len(report_diagnostics(subject)):
        yield f"See {notes:,} warnings and notes below." if notes > 1 else "See one note below."


def _how_sure(study: Study, size: SizeResult) -> Iterator[str]:
    if len(study.sizes) > 1:
        chosen = "this one" if size.sets == study.chosen else f"not this one but {study.chosen}"
        yield f"Of the {len(study.sizes)} sizes that were tried, {chosen} is chosen."
    if verdicts.has_no_clusters(study) and len(study.sizes) == 1:
        yield "But this size parts rows without any clusters about as well."
    elif verdicts.has_no_clusters(study):
        yield "But the measures find no clusters: noise is parted about as well."
    elif size.silhouette is not None and size.silhouette < verdicts.WEAK_SILHOUETTE:
        yield f"They overlap much: the silhouette, of squared distances, is {size.silhouette:.2f}."
    if size.stability is not None and size.sets != "1":
        shaky = format_list(list(map(str, verdicts.unstable_clusters(size))))
        which = f"these clusters are not stable: {shaky}" if shaky else "all clusters are stable"
        yield f"In resamples the mean Jaccard is {size.stability:.2f}, and {which}."
        others = format_list([own for own in verdicts.stable_sizes(study) if own != size.sets])
        if len(study.sizes) > 1:
            yield (
                f"Other sizes that are stable: {others}." if others else "No other size is stable."
            )
    if verdicts.follows_the_sites(study, size):
        yield "They largely follow the sites."


def _telling(traits: list[ReportedVariable], has_room: bool) -> list[ReportedVariable]:
    """Of one column: all three levels where there is room, or else the one that differs most."""
    if has_room and len(traits) == 3:
        return traits
    # Of two levels that part the clusters alike, the later is more often the event: 1, yes.
    return [max(traits[::-1], key=lambda own: round(own.separation, 6))]


def _each_cluster(clusters: ReportedClusters) -> Iterator[Html]:
    further, clustered = profile_variables(clusters)
    columns = list(group_by_column(further).values())
    outcomes = [own for traits in columns for own in _telling(traits, len(columns) < 3)]
    outcomes = outcomes[:_MOST_OUTCOMES]
    jaccards = clusters.size_findings.cluster_stability if clusters.size_findings else []
    header = ["Cluster", "Rows", *(own.name for own in outcomes)]
    header += ["Stability", "Stands out by"] if jaccards else ["Stands out by"]
    rows = []
    for at in sorted(range(clusters.n_shown), key=lambda at: clusters.cells[at]):
        cell = int(clusters.cells[at])
        row = [
            cell,
            clusters.describe_row_count(at),
            *(own.format_mean_or_share(cell) for own in outcomes),
        ]
        row += (
            [HIDDEN_MARK if jaccards[cell] is None else f"{jaccards[cell]:.2f}"] if jaccards else []
        )
        rows.append(
            [
                *row,
                describe_distinctive_columns(clustered, cell)
                if clustered
                else describe_centre(clusters, at),
            ]
        )
    yield html_table(header, rows, "finding")
    names = format_list(list(dict.fromkeys(own.overall.column for own in outcomes)))
    unused = (
        f"Not used to cluster: {names}. Each shows a level's share, or its mean. " if names else ""
    )
    if any("†" in str(cell) for row in rows for cell in row):
        unused += "† lacks rows of groups too small for their sites to share, and can be far off. "
    if remark := (unused + clusters.describe_selection()).strip():
        yield aside(remark)
