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
from fedkr.limits import MAX_DEEP_CELLS, MAX_ONE_SET, MAX_PROTOCENTROIDS, Sizes, format_sets
from fedkr.settings import Settings, options_of
from fedkr.settings.deep import RECIPES, Recipe
from fedkr.storage.atomic import write_text
from simulations.answers import Question
from simulations.frontier import PLAIN, run_name, summarise
from simulations.options import (
    DEFAULT_BUDGETS,
    MASKED_METHODS,
    METHODS,
    NOT_FOR_COMPARE,
    CompareOptions,
)
from simulations.parallel import Outcome, run_all
from simulations.plots.comparison import draw_comparison
from simulations.report.pages import comparison_report
from strategies import make_strategy
from strategies.server.loop import Row

_RUN_COLUMNS = ("strategy", "sets", "aggregator", "codec", "seed")
_FEW_CELLS = 2**14  # whose search is exact, as noise needs it, and quick
_Recipe = tuple[str, Sizes, str]  # the strategy, the sets (none for auto) and the aggregator


@dataclass(frozen=True)
class Plan:
    options: CompareOptions
    base: Settings  # what all the runs share
    plug_ins: dict[str, Settings]  # for each of the user's own methods, its name and options
    by_method: tuple[str, ...]  # the options not given, whose default depends on the method

    @property
    def budgets(self) -> list[int]:
        options = replace(self.options, budgets=self.options.budgets or DEFAULT_BUDGETS)
        return sorted(options.numbers("budgets", 1))

    @property
    def question(self) -> Question:
        return Question(self.options.bytes, self.options.target)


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
        figure = draw_comparison(results, folder, plan.question, [e.settings for e in entries])
        write_text(
            folder / "report.html", comparison_report(folder, results, plan.question, figure)
        )
    return results


def _entries(plan: Plan, rows: int) -> Iterator[Entry]:
    options, base = plan.options, plan.base
    seeds, budgets = options.numbers("seeds", 0), plan.budgets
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
        variants = _models_of(method, plan, rows), options.words("codecs")
        for (budget, (strategy, sizes, aggregator)), codec, epsilon in product(*variants, levels):
            sets = format_sets(sizes) or "auto"
            folder = run_name(name, sets, codec, seed, epsilon)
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


def _models_of(method: str, plan: Plan, rows: int) -> Iterator[tuple[int, _Recipe]]:
    """Each budget, and what the method makes of it. All get the same, but under noise."""
    base, budgets = plan.base, plan.budgets
    noisy = bool(base.epsilon)
    if method == "kr-auto":
        yield 0, ("exact", (), base.aggregator)
        return
    # Noise can favour a small baseline, and against ε bytes are not on the axis.
    smaller = [budgets[0] // 4, budgets[0] // 2] * (noisy and _is_plain(method))
    for budget in [size for size in smaller if size > 1] + [b for b in budgets if b <= rows]:
        yield budget, _recipe(method, budget, base.aggregator, noisy)
    if noisy or _gets_room(method, plan):
        for budget in (2 * budgets[-1], 4 * budgets[-1]):
            if budget <= min(rows / 4, _most_vectors(method)):
                yield budget, _recipe(method, budget, base.aggregator, True)


def _most_vectors(method: str) -> int:
    if not _is_plain(method):
        return MAX_PROTOCENTROIDS
    return MAX_DEEP_CELLS if method in RECIPES else MAX_ONE_SET


def _gets_room(method: str, plan: Plan) -> bool:
    """Whether it runs at two and four times the largest budget too.

    A baseline must get the chance to reach what the user asks for, and the others keep up with it.
    """
    options, largest = plan.options, plan.budgets[-1]
    asked = options.budgets is not None or options.target is not None
    # In a comparison from 0.1.0 the plain methods alone have such runs, asked for or not.
    had_room = _resumes(method, 2 * largest, plan)
    if _is_plain(method):
        return asked or had_room
    if _resumes(method, largest, plan):
        return had_room
    if method.removeprefix("kr-") in RECIPES:
        return False  # a network's bytes hardly grow with the budget
    return asked and any(map(_is_plain, options.words("methods")))


def _resumes(method: str, budget: int, plan: Plan) -> bool:
    if not (plan.base.resume and plan.options.out) or budget > _most_vectors(method):
        return False
    larger = budget > plan.budgets[-1]
    sets = format_sets(_recipe(method, budget, plan.base.aggregator, larger)[1])
    return any(Path(plan.options.out, "runs").glob(f"{registry.short_name(method)}-{sets}-*"))


def _is_plain(method: str) -> bool:
    return method in PLAIN if method in METHODS else _compare_sets(method) == 1


def _recipe(method: str, budget: int, aggregator: str, few_cells: bool) -> _Recipe:
    if method not in METHODS:
        sets = min(_compare_sets(method), budget)
        return method, split_budget(budget, sets), aggregator if sets > 1 else "sum"
    if method in PLAIN:
        return method, (budget,), "sum"
    if method == "kr-many":
        sets = max(len(sets_for_budget(budget)), min(3, budget))
        while few_cells and sets > 2 and math.prod(split_budget(budget, sets)) > _FEW_CELLS:
            sets -= 1
        return "exact", split_budget(budget, sets), aggregator
    two = split_budget(budget, min(2, budget))
    if method == "kr-fkm":
        return "fkm", two, "product"  # as in the paper
    return "exact" if method == "kr-two" else method.removeprefix("kr-"), two, aggregator


def _compare_sets(plug_in: str) -> int:
    return int(getattr(registry.strategy_class(plug_in), "compare_sets", 1))


def _about(entry: Entry) -> Row:
    about = {"method": entry.method, "budget": entry.budget}
    about |= {"epsilon": entry.settings.epsilon} if entry.settings.epsilon else {}
    return about | {name: getattr(entry.settings, name) for name in _RUN_COLUMNS}
