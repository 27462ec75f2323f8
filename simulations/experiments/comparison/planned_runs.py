"""List the runs of a comparison: what each method makes of each budget."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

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

# The cells of `kr-many` under noise and at the added budgets. Up to here the search is exact, as
# noise needs it, and quick.
_MAX_EXACT_CELLS = 2**14
# A budget is added only where the data has this many rows for each of its vectors.
_MIN_ROWS_PER_ADDED_VECTOR = 4


@dataclass(frozen=True)
class PlannedRun:
    """A planned run is one method at one budget, codec, seed, ε and condition."""

    method: str
    budget: int  # in vectors, and 0 for --sets auto
    settings: Settings
    name: str  # of its folder
    condition: str = ""
    # A reference runs once for all the values of these settings, and is listed under each.
    listed_settings: dict[str, Any] = field(default_factory=dict)

    @property
    def partition_key(self) -> tuple[int, float, int]:
        """Return what decides how the data is split. Runs that agree in it have the same sites."""
        return self.settings.seed, self.settings.alpha, self.settings.clients or 0

    def with_settings(self, **changed: Any) -> "PlannedRun":
        """Return a copy with those settings changed."""
        return replace(self, settings=replace(self.settings, **changed))


class _ModelRecipe(NamedTuple):
    """A recipe says what a method fits at one budget."""

    strategy: str
    sizes: Sizes  # empty for --sets auto
    aggregator: str


def plan_runs(plan: ComparisonPlan, n_rows: int) -> Iterator[PlannedRun]:
    """Yield every run of a comparison on data with `n_rows` to train on."""
    options = plan.options
    base = plan.base_settings
    seeds = options.parse_integers("seeds", 0)
    budgets = plan.budgets
    if "," not in options.seeds:
        # A lone number is a count of seeds.
        seeds = list(range(base.seed, base.seed + seeds[0]))
    if budgets[0] > n_rows:
        raise FedkrError(
            f"There are {n_rows} rows, fewer than {budgets[0]} vectors. Lower --budgets."
        )
    if budgets[-1] > n_rows:
        note(f"Budgets above the {n_rows} rows are left out.")

    epsilons: list[float | None] = [*options.epsilon_values] or [None]
    unset: dict[str, Any] = dict.fromkeys(plan.method_default_names)
    for condition, seed, method in product(plan.conditions, seeds, options.parse_words("methods")):
        overrides = unset | condition | plan.method_options.get(method, {})
        short_name = registry.short_name(method)
        n_rounds = options.rounds
        if short_name in plan.plug_ins_with_given_start:
            # A round scores the step before it, so it takes one more to have the last scored.
            n_rounds += 1

        codecs = options.parse_words("codecs")
        recipes = _budgets_and_recipes(method, plan, n_rows)
        for (budget, recipe), codec, epsilon in product(recipes, codecs, epsilons):
            settings = replace(
                base,
                strategy=recipe.strategy,
                strategy_options=plan.plug_ins.get(method, base).strategy_options,
                sets=format_sets(recipe.sizes) or "auto",
                aggregator=recipe.aggregator,
                codec=codec,
                seed=seed,
                epsilon=epsilon,
                rounds=base.rounds if epsilon else n_rounds,
                **overrides,
            )
            yield _planned_run(plan, short_name, budget, settings)


def _planned_run(plan: ComparisonPlan, method: str, budget: int, settings: Settings) -> PlannedRun:
    """Give a run its name, folder and condition.

    The settings that it ignores go back to their base values, so that such runs share one name.
    """
    ignored = _ignored_settings(method, settings)
    listed_settings = {key: getattr(settings, key) for key in ignored}
    varied = {key: getattr(settings, key) for key in plan.varied_settings}
    settings = replace(settings, **{key: getattr(plan.base_settings, key) for key in ignored})

    name = run_folder_name(method, settings.sets, settings.codec, settings.seed, settings.epsilon)
    name += "".join(f"-{key}{value}" for key, value in varied.items() if key not in ignored)
    out = plan.options.out
    if out:
        out = str(Path(out, "runs", name).absolute())
    condition = ", ".join(f"{key} {value:.15g}" for key, value in varied.items())
    return PlannedRun(method, budget, replace(settings, out=out), name, condition, listed_settings)


def _ignored_settings(method: str, settings: Settings) -> list[str]:
    """Return the settings that make no difference to a method. Only a reference has any."""
    if method not in REFERENCE_METHODS:
        return []

    ignored = ["codec", "epsilon", "fraction", "dropout"]
    split_matters = method == EACH_SITE_ALONE or settings.holdout or settings.site_effects
    if not split_matters:
        ignored += ["alpha", "clients"]
    return ignored


def _budgets_and_recipes(
    method: str, plan: ComparisonPlan, n_rows: int
) -> Iterator[tuple[int, _ModelRecipe]]:
    """Yield each budget, and what the method makes of it. All get the same, but under noise."""
    aggregator = plan.base_settings.aggregator
    budgets = plan.budgets
    is_noisy = bool(plan.base_settings.epsilon)
    if method == "kr-auto":
        yield 0, _ModelRecipe("exact", (), aggregator)
        return

    may_add_budgets = not plan.options.only_budgets
    if may_add_budgets and is_noisy and _is_plain(method):
        # Noise can favour a small baseline, and against ε bytes are not on the axis.
        for budget in (budgets[0] // 4, budgets[0] // 2):
            if budget > 1:
                yield budget, _recipe(method, budget, aggregator, few_cells=True)

    for budget in budgets:
        if budget <= n_rows:
            yield budget, _recipe(method, budget, aggregator, few_cells=is_noisy)

    if may_add_budgets and (is_noisy or _gets_larger_budgets(method, plan)):
        for budget in (2 * budgets[-1], 4 * budgets[-1]):
            if budget <= min(n_rows / _MIN_ROWS_PER_ADDED_VECTOR, _max_vectors(method)):
                yield budget, _recipe(method, budget, aggregator, few_cells=True)


def _max_vectors(method: str) -> int:
    if not _is_plain(method):
        return MAX_PROTOCENTROIDS
    return MAX_DEEP_CELLS if method in DEEP_DEFAULTS_BY_STRATEGY else MAX_SINGLE_SET_SIZE


def _gets_larger_budgets(method: str, plan: ComparisonPlan) -> bool:
    """Return whether a method runs at two and four times the largest budget too.

    A baseline must get the chance to reach what the user asks for, and the others keep up with it.
    """
    options = plan.options
    largest = plan.budgets[-1]
    user_set_a_goal = options.budgets is not None or options.target is not None
    # In a comparison from 0.1.0 the plain methods alone have such runs, asked for or not.
    has_larger_run = _has_run_to_resume(method, 2 * largest, plan)
    if _is_plain(method):
        return user_set_a_goal or has_larger_run
    if _has_run_to_resume(method, largest, plan):
        return has_larger_run
    if method.removeprefix("kr-") in DEEP_DEFAULTS_BY_STRATEGY:
        # A network's bytes hardly grow with the budget.
        return False
    return user_set_a_goal and any(map(_is_plain, options.parse_words("methods")))


def _has_run_to_resume(method: str, budget: int, plan: ComparisonPlan) -> bool:
    """Return whether the comparison is resumed, and has a folder for that method and budget."""
    if not (plan.base_settings.resume and plan.options.out) or budget > _max_vectors(method):
        return False

    is_added = budget > plan.budgets[-1]
    recipe = _recipe(method, budget, plan.base_settings.aggregator, few_cells=is_added)
    pattern = f"{registry.short_name(method)}-{format_sets(recipe.sizes)}-*"
    return any(Path(plan.options.out, "runs").glob(pattern))


def _is_plain(method: str) -> bool:
    """Return whether a method's models have a single set."""
    if method in METHOD_TITLES:
        return method in (*PLAIN_METHODS, "pooled", EACH_SITE_ALONE)
    return _plug_in_set_count(method) == 1


