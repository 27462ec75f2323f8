"""Put the report's sections in order: what was found comes first, and what it cost last."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from fedkr.errors import format_list
from fedkr.study.verdicts import TINY_CLUSTER_ROWS
from simulations.reporting import comparison_tables
from simulations.reporting.comparison_answer import (
    ComparisonQuestion,
    best_run,
    describe_best_method,
)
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

_TRAFFIC_TITLE = "Traffic and settings"
# The most paths that the default title names.
_MAX_TITLE_NAMES = 3


def render_report(paths: Sequence[str], title: str | None = None, sets: str | None = None) -> str:
    """Return one HTML page on run folders, model files and comparisons, in any mix.

    `sets` picks another size of a study than the chosen one.
    """
    body: list[Html] = []
    runs: list[ReportedFit] = []
    for path in paths:
        if len(paths) > 1:
            body.append(tag("h2", Path(path).resolve().name))
        if is_comparison(path):
            results = read_runs([path])
            question = ComparisonQuestion.load(Path(path))
            body.extend(_comparison_sections(Path(path), results, question))
        else:
            fit = read_reported_fit(path, sets)
            body.extend(_fit_sections(fit))
            if fit.folder:
                runs.append(fit)

    if len(runs) > 1:
        # Several runs are a comparison too, so their traffic is not folded away.
        body.append(tag("h2", _TRAFFIC_TITLE))
        body.extend(traffic_section(runs))
    elif runs:
        body.append(collapsible(_TRAFFIC_TITLE, *traffic_section(runs)))
    return html_page(title or _default_title(paths), body)


def comparison_report(
    folder: Path, results: pd.DataFrame, question: ComparisonQuestion, figure: bytes
) -> str:
    """Return the HTML page of a comparison whose results, and main figure as a PNG, are at hand."""
    title = _default_title([str(folder)])
    return html_page(title, _comparison_sections(folder, results, question, figure))


def _default_title(paths: Sequence[str]) -> str:
    kind = "Comparison" if len(paths) > 1 or is_comparison(paths[0]) else "Clustering report"
    names = [Path(path).resolve().name for path in paths]
    return f"{kind}: {format_list(names, _MAX_TITLE_NAMES)}"


def _fit_sections(fit: ReportedFit) -> Iterator[Html]:
    """Yield all the sections on one fit, but for its traffic."""
    clusters = ReportedClusters(fit)
    yield from headline_section(fit, clusters)
    yield from cluster_descriptions_section(clusters)
    yield from protocentroids_section(fit)
    yield from size_choice_section(fit)
    yield from stability_section(fit)
    yield from cluster_map_section(fit, clusters)
    yield from sites_section(fit, clusters)
    yield from quality_section(fit, clusters)
    yield from privacy_section(fit)


def _comparison_sections(
    folder: Path, results: pd.DataFrame, question: ComparisonQuestion, figure: bytes | None = None
) -> Iterator[Html]:
    """Yield a comparison's answer, figure and tables, and then the sections on its best run."""
    conditions = list(by_condition(results))
    if len(conditions) == 1:
        yield tag("p", describe_best_method(results, question), class_="lead")
    yield picture(figure or as_png(main_figure(results, question)), "Each method's lowest inertia")
    yield from map(aside, caveats(results))

    for condition, condition_results in conditions:
        if len(conditions) > 1:
            yield tag("h3", condition_title(condition))
            yield tag("p", describe_best_method(condition_results, question))
        yield from _comparison_tables(condition_results, question)

    yield from _best_run_sections(folder, results)


def _comparison_tables(results: pd.DataFrame, question: ComparisonQuestion) -> Iterator[Html]:
    summary = comparison_tables.best_models_table(results, question)
    yield html_table(summary.header, summary.rows)
    yield aside(summary.title)
    for table in comparison_tables.detailed_tables(results, question):
        yield collapsible(table.title, html_table(table.header, table.rows))


def _best_run_sections(folder: Path, results: pd.DataFrame) -> Iterator[Html]:
    """Yield the sections on a comparison's best run, if its folder is still there."""
    runs = without_references(results)
    if runs.empty:
        return
    best = best_run(runs, TINY_CLUSTER_ROWS)
    best_folder = compared_run_path(folder, best)
    if not (best_folder / "config.json").exists():
        return

    is_private = "epsilon" in results
    if is_private:
        spending_files = sorted(best_folder.parent.glob("*/privacy.json"))
        if spending_files:
            yield tag("p", describe_total_spending(spending_files))

    which = "the best run at the lowest ε" if is_private else "the best run"
    introduction = (
        f"The rest of this page is about {which} that has {TINY_CLUSTER_ROWS} rows or more for "
        "each cell, or comes closest to that."
    )
    if "condition" in best:
        introduction += f" It is under {condition_title(best.condition)}."
    yield tag("p", introduction)
    yield from _fit_sections(read_reported_fit(best_folder))
