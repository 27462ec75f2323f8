"""A comparison's options, checked before any data is read."""

import math
from dataclasses import dataclass, replace
from itertools import chain, product
from pathlib import Path
from typing import Any

from fedkr import registry
from fedkr.errors import FedkrError
from fedkr.options import check_option_names
from fedkr.settings import Settings, strategy_options_class
from fedkr.settings.declaring import OptionTrait, option_names_with
from fedkr.settings.deep import DeepDefaults
from simulations.command_defaults import with_declared_levels
from simulations.method_names import MASKED_METHODS, METHOD_TITLES
from simulations.options import CONDITION_TYPES, DEFAULT_BUDGETS, CompareOptions, pop_options
from simulations.reporting.comparison_answer import ComparisonQuestion
from strategies import make_strategy

_MOST_CONDITIONS = 36  # each is a panel
_OF_ONE_METHOD = {"mixture": ("covariance", "variance_floor"), "kfed": ("local_k",)}


@dataclass(frozen=True)
class ComparisonPlan:
    options: CompareOptions
    base_settings: Settings  # what all the runs share
    plug_ins: dict[str, Settings]  # for each of the user's own methods, its name and options
    method_default_names: tuple[
        str, ...
    ]  # the options not given, whose default depends on the method
    method_options: dict[str, dict[str, Any]]  # the options that only that built-in takes

    @property
    def varied_settings(self) -> list[str]:
        """The conditions that have several values."""
        return [name for name in CONDITION_TYPES if len(self.options.condition_values(name)) > 1]

    @property
    def conditions(self) -> list[dict[str, Any]]:
        """Every combination of those."""
        each = product(*map(self.options.condition_values, self.varied_settings))
        return [dict(zip(self.varied_settings, values, strict=True)) for values in each]

    @property
    def plug_ins_with_given_start(self) -> list[str]:
        """The plug-ins whose first model is fedkr's, by their names in the results."""
        return [
            registry.short_name(method)
            for method in self.plug_ins
            if not _has_own_start(registry.strategy_class(method))
        ]

    @property
    def budgets(self) -> list[int]:
        options = replace(self.options, budgets=self.options.budgets or DEFAULT_BUDGETS)
        return sorted(options.parse_integers("budgets", 1))

    @property
    def question(self) -> ComparisonQuestion:
        return ComparisonQuestion(self.options.bytes, self.options.target)


def make_plan(options: dict[str, Any]) -> ComparisonPlan:
    options = dict(options)
    if "codec" in options:
        options["codecs"] = options.pop("codec")
    if isinstance(options.get("seeds"), list | tuple | range):  # a list of one is no count
        options["seeds"] = "".join(f"{seed}," for seed in options["seeds"])
    if isinstance(methods := options.get("methods"), type | list | tuple):
        methods = [methods] if isinstance(methods, type) else methods
        options["methods"] = [
            registry.register_class(m) if isinstance(m, type) else m for m in methods
        ]
    _adapt_to_privacy(options)
    own = pop_options(CompareOptions, options)
    for name in options.keys() & option_names_with(OptionTrait.SET_BY_COMPARE, Settings):
        raise FedkrError(f"compare chooses {name} itself. Use methods and budgets, or simulate.")
    compared = CompareOptions(**own)
    of_one_method = {
        method: {name: options[name] for name in names if name in options}
        for method, names in _OF_ONE_METHOD.items()
        if method in compared.parse_words("methods")
    }
    plug_ins = _take_plug_ins(compared.parse_words("methods"), options)
    for name in chain.from_iterable(of_one_method.values()):
        options.pop(name, None)  # a plug-in may have taken one of the same name
    check_option_names(options, CompareOptions, Settings)
    if options.get("local_k"):
        raise FedkrError("--local-k is for kfed. Add that to --methods, or leave it out.")
    for name in options.keys() & option_names_with(OptionTrait.STUDY_ONLY, Settings):
        raise FedkrError(f"compare makes no study, and so takes no {name}. Use simulate.")
    # Each run needs its folder before it can be told to resume.
    options |= {"out": compared.out}
    if levels := compared.epsilon_values:
        options |= {"epsilon": levels[0], "rounds": own.get("rounds")}
    base = with_declared_levels(Settings.make(**options | _first_condition(compared, options)))
    folder = compared.out and Path(compared.out)
    if folder and (folder / "results.csv").exists() and not (base.overwrite or base.resume):
        raise FedkrError(f"{folder} already holds a comparison. Pass --overwrite or another --out.")
    by_method = tuple(name for name in DeepDefaults._fields if options.get(name) is None)
    return ComparisonPlan(compared, base, plug_ins, by_method, of_one_method)


def _has_own_start(plug_in: Any) -> bool:
    return not plug_in.begin.__module__.startswith("strategies.")


def _first_condition(compared: CompareOptions, options: dict[str, Any]) -> dict[str, Any]:
    values = {name: own for name in CONDITION_TYPES if (own := compared.condition_values(name))}
    if (count := math.prod(map(len, values.values()))) > _MOST_CONDITIONS:
        raise FedkrError(
            f"The lists make {count:,} conditions, past the limit of {_MOST_CONDITIONS}. Give "
            "fewer values, or make several comparisons."
        )
    first = {name: own[0] for name, own in values.items()}
    if "alpha" in values and not options.get("partition"):
        first["partition"] = "dirichlet"
    elif len(values.get("alpha", ())) > 1 and options["partition"] != "dirichlet":
        raise FedkrError("--alpha is for --partition dirichlet. Leave out one of them.")
    return first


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
    for method in (method for method in methods if method not in METHOD_TITLES):
        name = registry.short_name(method)
        if sum(registry.short_name(other) == name for other in methods) > 1:
            raise FedkrError(f"Two of the methods are called {name}. Rename one of the classes.")
        own = pop_options(strategy_options_class(method), dict(given))
        plug_ins[method] = Settings.make(strategy=method, sets=1, **own)
        make_strategy(plug_ins[method])  # so that a fault shows before the first run
        for key in own:
            options.pop(key, None)
    return plug_ins
