"""Several methods, budgets, codecs and seeds on one data set."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr import registry
from fedkr.core.design import sets_for_budget, split_budget
from fedkr.data.sources import to_sites
from fedkr.data.table import Table
from fedkr.errors import FedkrError, note
from fedkr.limits import Sizes, format_sets
from fedkr.settings import Settings, options_of
from fedkr.settings.deep import Recipe
from fedkr.storage.atomic import write_text
from simulations.frontier import PLAIN, summarise
from simulations.options import MASKED_METHODS, METHODS, NOT_FOR_COMPARE, CompareOptions
from simulations.parallel import run_all
from simulations.plots.comparison import draw_comparison
from simulations.plots.privacy import epsilon_figure
from simulations.plots.saving import save
from strategies import make_strategy
from strategies.server.loop import Row

_RUN_COLUMNS = ("strategy", "sets", "aggregator", "codec", "seed")
_MOST_NOISY_CELLS = 2**14  # the search must be exact there, and should be quick


@dataclass(frozen=True)
class Plan:
    options: CompareOptions
    base: Settings  # what all the runs share
    plug_ins: dict[str, Settings]  # for each of the user's own methods, its name and options
    by_method: tuple[str, ...]  # the options not given, whose default depends on the method


@dataclass(frozen=True)
class Entry:
    method: str
    budget: int
    settings: Settings


def parse(options: dict[str, Any]) -> Plan:
    options = dict(options)
    if "codec" in options:
        options["codecs"] = options.pop("codec")
    if isinstance(options.get("seeds"), list | tuple | range):  # a list of one is no count
        options["seeds"] = "".join(f"{seed}," for seed in options["seeds"])
    if isinstance(methods := options.get("methods"), type | list | tuple):
        methods = [methods] if isinstance(methods, type) else methods
        options["methods"] = [registry.name_for(m) if isinstance(m, type) else m for m in methods]
    _adapt_to_privacy(options)
    own = {f.name: options.pop(f.name) for f in fields(CompareOptions) if f.name in options}
    for name in options.keys() & NOT_FOR_COMPARE:
        raise FedkrError(f"compare chooses {name} itself. Use methods and budgets, or simulate.")
    compared = CompareOptions(**own)
    plug_ins = _take_plug_ins(compared.words("methods"), options)
    # Each run needs its folder before it can be told to resume.
    options |= {"out": compared.out}
    if levels := compared.privacy_levels:
        options |= {"epsilon": levels[0], "rounds": own.get("rounds")}
    base = Settings.make(**options)
    folder = compared.out and Path(compared.out)
    if folder and (folder / "results.csv").exists() and not (base.overwrite or base.resume):
        raise FedkrError(f"{folder} already holds a comparison. Pass --overwrite or another --out.")
    by_method = tuple(name for name in Recipe._fields if options.get(name) is None)
    return Plan(compared, base, plug_ins, by_method)


def _adapt_to_privacy(options: dict[str, Any]) -> None:
    """The defaults keep to the methods that can be protected."""
    if (epsilon := options.pop("epsilon", None)) is not None:
        if options.get("epsilons"):
            raise FedkrError("Give --epsilons or --epsilon, not both.")
        options["epsilons"] = epsilon
    if options.get("epsilons"):
        options.setdefault("methods", MASKED_METHODS)
        options.setdefault("codecs", "float32")
    elif options.get("secure"):
        options.setdefault("methods", MASKED_METHODS[:-1])


def _take_plug_ins(methods: list[str], options: dict[str, Any]) -> dict[str, Settings]:
    """Each gets the options that it declares, and those are taken out of `options`."""
    given, plug_ins = dict(options), {}
    for method in (method for method in methods if method not in METHODS):
        name = registry.short_name(method)
        if sum(registry.short_name(other) == name for other in methods) > 1:
            raise FedkrError(f"Two of the methods are called {name}. Rename one of the classes.")
        own = {f.name: given[f.name] for f in fields(options_of(method)) if f.name in given}
        plug_ins[method] = Settings.make(strategy=method, sets=1, **own)
        make_strategy(plug_ins[method])  # so that a fault shows before the first run
        for key in own:
            options.pop(key, None)
    return plug_ins


def run(
    plan: Plan, data: Table | list[Table], on_run: Callable[[int, int], None] | None = None
) -> pd.DataFrame:
    sites = to_sites(data, plan.base)
    entries = list(_entries(plan, sum(len(site.x) for site in sites)))
    outcomes = run_all([entry.settings for entry in entries], data)
    tables = []
    notes: dict[str, None] = {}
    for entry, (rows, remarks) in zip(entries, outcomes, strict=True):
        tables.append(_tidy(entry, rows))
        notes |= dict.fromkeys(remarks)
        if on_run:
            on_run(len(tables), len(entries))
    for remark in notes:
        note(remark)
    results = pd.concat(tables, ignore_index=True).drop(columns="missing")
    if plan.options.out:
        folder = Path(plan.options.out)
        write_text(folder / "results.csv", results.to_csv(index=False))
        write_text(folder / "summary.csv", summarise(results).to_csv(index=False))
        if plan.base.epsilon:
            save(epsilon_figure(results, Path(plan.base.data).name), folder / "epsilon.png")
        else:
            draw_comparison(results, folder, plan.options.bytes, [e.settings for e in entries])
    return results


def _entries(plan: Plan, rows: int) -> Iterator[Entry]:
    options, base = plan.options, plan.base
    seeds, budgets = options.numbers("seeds", 0), sorted(options.numbers("budgets", 1))
    if "," not in options.seeds:
        seeds = list(range(base.seed, base.seed + seeds[0]))
    if budgets[0] > rows:
        raise FedkrError(
            f"There are {rows} rows, fewer than {budgets[0]} vectors. Lower --budgets."
        )
    if budgets[-1] > rows:
        note(f"Budgets above the {rows} rows are left out.")
    levels: list[float | None] = [*options.privacy_levels] or [None]
    unset: dict[str, Any] = dict.fromkeys(plan.by_method)
    for seed, method in product(seeds, options.words("methods")):
        own, name = plan.plug_ins.get(method, base), registry.short_name(method)
        variants = _budgets_of(method, budgets, plan, rows), options.words("codecs")
        for budget, codec, epsilon in product(*variants, levels):
            strategy, sizes, aggregator = _recipe(method, budget, base.aggregator, bool(epsilon))
            sets = format_sets(sizes) or "auto"
            folder = f"{name}-{sets}-{codec}-seed{seed}" + (f"-epsilon{epsilon}" if epsilon else "")
            settings = replace(
                base,
                strategy=strategy,
                strategy_options=own.strategy_options,
                sets=sets,
                aggregator=aggregator,
                codec=codec,
                seed=seed,
                epsilon=epsilon,
                rounds=base.rounds if epsilon else options.rounds,
                out=options.out and str(Path(options.out, "runs", folder).absolute()),
                **unset,
            )
            yield Entry(name, budget, settings)


def _budgets_of(method: str, budgets: list[int], plan: Plan, rows: int) -> list[int]:
    """A baseline must get the chance to reach the others' inertia. Noise can favour a small one."""
    if method == "kr-auto":
        return [0]
    plain = _compare_sets(method) == 1 if method in plan.plug_ins else method in PLAIN
    smaller = [
        size for size in (budgets[0] // 4, budgets[0] // 2) if size > 1 and plan.base.epsilon
    ]
    larger = [size for size in (2 * budgets[-1], 4 * budgets[-1]) if size <= rows / 4]
    # Against ε, bytes are not on the axis, so every method gets every size.
    more = plain or bool(plan.base.epsilon)
    return smaller * plain + [size for size in budgets if size <= rows] + larger * more


def _recipe(method: str, budget: int, aggregator: str, noisy: bool) -> tuple[str, Sizes, str]:
    """No sizes stand for auto."""
    if method not in METHODS:
        sets = min(_compare_sets(method), budget)
        return method, split_budget(budget, sets), aggregator if sets > 1 else "sum"
    if method == "kr-auto":
        return "exact", (), aggregator
    two = split_budget(budget, min(2, budget))
    if method == "kr-fkm":
        return "fkm", two, "product"  # as in the paper
    if method in ("kr-two", "kr-dkm", "kr-idec", "kr-neighbours"):
        return "exact" if method == "kr-two" else method[3:], two, aggregator
    if method == "kr-many":
        sets = max(len(sets_for_budget(budget)), min(3, budget))
        while noisy and math.prod(split_budget(budget, sets)) > _MOST_NOISY_CELLS:
            sets -= 1
        return "exact", split_budget(budget, sets), aggregator
    return method, (budget,), "sum"


def _compare_sets(plug_in: str) -> int:
    return int(getattr(registry.strategy_class(plug_in), "compare_sets", 1))


def _tidy(entry: Entry, rows: list[Row]) -> pd.DataFrame:
    about = {"method": entry.method, "budget": entry.budget}
    about |= {"epsilon": entry.settings.epsilon} if entry.settings.epsilon else {}
    about |= {name: getattr(entry.settings, name) for name in _RUN_COLUMNS}
    return pd.DataFrame([about | row for row in rows]).astype({"inertia": float})
