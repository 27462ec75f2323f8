"""`fedkr compare` runs several methods and budgets, prints the answer, and writes a report."""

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

# The characters at which printed prose is wrapped.
_LINE_WIDTH = 88


def run(arguments: dict[str, Any]) -> None:
    """Run a comparison in a new folder, or go on with the one that --resume finds."""
    with defer_notes():
        if arguments.get("resume"):
            _compare(arguments)
            return
        data_name = Path(arguments.get("data", "digits")).stem
        with claim_output_folder(arguments.get("out"), f"{data_name}-compare") as folder:
            _compare(arguments | {"out": str(folder)})


def _compare(arguments: dict[str, Any]) -> None:
    plan = comparison.make_plan(dict(arguments))
    folder = str(plan.options.out)
    tables = load_data(plan.base_settings)
    if not any_compiled():
        print(
            "Compiling for this processor first, which takes half a minute, once.", file=sys.stderr
        )

    with progress_bar("run", time_left=True) as advance:
        try:
            results = credit_methods(comparison.run(plan, tables, advance))
        except KeyboardInterrupt:
            print(f"To go on, add: --resume --out {shlex.quote(folder)}", file=sys.stderr)
            raise
    write_options(folder, "compare", arguments)

    _print_results(results, plan)
    figure = "epsilon.png" if plan.base_settings.epsilon else "inertia.png"
    print(f"\nOpen {Path(folder, 'report.html')}")
    print(f"Beside it are {figure}, every model in summary.csv, and every round in results.csv.")
    print("For a paper there are summary.md and summary.tex.")


def _print_results(results: pd.DataFrame, plan: ComparisonPlan) -> None:
    """Print the answer for each condition, and then the caveats on them all."""
    for index, (condition, condition_results) in enumerate(by_condition(results)):
        if condition:
            if index > 0:
                print()
            print(f"## {condition_title(condition)}\n")
        _print_answer(condition_results, plan)
    for caveat in caveats(results):
        print()
        _print_wrapped(caveat)


def _print_answer(results: pd.DataFrame, plan: ComparisonPlan) -> None:
    """Print which method did best under one condition, and the tables that show it."""
    _print_wrapped(comparison_answer.describe_best_method(results, plan.question))
    if plan.base_settings.uses_handwriting_features:
        _print_wrapped(f"Inertia is {PREPARED_INERTIA_NOTE}.")
    if plan.base_settings.epsilon:
        _print_wrapped(f"δ is {plan.base_settings.delta:g}.")

    tables = [comparison_tables.best_models_table(results, plan.question)]
    if plan.options.full:
        tables += comparison_tables.detailed_tables(results, plan.question)
    for table in tables:
        print()
        print_table(table.header, table.rows, table.n_text_columns)
        _print_wrapped(table.title)


def _print_wrapped(text: str) -> None:
    print(textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False))
