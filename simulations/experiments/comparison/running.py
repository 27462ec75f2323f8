"""Run a comparison, and write its folder."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import pandas as pd

from fedkr.data.loading.sources import check_site_count, split_and_hold_out
from fedkr.data.sites.bounds import read_bounds
from fedkr.data.table import Table
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.storage.atomic import write_text
from fedkr.storage.folder_locks import lock_folder
from simulations.experiments.comparison.parallel import run_all
from simulations.experiments.comparison.plan import ComparisonPlan
from simulations.experiments.comparison.planned_runs import PlannedRun, plan_runs
from simulations.experiments.comparison.single_run import ComparedRunResult, load_finished_run
from simulations.reporting.fairness import caveats, credit_methods, scores_given_start
from simulations.reporting.paper_table import as_latex, as_markdown, paper_table
from simulations.reporting.plots.comparison import draw_comparison
from simulations.reporting.report.pages import comparison_report
from simulations.reporting.result_summaries import summarise_last_rounds
from strategies.server.loop import RoundRecord

# The settings of a run that are columns of results.csv.
_RUN_COLUMNS = ("strategy", "sets", "aggregator", "codec", "seed")
# The file whose time marks when a comparison began to replace an earlier one.
_OVERWRITE_MARKER = ".overwriting"
# A note names its runs if fewer than one in so many have it.
_RARE_NOTE_ONE_IN = 3

# It is told how many of the missing runs are done, and of how many.
OnRun = Callable[[int, int], None]


def run(
    plan: ComparisonPlan, data: Table | list[Table], on_run: OnRun | None = None
) -> pd.DataFrame:
    """Make every run of the plan, and return a row for each round of each.

    `data` is one table to split into sites, or a table for each site.
    """
    folder = Path(plan.options.out) if plan.options.out else None
    with lock_folder(folder) if folder else nullcontext():
        planned_runs = list(plan_runs(plan, _fewest_training_rows(plan, data)))
        with _tracking_overwrite(folder, plan.base_settings.overwrite) as is_stale:
            digest = _data_digest(plan, data)
            run_results = _load_or_execute(planned_runs, data, digest, is_stale, on_run)
        finished = list(zip(planned_runs, run_results, strict=True))
        _give_notes({planned.name: result for planned, result in finished})

        rows = []
        site_counts = []
        for planned, result in finished:
            for record in result.rows:
                rows.append(_results_row(plan, planned, record))
                site_counts.append(result.sites)
        results = pd.DataFrame(rows).astype({"inertia": float}).drop(columns="missing")
        results["given_start"] = scores_given_start(results, plan.plug_ins_with_given_start)
        if folder:
            _write_folder(folder, plan, planned_runs, results, site_counts)
    return results


def _fewest_training_rows(plan: ComparisonPlan, data: Table | list[Table]) -> int:
    """Count the rows to train on, under the condition that has the fewest.

    A condition that the data can't have is refused here, before any run.
    """
    settings_by_split = {}
    for condition in plan.conditions:
        settings = replace(plan.base_settings, **condition)
        settings_by_split[settings.alpha, settings.clients] = settings

    counts = []
    for settings in settings_by_split.values():
        if isinstance(data, list):
            check_site_count(settings, len(data), f"there are {len(data)} tables")
        counts.append(sum(len(site.x) for site in split_and_hold_out(data, settings)))
    return min(counts)


def _data_digest(plan: ComparisonPlan, data: Table | list[Table]) -> str:
    """Hash all that the runs read, for a resume to check. Without a folder there is no need."""
    if not plan.options.out:
        return ""

    digest = hashlib.sha256()
    tables = [data] if isinstance(data, Table) else data
    for table in tables:
        groups = [] if table.groups is None else table.groups.tolist()
        digest.update(repr((table.digest(), table.columns, groups)).encode())

    bounds_option = plan.base_settings.bounds
    bounds = read_bounds(bounds_option).to_list() if bounds_option else bounds_option
    digest.update(repr(bounds).encode())
    return digest.hexdigest()[:16]


@contextmanager
def _tracking_overwrite(
    folder: Path | None, overwrite: bool
) -> Iterator[Callable[[PlannedRun], bool]]:
    """Yield a test for the runs that an --overwrite, perhaps a stopped one, has yet to replace."""
    marker = folder / _OVERWRITE_MARKER if folder else None
    if marker and overwrite:
        marker.touch()
    began_ns = marker.stat().st_mtime_ns if marker and marker.exists() else 0

    def is_stale(planned: PlannedRun) -> bool:
        config = Path(str(planned.settings.out), "config.json")
        return bool(began_ns) and config.exists() and config.stat().st_mtime_ns < began_ns

    try:
        yield is_stale
    except BaseException:
        if marker and overwrite and not _has_run_since(marker.parent, began_ns):
            # The earlier comparison is whole, and a resume must keep it.
            marker.unlink()
        raise
    if marker:
        marker.unlink(missing_ok=True)


def _has_run_since(folder: Path, time_ns: int) -> bool:
    return any(path.stat().st_mtime_ns >= time_ns for path in folder.glob("runs/*/config.json"))


def _load_or_execute(
    planned_runs: list[PlannedRun],
    data: Table | list[Table],
    digest: str,
    is_stale: Callable[[PlannedRun], bool],
    on_run: OnRun | None,
) -> list[ComparedRunResult]:
    """Return each run's result, from its folder if it has ended. Those of one name are one run."""
    done: dict[str, ComparedRunResult] = {}
    missing: list[PlannedRun] = []
    distinct = {planned.name: planned for planned in planned_runs}
    for name, planned in distinct.items():
        if is_stale(planned):
            missing.append(planned.with_settings(resume=False, overwrite=True))
            continue
        saved = load_finished_run(planned.settings, digest) if planned.settings.resume else None
        if saved:
            done[name] = saved
        else:
            missing.append(planned)

    # The largest go first, so that no worker is left alone with one at the end.
    missing.sort(key=lambda planned: (planned.partition_key, -planned.budget))
    show_progress = on_run or (lambda *_: None)
    show_progress(0, len(missing))
    executed = zip(missing, run_all(missing, data, digest), strict=True)
    for n_done, (planned, result) in enumerate(executed, start=1):
        done[planned.name] = result
        show_progress(n_done, len(missing))
    return [done[planned.name] for planned in planned_runs]


