"""The runs of a comparison: what each method makes of each budget."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from fedkr import registry
from fedkr.core.design import sets_for_budget, split_budget
from fedkr.errors import FedkrError
from fedkr.limits import MAX_DEEP_CELLS, MAX_PROTOCENTROIDS, MAX_SINGLE_SET_SIZE, Sizes, format_sets
from fedkr.notes import note
from fedkr.settings import Settings
from fedkr.settings.deep import DEEP_DEFAULTS_BY_STRATEGY
from simulations.experiments.comparison.plan import ComparisonPlan
from simulations.method_names import EACH_SITE_ALONE, METHOD_TITLES, REFERENCE_METHODS
from simulations.reporting.result_summaries import PLAIN_METHODS, run_folder_name

_FEW_CELLS = 2**14  # whose search is exact, as noise needs it, and quick
_Recipe = tuple[str, Sizes, str]  # the strategy, the sets (none for auto) and the aggregator


@dataclass(frozen=True)
class PlannedRun:
    method: str
    budget: int
    settings: Settings
    name: str  # of its folder
    condition: str = ""
    # A reference runs once for all the values of these settings, and is listed under each.
    listed_settings: dict[str, Any] = field(default_factory=dict)

    @property
    def partition_key(self) -> tuple[int, float, int]:
        """Runs that agree in this have the same sites."""
        return self.settings.seed, self.settings.alpha, self.settings.clients or 0

    def with_settings(self, **changed: Any) -> "PlannedRun":
        return replace(self, settings=replace(self.settings, **changed))


def plan_runs(plan: ComparisonPlan, rows: int) -> Iterator[PlannedRun]:
    options, base = plan.options, plan.base_settings
    seeds, budgets = options.parse_integers("seeds", 0), plan.budgets
    if "," not in options.seeds:
        seeds = list(range(base.seed, base.seed + seeds[0]))
    if budgets[0] > rows:
        raise FedkrError(
            f"There are {rows} rows, fewer than {budgets[0]} vectors. Lower --budgets."
        )
    if budgets[-1] > rows:
        note(f"Budgets above the {rows} rows are left out.")
    levels: list[float | None] = [*options.epsilon_values] or [None]
    unset: dict[str, Any] = dict.fromkeys(plan.method_default_names)
    for condition, seed, method in product(plan.conditions, seeds, options.parse_words("methods")):
        shared = unset | condition | plan.method_options.get(method, {})
        # A round scores the step before it, so a plug-in needs one more to have its last scored.
        rounds = options.rounds + (
            1 if registry.short_name(method) in plan.plug_ins_with_given_start else 0
        )
        variants = _models_of(method, plan, rows), options.parse_words("codecs")
        for (budget, (strategy, sizes, aggregator)), codec, epsilon in product(*variants, levels):
            settings = replace(
                base,
                strategy=strategy,
                strategy_options=plan.plug_ins.get(method, base).strategy_options,
                sets=format_sets(sizes) or "auto",
                aggregator=aggregator,
                codec=codec,
                seed=seed,
                epsilon=epsilon,
                rounds=base.rounds if epsilon else rounds,
                **shared,
            )
            yield _entry(plan, registry.short_name(method), budget, settings)


def _entry(plan: ComparisonPlan, method: str, budget: int, settings: Settings) -> PlannedRun:
    idle = ["codec", "epsilon", "fraction", "dropout"] if method in REFERENCE_METHODS else []
    if idle and method != EACH_SITE_ALONE and not (settings.holdout or settings.site_effects):
        idle += ["alpha", "clients"]
    values = {name: getattr(settings, name) for name in (*plan.varied_settings, *idle)}
    own = replace(settings, **{name: getattr(plan.base_settings, name) for name in idle})
    name = run_folder_name(method, own.sets, own.codec, own.seed, own.epsilon)
    name += "".join(f"-{key}{values[key]}" for key in plan.varied_settings if key not in idle)
    out = plan.options.out and str(Path(plan.options.out, "runs", name).absolute())
    condition = ", ".join(f"{key} {values[key]:.15g}" for key in plan.varied_settings)
    stands_for = {key: values[key] for key in idle}
    return PlannedRun(method, budget, replace(own, out=out), name, condition, stands_for)


def _models_of(method: str, plan: ComparisonPlan, rows: int) -> Iterator[tuple[int, _Recipe]]:
    """Each budget, and what the method makes of it. All get the same, but under noise."""
    base, budgets = plan.base_settings, plan.budgets
    noisy = bool(base.epsilon)
    if method == "kr-auto":
        yield 0, ("exact", (), base.aggregator)
        return
    # Noise can favour a small baseline, and against ε bytes are not on the axis.
    further = not plan.options.only_budgets
    smaller = [budgets[0] // 4, budgets[0] // 2] if further and noisy and _is_plain(method) else []
    for budget in [size for size in smaller if size > 1] + [b for b in budgets if b <= rows]:
        yield budget, _recipe(method, budget, base.aggregator, noisy)
    if further and (noisy or _gets_room(method, plan)):
        for budget in (2 * budgets[-1], 4 * budgets[-1]):
            if budget <= min(rows / 4, _most_vectors(method)):
                yield budget, _recipe(method, budget, base.aggregator, True)


def _most_vectors(method: str) -> int:
    if not _is_plain(method):
        return MAX_PROTOCENTROIDS
    return MAX_DEEP_CELLS if method in DEEP_DEFAULTS_BY_STRATEGY else MAX_SINGLE_SET_SIZE


def _gets_room(method: str, plan: ComparisonPlan) -> bool:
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
    if method.removeprefix("kr-") in DEEP_DEFAULTS_BY_STRATEGY:
        return False  # a network's bytes hardly grow with the budget
    return asked and any(map(_is_plain, options.parse_words("methods")))


def _resumes(method: str, budget: int, plan: ComparisonPlan) -> bool:
    if not (plan.base_settings.resume and plan.options.out) or budget > _most_vectors(method):
        return False
    larger = budget > plan.budgets[-1]
    sets = format_sets(_recipe(method, budget, plan.base_settings.aggregator, larger)[1])
    return any(Path(plan.options.out, "runs").glob(f"{registry.short_name(method)}-{sets}-*"))


def _is_plain(method: str) -> bool:
    return (
        method in (*PLAIN_METHODS, "pooled", EACH_SITE_ALONE)
        if method in METHOD_TITLES
        else _compare_sets(method) == 1
    )


def _recipe(method: str, budget: int, aggregator: str, few_cells: bool) -> _Recipe:
    if method not in METHOD_TITLES:
        sets = min(_compare_sets(method), budget)
        return method, split_budget(budget, sets), aggregator if sets > 1 else "sum"
    if _is_plain(method):
        return "exact" if method in REFERENCE_METHODS else method, (budget,), "sum"
    if method == "kr-many":
        sets = max(len(sets_for_budget(budget)), min(3, budget))
        while few_cells and sets > 2 and math.prod(split_budget(budget, sets)) > _FEW_CELLS:
            sets -= 1
        return "exact", split_budget(budget, sets), aggregator
    two = split_budget(budget, min(2, budget))
    if method == "kr-fkm":
        return "fkm", two, "product"  # as in the paper
    return (
        "exact" if method in ("kr-two", "kr-pooled") else method.removeprefix("kr-"),
        two,
        aggregator,
    )


def _compare_sets(plug_in: str) -> int:
    return int(getattr(registry.strategy_class(plug_in), "compare_sets", 1))
