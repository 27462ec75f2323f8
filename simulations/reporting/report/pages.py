"""The report's order: what was found comes first, and what it cost last."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from fedkr.limits import format_sets
from simulations.reporting import answers
from simulations.reporting.frontier import folder_name
from simulations.reporting.plots.comparison import main_figure
from simulations.reporting.plots.saving import as_png
from simulations.reporting.report.cluster_map import cluster_map
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.markup import Html, aside, folded, page, picture, table, tag
from simulations.reporting.report.meaning import meaning
from simulations.reporting.report.privacy import privacy, protection, spent_in_all
from simulations.reporting.report.protocentroids import protocentroids
from simulations.reporting.report.quality import doubts, explained, quality
from simulations.reporting.report.sites import spread_over_sites
from simulations.reporting.report.subject import FEW_ROWS, Subject, read_subject
from simulations.reporting.report.traffic import traffic
from simulations.reporting.saved_runs import is_comparison, read_runs

_TITLE = "fedkr report"


def report(paths: Sequence[str]) -> str:
    """Of run folders, model files and comparisons, in any mix."""
    body, runs = list[Html](), []
    for path in paths:
        if is_comparison(path):
            body += _comparison(Path(path), read_runs([path]), answers.Question.load(Path(path)))
        else:
            subject = read_subject(path)
            body += _findings(subject)
            runs += [subject] * bool(subject.folder)
    return page(_TITLE, [*body, *(traffic(runs) if runs else ())])


def comparison_report(
    folder: Path, results: pd.DataFrame, question: answers.Question, figure: bytes
) -> str:
    return page(_TITLE, _comparison(folder, results, question, figure))


def _findings(subject: Subject) -> Iterator[Html]:
    clusters = Clusters(subject)
    yield tag("h2", subject.name)
    yield tag("p", _lead(subject, clusters), class_="lead")
    yield from meaning(clusters)
    yield from protocentroids(subject)
    yield from cluster_map(clusters)
    yield from spread_over_sites(subject, clusters)
    yield from quality(subject, clusters)
    yield from privacy(subject)


def _lead(subject: Subject, clusters: Clusters) -> str:
    model, sites = subject.saved.model, subject.config.get("clients", 1)
    rows = f"{'About ' * subject.noisy}{subject.rows:,.0f} rows" if subject.rows else "The rows"
    count = f"{len(clusters.cells):,}" if clusters.counted else f"at most {model.cells:,}"
    made = f", made from {format_sets(model.sizes)} protocentroids" * (len(model.sizes) > 1)
    noun = "cluster" if count == "1" else "clusters"
    if subject.partial:
        among = f" among {sites:,} sites" * (sites > 1)
        where = f", which the last round reached{among},"
    else:
        where = f" at {sites:,} sites" * (sites > 1)
    sentences = [f"{rows}{where} fall into {count} {noun}{made}."]
    if not subject.private and (part := explained(subject, clusters)):
        sentences.append(f"That explains {part} of the variance.")
    if protected := protection(subject):
        sentences.append(f"Privacy: {protected}.")
    if notes := len(doubts(subject)):
        sentences.append(
            f"See {notes:,} doubts and notes below." if notes > 1 else "See one note below."
        )
    return " ".join(sentences)


def _comparison(
    folder: Path,
    results: pd.DataFrame,
    question: answers.Question,
    figure: bytes | None = None,
) -> Iterator[Html]:
    yield tag("h2", folder.resolve().name)
    yield tag("p", answers.answer(results, question), class_="lead")
    yield picture(figure or as_png(main_figure(results, question)), "Each method's lowest inertia")
    short = answers.short_table(results, question)
    yield table(short.header, short.rows)
    yield aside(short.title)
    for whole in answers.full_tables(results, question):
        yield folded(whole.title, table(whole.header, whole.rows))
    best = folder / "runs" / folder_name(**answers.best_run(results, FEW_ROWS))
    if (best / "config.json").exists():
        private = "epsilon" in results
        if private and (records := sorted(best.parent.glob("*/privacy.json"))):
            yield tag("p", spent_in_all(records))
        yield tag(
            "p",
            f"The rest of this page is about the best run{' at the lowest ε' * private} that has "
            f"{FEW_ROWS} rows or more for each cell, or comes closest to that.",
        )
        yield from _findings(read_subject(best))
