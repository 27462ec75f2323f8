"""The report's order: what was found comes first, and what it cost last."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from fedkr.errors import format_list
from fedkr.study.verdicts import TINY_CLUSTER_ROWS
from simulations.reporting import comparison_answer, comparison_tables
from simulations.reporting.fairness import caveats
from simulations.reporting.formatting import condition_title
from simulations.reporting.plots.comparison import main_figure
from simulations.reporting.plots.saving import as_png
from simulations.reporting.report.cluster_descriptions import cluster_descriptions_section
from simulations.reporting.report.cluster_map import cluster_map_section
from simulations.reporting.report.headline import headline_section
from simulations.reporting.report.markup import (
    Html,
    aside,
    collapsible,
    html_page,
    html_table,
    picture,
    tag,
)
from simulations.reporting.report.privacy import describe_total_spending, privacy_section
from simulations.reporting.report.protocentroids import protocentroids_section
from simulations.reporting.report.quality import quality_section
from simulations.reporting.report.reported_clusters import ReportedClusters
from simulations.reporting.report.reported_fit import ReportedFit, read_reported_fit
from simulations.reporting.report.sites import sites_section
from simulations.reporting.report.size_choice import size_choice_section, stability_section
from simulations.reporting.report.traffic import traffic_section
from simulations.reporting.result_summaries import by_condition, without_references
from simulations.reporting.saved_runs import compared_run_path, is_comparison, read_runs

_TRAFFIC = "Traffic and settings"


def render_report(paths: Sequence[str], title: str | None = None, sets: str | None = None) -> str:
    """Of run folders, model files and comparisons, in any mix. `sets` picks a study's size."""
    body, runs = list[Html](), []
    for path in paths:
        body += [tag("h2", Path(path).resolve().name)] if len(paths) > 1 else []
        if is_comparison(path):
            body += _comparison(
                Path(path), read_runs([path]), comparison_answer.ComparisonQuestion.load(Path(path))
            )
        else:
            subject = read_reported_fit(path, sets)
            body += _findings(subject)
            runs += [subject] if subject.folder else []
    if len(runs) > 1:  # then it is a comparison too
        body += [tag("h2", _TRAFFIC), *traffic_section(runs)]
    elif runs:
        body.append(collapsible(_TRAFFIC, *traffic_section(runs)))
    return html_page(title or _title(paths), body)


def comparison_report(
    folder: Path,
    results: pd.DataFrame,
    question: comparison_answer.ComparisonQuestion,
    figure: bytes,
) -> str:
    return html_page(_title([str(folder)]), _comparison(folder, results, question, figure))


def _title(paths: Sequence[str]) -> str:
    kind = "Comparison" if len(paths) > 1 or is_comparison(paths[0]) else "Clustering report"
    return f"{kind}: {format_list([Path(path).resolve().name for path in paths], 3)}"


def _findings(subject: ReportedFit) -> Iterator[Html]:
    clusters = ReportedClusters(subject)
    yield from headline_section(subject, clusters)
    yield from cluster_descriptions_section(clusters)
    yield from protocentroids_section(subject)
    yield from size_choice_section(subject)
    yield from stability_section(subject)
    yield from cluster_map_section(subject, clusters)
    yield from sites_section(subject, clusters)
    yield from quality_section(subject, clusters)
    yield from privacy_section(subject)


def _comparison(
    folder: Path,
    results: pd.DataFrame,
    question: comparison_answer.ComparisonQuestion,
    figure: bytes | None = None,
) -> Iterator[Html]:
    parts = list(by_condition(results))
    if len(parts) == 1:
        yield tag("p", comparison_answer.describe_best_method(results, question), class_="lead")
    yield picture(figure or as_png(main_figure(results, question)), "Each method's lowest inertia")
    yield from map(aside, caveats(results))
    for condition, part in parts:
        if len(parts) > 1:
            yield tag("h3", condition_title(condition))
            yield tag("p", comparison_answer.describe_best_method(part, question))
        short = comparison_tables.best_models_table(part, question)
        yield html_table(short.header, short.rows)
        yield aside(short.title)
        for whole in comparison_tables.detailed_tables(part, question):
            yield collapsible(whole.title, html_table(whole.header, whole.rows))
    if (runs := without_references(results)).empty:
        return
    last = comparison_answer.best_run(runs, TINY_CLUSTER_ROWS)
    if ((best := compared_run_path(folder, last)) / "config.json").exists():
        private = "epsilon" in results
        if private and (records := sorted(best.parent.glob("*/privacy.json"))):
            yield tag("p", describe_total_spending(records))
        yield tag(
            "p",
            f"The rest of this page is about the best run{' at the lowest ε' * private} that has "
            f"{TINY_CLUSTER_ROWS} rows or more for each cell, or comes closest to that.",
            f" It is under {condition_title(last.condition)}." if "condition" in last else "",
        )
        yield from _findings(read_reported_fit(best))
