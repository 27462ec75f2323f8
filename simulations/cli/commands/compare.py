"""fedkr compare"""

import shlex
import sys
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.core.search.kernels.jit import any_compiled
from fedkr.data.sources import load_data
from fedkr.errors import notes_held_back
from fedkr.progress import progress_bar
from fedkr.storage.claims import folder_for
from fedkr.storage.options_file import write_options
from simulations.experiments import comparison
from simulations.experiments.comparison.plan import Plan
from simulations.reporting import answers
from simulations.reporting.fairness import caveats, credited
from simulations.reporting.formatting import PREPARED, condition_title, print_table
from simulations.reporting.frontier import by_condition


def run(options: dict[str, Any]) -> None:
    with notes_held_back():
        if options.get("resume"):
            _compare(options)
            return
        stem = Path(options.get("data", "digits")).stem
        with folder_for(options.get("out"), f"{stem}-compare") as folder:
            _compare(options | {"out": str(folder)})


def _compare(options: dict[str, Any]) -> None:
    plan = comparison.parse(dict(options))
    own, data = plan.options, load_data(plan.base)
    if not any_compiled():
        print(
            "Compiling for this processor first, which takes half a minute, once.", file=sys.stderr
        )
    with progress_bar("run", time_left=True) as advance:
        try:
            results = credited(comparison.run(plan, data, advance))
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
    figure = "epsilon.png" if plan.base.epsilon else "inertia.png"
    print(f"\nOpen {Path(str(own.out), 'report.html')}")
    print(f"Beside it are {figure}, every model in summary.csv, and every round in results.csv.")
    print("For a paper there are summary.md and summary.tex.")


def _answer(results: pd.DataFrame, plan: Plan) -> None:
    """For one condition."""
    _say(answers.answer(results, plan.question))
    if plan.base.prepares:
        _say(f"Inertia is {PREPARED}.")
    if plan.base.epsilon:
        _say(f"δ is {plan.base.delta:g}.")
    more = answers.full_tables(results, plan.question) if plan.options.full else ()
    for table in (answers.short_table(results, plan.question), *more):
        print()
        print_table(table.header, table.rows, table.left)
        _say(table.title)


def _say(text: str) -> None:
    print(textwrap.fill(text, 88, break_on_hyphens=False))