def _recipe(method: str, budget: int, aggregator: str, few_cells: bool) -> _ModelRecipe:
    """Return what a method fits with `budget` vectors. Only `kr-many` heeds `few_cells`."""
    if method not in METHOD_TITLES:
        n_sets = min(_plug_in_set_count(method), budget)
        sizes = split_budget(budget, n_sets)
        return _ModelRecipe(method, sizes, aggregator if n_sets > 1 else "sum")
    if _is_plain(method):
        strategy = "exact" if method in REFERENCE_METHODS else method
        return _ModelRecipe(strategy, (budget,), "sum")
    if method == "kr-many":
        return _ModelRecipe("exact", _many_set_sizes(budget, few_cells), aggregator)

    two_sets = split_budget(budget, min(2, budget))
    if method == "kr-fkm":
        # The paper's federated method takes the product.
        return _ModelRecipe("fkm", two_sets, "product")
    strategy = "exact" if method in ("kr-two", "kr-pooled") else method.removeprefix("kr-")
    return _ModelRecipe(strategy, two_sets, aggregator)


def _many_set_sizes(budget: int, few_cells: bool) -> Sizes:
    """Split a budget into three sets or more. For `few_cells` they may be as few as two."""
    n_sets = max(len(sets_for_budget(budget)), min(3, budget))
    while few_cells and n_sets > 2 and math.prod(split_budget(budget, n_sets)) > _MAX_EXACT_CELLS:
        n_sets -= 1
    return split_budget(budget, n_sets)


def _plug_in_set_count(plug_in: str) -> int:
    """Return among how many sets a plug-in wants its budget split."""
    return int(getattr(registry.strategy_class(plug_in), "compare_sets", 1))
