"""fedkr compare"""

import shlex
import sys
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.core.search.kernels.jit import any_compiled
from fedkr.data.loading.sources import load_data
from fedkr.notes import defer_notes
from fedkr.progress import progress_bar
from fedkr.storage.folder_locks import claim_output_folder
from fedkr.storage.options_file import write_options
from simulations.experiments import comparison
from simulations.experiments.comparison.plan import ComparisonPlan
from simulations.reporting import comparison_answer, comparison_tables
from simulations.reporting.fairness import caveats, credit_methods
from simulations.reporting.formatting import PREPARED_INERTIA_NOTE, condition_title, print_table
from simulations.reporting.result_summaries import by_condition


def run(options: dict[str, Any]) -> None:
    with defer_notes():
        if options.get("resume"):
            _compare(options)
            return
        stem = Path(options.get("data", "digits")).stem
        with claim_output_folder(options.get("out"), f"{stem}-compare") as folder:
            _compare(options | {"out": str(folder)})


def _compare(options: dict[str, Any]) -> None:
    plan = comparison.make_plan(dict(options))
    own, data = plan.options, load_data(plan.base_settings)
    if not any_compiled():
        print(
            "Compiling for this processor first, which takes half a minute, once.", file=sys.stderr
        )
    with progress_bar("run", time_left=True) as advance:
        try:
            results = credit_methods(comparison.run(plan, data, advance))
        except KeyboardInterrupt:
            print(f"To go on, add: --resume --out {shlex.quote(str(own.out))}", file=sys.stderr)
            raise
    write_options(str(own.out), "compare", options)
    for at, (condition, part) in enumerate(by_condition(results)):
        if condition:
            print("\n" if at else "", f"## {condition_title(condition)}\n", sep="")
        _answer(part, plan)
    for caveat in caveats(results):
        print()
        _say(caveat)
    figure = "epsilon.png" if plan.base_settings.epsilon else "inertia.png"
    print(f"\nOpen {Path(str(own.out), 'report.html')}")
    print(f"Beside it are {figure}, every model in summary.csv, and every round in results.csv.")
    print("For a paper there are summary.md and summary.tex.")


def _answer(results: pd.DataFrame, plan: ComparisonPlan) -> None:
    """For one condition."""
    _say(comparison_answer.describe_best_method(results, plan.question))
    if plan.base_settings.uses_handwriting_features:
        _say(f"Inertia is {PREPARED_INERTIA_NOTE}.")
    if plan.base_settings.epsilon:
        _say(f"δ is {plan.base_settings.delta:g}.")
    more = comparison_tables.detailed_tables(results, plan.question) if plan.options.full else ()
    for table in (comparison_tables.best_models_table(results, plan.question), *more):
        print()
        print_table(table.header, table.rows, table.n_text_columns)
        _say(table.title)


def _say(text: str) -> None:
    print(textwrap.fill(text, 88, break_on_hyphens=False))