def _give_notes(run_results: dict[str, ComparedRunResult]) -> None:
    """Give each note once, with its runs if only a few have it.

    Where runs have a note with other numbers in it, the first run's stands for them all.
    """
    # For each note without its numbers, the words that each run has for it.
    wordings: dict[tuple[str, int], dict[str, str]] = defaultdict(dict)
    for name, result in run_results.items():
        # One run's like notes, as about two sites, are numbered so that they stay apart.
        n_seen = Counter[str]()
        for message in dict.fromkeys(result.notes):
            pattern = re.sub(r"\d[\d,.]*", "#", message)
            n_seen[pattern] += 1
            wordings[pattern, n_seen[pattern]][name] = message

    for message_by_run in wordings.values():
        names = list(message_by_run)
        message = message_by_run[names[0]]
        if len(set(message_by_run.values())) > 1:
            note(f"In {names[0]}, and likewise in {len(names) - 1} more: {message}")
        elif _RARE_NOTE_ONE_IN * len(names) < len(run_results):
            note(f"In {format_list(names, 2)}: {message}")
        else:
            note(message)


def _results_row(plan: ComparisonPlan, planned: PlannedRun, record: RoundRecord) -> RoundRecord:
    """Return one round's row of results.csv. The order of its keys is that of the columns."""
    settings = planned.settings
    if planned.listed_settings:
        settings = replace(settings, **planned.listed_settings)

    row: RoundRecord = {"method": planned.method, "budget": planned.budget}
    if settings.epsilon:
        row["epsilon"] = settings.epsilon
    row |= {name: getattr(settings, name) for name in _RUN_COLUMNS}
    row |= record
    row["alpha"] = settings.alpha if settings.partition == "dirichlet" else float("nan")
    row["fraction"] = settings.fraction
    row["dropout"] = settings.dropout
    if settings.local_k:
        row["local_k"] = settings.local_k
    if "clients" in plan.varied_settings:
        row["replied"] = record["clients"]
        row["clients"] = settings.clients
    if plan.varied_settings:
        row["condition"] = planned.condition
    row["run"] = planned.name
    return row


def _write_folder(
    folder: Path,
    plan: ComparisonPlan,
    planned_runs: list[PlannedRun],
    results: pd.DataFrame,
    site_counts: list[int],
) -> None:
    """Write the comparison's own files. `site_counts` has a number for each row of `results`."""
    plan.question.save(folder, results)
    write_text(folder / "results.csv", results.to_csv(index=False))

    results = credit_methods(results)
    summary = summarise_last_rounds(results.assign(clients=site_counts))
    write_text(folder / "summary.csv", summary.to_csv(index=False))
    table = paper_table(summary)
    write_text(folder / "summary.md", as_markdown(table, caveats(results)))
    write_text(folder / "summary.tex", as_latex(table, caveats(results)))

    all_settings = [planned.settings for planned in planned_runs]
    main_png = draw_comparison(results, folder, plan.question, all_settings)
    write_text(folder / "report.html", comparison_report(folder, results, plan.question, main_png))
