"""The report's order: what was found comes first, and what it cost last."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from fedkr.errors import listing
from fedkr.study.verdicts import FEW_ROWS
from simulations.reporting import answers
from simulations.reporting.fairness import caveats
from simulations.reporting.formatting import condition_title
from simulations.reporting.frontier import by_condition, federated
from simulations.reporting.plots.comparison import main_figure
from simulations.reporting.plots.saving import as_png
from simulations.reporting.report.choice import choice_of_size, stability
from simulations.reporting.report.cluster_map import cluster_map
from simulations.reporting.report.clusters import Clusters
from simulations.reporting.report.finding import finding
from simulations.reporting.report.markup import Html, aside, folded, page, picture, table, tag
from simulations.reporting.report.meaning import meaning
from simulations.reporting.report.privacy import privacy, spent_in_all
from simulations.reporting.report.protocentroids import protocentroids
from simulations.reporting.report.quality import quality
from simulations.reporting.report.sites import spread_over_sites
from simulations.reporting.report.subject import Subject, read_subject
from simulations.reporting.report.traffic import traffic
from simulations.reporting.saved_runs import is_comparison, read_runs, run_folder

_TRAFFIC = "Traffic and settings"


def report(paths: Sequence[str], title: str | None = None, sets: str | None = None) -> str:
    """Of run folders, model files and comparisons, in any mix. `sets` picks a study's size."""
    body, runs = list[Html](), []
    for path in paths:
        body += [tag("h2", Path(path).resolve().name)] if len(paths) > 1 else []
        if is_comparison(path):
            body += _comparison(Path(path), read_runs([path]), answers.Question.load(Path(path)))
        else:
            subject = read_subject(path, sets)
            body += _findings(subject)
            runs += [subject] if subject.folder else []
    if len(runs) > 1:  # then it is a comparison too
        body += [tag("h2", _TRAFFIC), *traffic(runs)]
    elif runs:
        body.append(folded(_TRAFFIC, *traffic(runs)))
    return page(title or _title(paths), body)


def comparison_report(
    folder: Path, results: pd.DataFrame, question: answers.Question, figure: bytes
) -> str:
    return page(_title([str(folder)]), _comparison(folder, results, question, figure))


def _title(paths: Sequence[str]) -> str:
    kind = "Comparison" if len(paths) > 1 or is_comparison(paths[0]) else "Clustering report"
    return f"{kind}: {listing([Path(path).resolve().name for path in paths], 3)}"


def _findings(subject: Subject) -> Iterator[Html]:
    clusters = Clusters(subject)
    yield from finding(subject, clusters)
    yield from meaning(clusters)
    yield from protocentroids(subject)
    yield from choice_of_size(subject)
    yield from stability(subject)
    yield from cluster_map(subject, clusters)
    yield from spread_over_sites(subject, clusters)
    yield from quality(subject, clusters)
    yield from privacy(subject)


def _comparison(
    folder: Path,
    results: pd.DataFrame,
    question: answers.Question,
    figure: bytes | None = None,
) -> Iterator[Html]:
    parts = list(by_condition(results))
    if len(parts) == 1:
        yield tag("p", answers.answer(results, question), class_="lead")
    yield picture(figure or as_png(main_figure(results, question)), "Each method's lowest inertia")
    yield from map(aside, caveats(results))
    for condition, part in parts:
        if len(parts) > 1:
            yield tag("h3", condition_title(condition))
            yield tag("p", answers.answer(part, question))
        short = answers.short_table(part, question)
        yield table(short.header, short.rows)
        yield aside(short.title)
        for whole in answers.full_tables(part, question):
            yield folded(whole.title, table(whole.header, whole.rows))
    if (runs := federated(results)).empty:
        return
    last = answers.best_run(runs, FEW_ROWS)
    if ((best := run_folder(folder, last)) / "config.json").exists():
        private = "epsilon" in results
        if private and (records := sorted(best.parent.glob("*/privacy.json"))):
            yield tag("p", spent_in_all(records))
        yield tag(
            "p",
            f"The rest of this page is about the best run{' at the lowest ε' * private} that has "
            f"{FEW_ROWS} rows or more for each cell, or comes closest to that.",
            f" It is under {condition_title(last.condition)}." if "condition" in last else "",
        )
        yield from _findings(read_subject(best))
