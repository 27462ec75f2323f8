"""Running a comparison, and writing its folder."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from fedkr.data.sources import to_sites
from fedkr.data.table import Table
from fedkr.errors import note
from fedkr.storage.atomic import write_text
from fedkr.storage.claims import only_writer
from simulations.experiments.comparison.entries import Entry, entries_of
from simulations.experiments.comparison.parallel import Outcome, run_all
from simulations.experiments.comparison.plan import Plan
from simulations.reporting.frontier import summarise
from simulations.reporting.plots.comparison import draw_comparison
from simulations.reporting.report.pages import comparison_report
from strategies.server.loop import Row

_RUN_COLUMNS = ("strategy", "sets", "aggregator", "codec", "seed")


def run(
    plan: Plan, data: Table | list[Table], on_run: Callable[[int, int], None] | None = None
) -> pd.DataFrame:
    """Play every run of the `plan`, and return a row for each round of each."""
    with only_writer(Path(plan.options.out)) if plan.options.out else nullcontext():
        return _run(plan, data, on_run)


def _run(
    plan: Plan, data: Table | list[Table], on_run: Callable[[int, int], None] | None
) -> pd.DataFrame:
    sites = to_sites(data, plan.base)
    entries = list(entries_of(plan, sum(len(site.x) for site in sites)))
    outcomes: dict[int, Outcome] = {}
    # The largest go first, so that no worker is left alone with one at the end.
    order = sorted(
        range(len(entries)), key=lambda at: (entries[at].settings.seed, -entries[at].budget)
    )
    for at, outcome in zip(
        order, run_all([entries[at].settings for at in order], data), strict=True
    ):
        outcomes[at] = outcome
        if on_run:
            on_run(len(outcomes), len(entries))
    for remark in dict.fromkeys(remark for at in sorted(outcomes) for remark in outcomes[at][1]):
        note(remark)
    lines = [_about(entry) | row for at, entry in enumerate(entries) for row in outcomes[at][0]]
    results = pd.DataFrame(lines).astype({"inertia": float}).drop(columns="missing")
    if plan.options.out:
        folder = Path(plan.options.out)
        write_text(folder / "results.csv", results.to_csv(index=False))
        write_text(folder / "summary.csv", summarise(results).to_csv(index=False))
        plan.question.save(folder)
        figure = draw_comparison(results, folder, plan.question, [e.settings for e in entries])
        write_text(
            folder / "report.html", comparison_report(folder, results, plan.question, figure)
        )
    return results


def _about(entry: Entry) -> Row:
    about = {"method": entry.method, "budget": entry.budget}
    about |= {"epsilon": entry.settings.epsilon} if entry.settings.epsilon else {}
    return about | {name: getattr(entry.settings, name) for name in _RUN_COLUMNS}
