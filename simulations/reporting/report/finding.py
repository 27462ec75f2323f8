"""The finding: what a reader should know who reads nothing else."""

from collections.abc import Iterator

from fedkr.errors import listing
from fedkr.limits import format_sets
from fedkr.storage.findings import Size, Study
from fedkr.study import verdicts
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import HIDDEN, Html, aside, table, tag
from simulations.reporting.report.meaning import centre_in_words
from simulations.reporting.report.privacy import protection
from simulations.reporting.report.profile import Trait, by_column, stands_out_by, traits_of
from simulations.reporting.report.quality import doubts, explained
from simulations.reporting.report.subject import Subject

_MOST_OUTCOMES = 4


def finding(subject: Subject, clusters: Clusters) -> Iterator[Html]:
    yield tag("h3", "The finding")
    yield tag("p", " ".join(_sentences(subject, clusters)), class_="lead")
    if not clusters.side and subject.saved.model.cells > 1:
        yield from _each_cluster(clusters)


def _sentences(subject: Subject, clusters: Clusters) -> Iterator[str]:
    model, sites = subject.saved.model, subject.sites
    about = "About " if subject.noisy else ""
    rows = f"{about}{subject.rows:,.0f} rows" if subject.rows else "The rows"
    count = f"{len(clusters.cells):,}" if clusters.counted else f"at most {model.cells:,}"
    made = f", made from {format_sets(model.sizes)} protocentroids" if len(model.sizes) > 1 else ""
    where = f" at {sites:,} sites" if sites > 1 else ""
    if subject.partial:
        where = f", which the last round reached{where.replace(' at', ' among')},"
    yield f"{rows}{where} fall into {count} {'cluster' if count == '1' else 'clusters'}{made}."
    if not subject.private and (part := explained(subject, clusters)):
        yield f"That explains {part} of the variance."
    if subject.saved.study and clusters.size:
        yield from _how_sure(subject.saved.study, clusters.size)
    if protected := protection(subject):
        yield f"Privacy: {protected}."
    if notes := len(doubts(subject)):
        yield f"See {notes:,} warnings and notes below." if notes > 1 else "See one note below."


def _how_sure(study: Study, size: Size) -> Iterator[str]:
    if len(study.sizes) > 1:
        chosen = "this one" if size.sets == study.chosen else f"not this one but {study.chosen}"
        yield f"Of the {len(study.sizes)} sizes that were tried, {chosen} is chosen."
    if verdicts.has_no_clusters(study) and len(study.sizes) == 1:
        yield "But this size parts rows without any clusters about as well."
    elif verdicts.has_no_clusters(study):
        yield "But the measures find no clusters: noise is parted about as well."
    elif size.silhouette is not None and size.silhouette < verdicts.WEAK:
        yield f"They overlap much: the silhouette, of squared distances, is {size.silhouette:.2f}."
    if size.stability is not None and size.sets != "1":
        shaky = listing(list(map(str, verdicts.unstable(size))))
        which = f"these clusters are not stable: {shaky}" if shaky else "all clusters are stable"
        yield f"In resamples the mean Jaccard is {size.stability:.2f}, and {which}."
        others = listing([own for own in verdicts.stable_sizes(study) if own != size.sets])
        if len(study.sizes) > 1:
            yield (
                f"Other sizes that are stable: {others}." if others else "No other size is stable."
            )
    if verdicts.follows_the_sites(study, size):
        yield "They largely follow the sites."


def _telling(traits: list[Trait], has_room: bool) -> list[Trait]:
    """Of one column: all three levels where there is room, or else the one that differs most."""
    if has_room and len(traits) == 3:
        return traits
    # Of two levels that part the clusters alike, the later is more often the event: 1, yes.
    return [max(traits[::-1], key=lambda own: round(own.parting, 6))]


def _each_cluster(clusters: Clusters) -> Iterator[Html]:
    further, clustered = traits_of(clusters)
    columns = list(by_column(further).values())
    outcomes = [own for traits in columns for own in _telling(traits, len(columns) < 3)]
    outcomes = outcomes[:_MOST_OUTCOMES]
    jaccards = clusters.size.cluster_stability if clusters.size else []
    header = ["Cluster", "Rows", *(own.name for own in outcomes)]
    header += ["Stability", "Stands out by"] if jaccards else ["Stands out by"]
    rows = []
    for at in sorted(range(clusters.shown), key=lambda at: clusters.cells[at]):
        cell = int(clusters.cells[at])
        row = [cell, clusters.rows_in_words(at), *(own.briefly(cell) for own in outcomes)]
        row += [HIDDEN if jaccards[cell] is None else f"{jaccards[cell]:.2f}"] if jaccards else []
        rows.append(
            [*row, stands_out_by(clustered, cell) if clustered else centre_in_words(clusters, at)]
        )
    yield table(header, rows, "finding")
    names = listing(list(dict.fromkeys(own.whole.column for own in outcomes)))
    unused = (
        f"Not used to cluster: {names}. Each shows a level's share, or its mean. " if names else ""
    )
    if any("†" in str(cell) for row in rows for cell in row):
        unused += "† lacks rows of groups too small for their sites to share, and can be far off. "
    if remark := (unused + clusters.selection()).strip():
        yield aside(remark)
