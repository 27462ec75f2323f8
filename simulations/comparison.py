"""Several methods, budgets, codecs and seeds on one data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from fedkr.core.design import sets_for_budget, split_budget
from fedkr.data.sources import load_sites
from fedkr.data.table import Table
from fedkr.errors import FedkrError, note
from fedkr.files import write_text
from fedkr.limits import Sizes, format_sets
from fedkr.settings import Settings
from simulations import runner
from simulations.frontier import PLAIN, summarise
from simulations.options import NOT_FOR_COMPARE, CompareOptions
from simulations.plots.comparison import draw_comparison
from strategies.loop import Row

_RUN_COLUMNS = ("strategy", "sets", "aggregator", "codec", "seed")
_SMALL_DATA = 2**26  # bytes; up to here, a copy for each core costs nothing


@dataclass(frozen=True)
class Entry:
    method: str
    budget: int
    settings: Settings


def compare(data: Any = None, **options: Any) -> pd.DataFrame:
    """Run `fedkr compare`, with its options as keywords. Returns a row for each round of each run.

    Without `out`, nothing is written.
    """
    return run(*parse(options | {"data": data}))


def parse(options: dict[str, Any]) -> tuple[CompareOptions, Settings]:
    options = dict(options)
    if "codec" in options:
        options["codecs"] = options.pop("codec")
    if isinstance(options.get("seeds"), list | tuple | range):  # a list of one is no count
        options["seeds"] = "".join(f"{seed}," for seed in options["seeds"])
    own = {f.name: options.pop(f.name) for f in fields(CompareOptions) if f.name in options}
    for name in options.keys() & NOT_FOR_COMPARE:
        raise FedkrError(f"compare chooses {name} itself. Use methods and budgets, or simulate.")
    # Each run needs its folder before it can be told to resume.
    folder = {"out": own.get("out")}
    return CompareOptions(**own), Settings.make(**options | folder)


def run(
    options: CompareOptions, base: Settings, on_run: Callable[[int, int], None] | None = None
) -> pd.DataFrame:
    folder = Path(options.out) if options.out else None
    if folder and (folder / "results.csv").exists() and not (base.overwrite or base.resume):
        raise FedkrError(f"{folder} already holds a comparison. Pass --overwrite or another --out.")
    sites = load_sites(base)
    entries = list(_entries(options, base, sum(len(site.x) for site in sites)))
    small = sum(site.x.nbytes for site in sites) < _SMALL_DATA and base.engine == "local"
    jobs = min(effective_n_jobs(-1), len(entries) // 8) if small and base.device == "cpu" else 1
    work = Parallel(max(jobs, 1), return_as="generator", batch_size=1, max_nbytes=None)
    tables = []
    notes: dict[str, None] = {}
    for entry, (rows, remarks) in zip(entries, work(_jobs(entries, base, sites)), strict=True):
        tables.append(_tidy(entry, rows))
        notes |= dict.fromkeys(remarks)
        if on_run:
            on_run(len(tables), len(entries))
    for remark in notes:
        note(remark)
    results = pd.concat(tables, ignore_index=True).drop(columns="missing")
    if folder:
        write_text(folder / "results.csv", results.to_csv(index=False))
        write_text(folder / "summary.csv", summarise(results).to_csv(index=False))
        draw_comparison(results, folder, options.bytes, [entry.settings for entry in entries])
    return results


def _jobs(entries: list[Entry], base: Settings, sites: list[Table]) -> Iterator[Any]:
    """Each seed has its own partition, so that a run is the one that `simulate` would give."""
    seed = base.seed
    for entry in entries:
        if entry.settings.seed != seed:
            seed, sites = entry.settings.seed, load_sites(entry.settings)
        yield delayed(runner.run_quietly)(entry.settings, sites)


def _entries(options: CompareOptions, base: Settings, rows: int) -> Iterator[Entry]:
    seeds, budgets = options.numbers("seeds", 0), sorted(options.numbers("budgets", 1))
    if "," not in options.seeds:
        seeds = list(range(base.seed, base.seed + seeds[0]))
    if budgets[0] > rows:
        raise FedkrError(
            f"There are {rows} rows, fewer than {budgets[0]} vectors. Lower --budgets."
        )
    if budgets[-1] > rows:
        note(f"Budgets above the {rows} rows are left out.")
    for seed in seeds:
        for method in options.words("methods"):
            plain = method in PLAIN
            # A baseline must get the chance to reach the others' inertia.
            extra = [
                size for size in (2 * budgets[-1], 4 * budgets[-1]) if plain and size <= rows / 4
            ]
            for budget in [size for size in budgets if size <= rows] + extra:
                for codec in options.words("codecs"):
                    strategy, sizes, aggregator = _recipe(method, budget, base.aggregator)
                    sets = format_sets(sizes)
                    name = f"{method}-{sets}-{codec}-seed{seed}"
                    settings = replace(
                        base,
                        strategy=strategy,
                        sets=sets,
                        aggregator=aggregator,
                        codec=codec,
                        seed=seed,
                        rounds=options.rounds,
                        out=options.out and str(Path(options.out, "runs", name).absolute()),
                    )
                    yield Entry(method, budget, settings)


def _recipe(method: str, budget: int, aggregator: str) -> tuple[str, Sizes, str]:
    two = split_budget(budget, min(2, budget))
    if method == "kr-fkm":
        return "fkm", two, "product"  # as in the paper
    if method in ("kr-two", "kr-dkm", "kr-idec"):
        return "exact" if method == "kr-two" else method[3:], two, aggregator
    if method == "kr-many":
        sets = max(len(sets_for_budget(budget)), min(3, budget))
        return "exact", split_budget(budget, sets), aggregator
    return method, (budget,), "sum"


def _tidy(entry: Entry, rows: list[Row]) -> pd.DataFrame:
    about = {"method": entry.method, "budget": entry.budget}
    about |= {name: getattr(entry.settings, name) for name in _RUN_COLUMNS}
    return pd.DataFrame([about | row for row in rows]).astype({"inertia": float})
