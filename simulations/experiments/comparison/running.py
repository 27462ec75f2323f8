"""Running a comparison, and writing its folder."""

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

_RUN_COLUMNS = ("strategy", "sets", "aggregator", "codec", "seed")
_OVERWRITING = ".overwriting"  # marks when a comparison began to replace an earlier one
OnRun = Callable[[int, int], None]  # gets how many of the missing runs are done, and of how many


def run(
    plan: ComparisonPlan, data: Table | list[Table], on_run: OnRun | None = None
) -> pd.DataFrame:
    """Play every run of the `plan`, and return a row for each round of each."""
    folder = Path(plan.options.out) if plan.options.out else None
    with lock_folder(folder) if folder else nullcontext():
        entries = list(plan_runs(plan, _fewest_rows(plan, data)))
        with _replacing(folder, plan.base_settings.overwrite) as is_stale:
            outcomes = _outcomes(entries, data, _digest(plan, data), is_stale, on_run)
        _give_notes({entry.name: own for entry, own in zip(entries, outcomes, strict=True)})
        pairs = list(zip(entries, outcomes, strict=True))
        lines = [_line(plan, entry, row) for entry, own in pairs for row in own.rows]
        results = pd.DataFrame(lines).astype({"inertia": float}).drop(columns="missing")
        results["given_start"] = scores_given_start(results, plan.plug_ins_with_given_start)
        if folder:
            sites = [own.sites for own in outcomes for _ in own.rows]
            _write(folder, plan, entries, results, sites)
    return results


def _fewest_rows(plan: ComparisonPlan, data: Table | list[Table]) -> int:
    """To train on. A condition that the data can't have is refused here, before any run."""
    each = [replace(plan.base_settings, **own) for own in plan.conditions]
    counts = []
    for settings in {(own.alpha, own.clients): own for own in each}.values():
        if isinstance(data, list):
            check_site_count(settings, len(data), f"there are {len(data)} tables")
        counts.append(sum(len(site.x) for site in split_and_hold_out(data, settings)))
    return min(counts)


def _digest(plan: ComparisonPlan, data: Table | list[Table]) -> str:
    """Of all that the runs read."""
    if not plan.options.out:
        return ""
    digest = hashlib.sha256()
    for table in [data] if isinstance(data, Table) else data:
        groups = [] if table.groups is None else table.groups.tolist()
        digest.update(repr((table.digest(), table.columns, groups)).encode())
    digest.update(
        repr(
            plan.base_settings.bounds and read_bounds(plan.base_settings.bounds).to_list()
        ).encode()
    )
    return digest.hexdigest()[:16]


@contextmanager
def _replacing(folder: Path | None, overwrite: bool) -> Iterator[Callable[[PlannedRun], bool]]:
    """Yields a test for the runs that a stopped --overwrite has yet to replace."""
    mark = folder and folder / _OVERWRITING
    if mark and overwrite:
        mark.touch()
    began = mark.stat().st_mtime_ns if mark and mark.exists() else 0

    def is_stale(entry: PlannedRun) -> bool:
        config = Path(str(entry.settings.out), "config.json")
        return bool(began) and config.exists() and config.stat().st_mtime_ns < began

    try:
        yield is_stale
    except BaseException:
        if mark and overwrite and not _has_newer_run(mark.parent, began):
            mark.unlink()  # the earlier comparison is whole, and a resume must keep it
        raise
    if mark:
        mark.unlink(missing_ok=True)


def _has_newer_run(folder: Path, time: int) -> bool:
    return any(path.stat().st_mtime_ns >= time for path in folder.glob("runs/*/config.json"))


def _outcomes(
    entries: list[PlannedRun],
    data: Table | list[Table],
    digest: str,
    is_stale: Callable[[PlannedRun], bool],
    on_run: OnRun | None,
) -> list[ComparedRunResult]:
    """For each entry. Those with one name are one run."""
    done, missing = dict[str, ComparedRunResult](), list[PlannedRun]()
    for entry in {entry.name: entry for entry in entries}.values():
        if is_stale(entry):
            missing.append(entry.with_settings(resume=False, overwrite=True))
        elif entry.settings.resume and (kept := load_finished_run(entry.settings, digest)):
            done[entry.name] = kept
        else:
            missing.append(entry)
    # The largest go first, so that no worker is left alone with one at the end.
    missing.sort(key=lambda entry: (entry.partition_key, -entry.budget))
    tell = on_run or (lambda *_: None)
    tell(0, len(missing))
    for count, (entry, outcome) in enumerate(
        zip(missing, run_all(missing, data, digest), strict=True), 1
    ):
        done[entry.name] = outcome
        tell(count, len(missing))
    return [done[entry.name] for entry in entries]


def _give_notes(outcomes: dict[str, ComparedRunResult]) -> None:
    """Give each note once, with its runs if only a few have it.

    Where runs have a note with other numbers in it, the first run's stands for them all.
    """
    alike: dict[tuple[str, int], dict[str, str]] = defaultdict(dict)  # each run's own words
    for name, outcome in outcomes.items():
        seen = Counter[str]()  # one run's notes, as about two sites, stay apart
        for remark in dict.fromkeys(outcome.notes):
            pattern = re.sub(r"\d[\d,.]*", "#", remark)
            seen[pattern] += 1
            alike[pattern, seen[pattern]][name] = remark
    for by_run in alike.values():
        names = list(by_run)
        remark = by_run[names[0]]
        if len(set(by_run.values())) > 1:
            note(f"In {names[0]}, and likewise in {len(names) - 1} more: {remark}")
        elif 3 * len(names) < len(outcomes):
            note(f"In {format_list(names, 2)}: {remark}")
        else:
            note(remark)


def _line(plan: ComparisonPlan, entry: PlannedRun, row: RoundRecord) -> RoundRecord:
    settings = (
        replace(entry.settings, **entry.listed_settings)
        if entry.listed_settings
        else entry.settings
    )
    line = {"method": entry.method, "budget": entry.budget}
    line |= {"epsilon": settings.epsilon} if settings.epsilon else {}
    line |= {name: getattr(settings, name) for name in _RUN_COLUMNS} | row
    line |= {"alpha": settings.alpha if settings.partition == "dirichlet" else float("nan")}
    line |= {"fraction": settings.fraction, "dropout": settings.dropout}
    if settings.local_k:
        line["local_k"] = settings.local_k
    if "clients" in plan.varied_settings:
        line |= {"replied": row["clients"], "clients": settings.clients}
    return (
        line
        | ({"condition": entry.condition} if plan.varied_settings else {})
        | {"run": entry.name}
    )


def _write(
    folder: Path,
    plan: ComparisonPlan,
    entries: list[PlannedRun],
    results: pd.DataFrame,
    sites: list[int],
) -> None:
    """Write the comparison's own files. `sites` has their number for each line of `results`."""
    plan.question.save(folder, results)
    write_text(folder / "results.csv", results.to_csv(index=False))
    results = credit_methods(results)
    summary = summarise_last_rounds(results.assign(clients=sites))
    write_text(folder / "summary.csv", summary.to_csv(index=False))
    table = paper_table(summary)
    write_text(folder / "summary.md", as_markdown(table, caveats(results)))
    write_text(folder / "summary.tex", as_latex(table, caveats(results)))
    figure = draw_comparison(results, folder, plan.question, [e.settings for e in entries])
    write_text(folder / "report.html", comparison_report(folder, results, plan.question, figure))
