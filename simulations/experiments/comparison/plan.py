"""Check a comparison's options, before any data is read."""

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

# The conditions of one comparison. Each is a panel of its figures.
_MAX_CONDITIONS = 36
# The options that only one built-in method takes.
_METHOD_OPTION_NAMES = {"mixture": ("covariance", "variance_floor"), "kfed": ("local_k",)}


@dataclass(frozen=True)
class ComparisonPlan:
    """A plan holds a comparison's checked options, from which `plan_runs` lists the runs."""

    options: CompareOptions
    base_settings: Settings  # what all the runs share
    plug_ins: dict[str, Settings]  # for each of the user's own methods, its name and options
    method_default_names: tuple[str, ...]  # options not given, whose default depends on the method
    method_options: dict[str, dict[str, Any]]  # the options that only that built-in takes

    @property
    def varied_settings(self) -> list[str]:
        """Return the names of the conditions' settings that have several values."""
        return [name for name in CONDITION_TYPES if len(self.options.condition_values(name)) > 1]

    @property
    def conditions(self) -> list[dict[str, Any]]:
        """Return every combination of the varied settings' values. With none, one is empty."""
        names = self.varied_settings
        combinations = product(*map(self.options.condition_values, names))
        return [dict(zip(names, values, strict=True)) for values in combinations]

    @property
    def plug_ins_with_given_start(self) -> list[str]:
        """Return the plug-ins whose first model is fedkr's, by their names in the results."""
        return [
            registry.short_name(method)
            for method in self.plug_ins
            if not _has_own_start(registry.strategy_class(method))
        ]

    @property
    def budgets(self) -> list[int]:
        """Return the numbers of vectors that were asked for, or the default ones, rising."""
        options = replace(self.options, budgets=self.options.budgets or DEFAULT_BUDGETS)
        return sorted(options.parse_integers("budgets", 1))

    @property
    def question(self) -> ComparisonQuestion:
        """Return the question by which the winner is named."""
        return ComparisonQuestion(self.options.bytes, self.options.target)


def make_plan(options: dict[str, Any]) -> ComparisonPlan:
    """Check the options of `fedkr compare`, or of the Python call, and sort them into a plan."""
    # Each step takes its options out of this copy. What is left is the settings of every run.
    options = dict(options)
    _normalise_options(options)
    _adapt_to_privacy(options)
    given_to_compare = pop_options(CompareOptions, options)
    for name in options.keys() & option_names_with(OptionTrait.SET_BY_COMPARE, Settings):
        raise FedkrError(f"compare chooses {name} itself. Use methods and budgets, or simulate.")
    compare_options = CompareOptions(**given_to_compare)

    methods = compare_options.parse_words("methods")
    method_options = _built_in_method_options(methods, options)
    plug_ins = _take_plug_ins(methods, options)
    for name in chain.from_iterable(method_options.values()):
        # A plug-in may have taken one of the same name.
        options.pop(name, None)
    _check_shared_options(options)

    # Each run needs its folder before it can be told to resume.
    options["out"] = compare_options.out
    if epsilons := compare_options.epsilon_values:
        options["epsilon"] = epsilons[0]
        options["rounds"] = given_to_compare.get("rounds")
    first_condition = _first_condition(compare_options, options)
    base = with_declared_levels(Settings.make(**options | first_condition))
    if compare_options.out:
        _check_folder_is_free(Path(compare_options.out), base)

    default_names = tuple(name for name in DeepDefaults._fields if options.get(name) is None)
    return ComparisonPlan(compare_options, base, plug_ins, default_names, method_options)


def _normalise_options(options: dict[str, Any]) -> None:
    """Rewrite `codec`, a list of seeds and plug-ins' classes as `CompareOptions` takes them."""
    if "codec" in options:
        options["codecs"] = options.pop("codec")
    if isinstance(options.get("seeds"), list | tuple | range):
        # The last comma keeps a list of one from being read as a count.
        options["seeds"] = "".join(f"{seed}," for seed in options["seeds"])

    methods = options.get("methods")
    if isinstance(methods, type):
        methods = [methods]
    if isinstance(methods, list | tuple):
        options["methods"] = [
            registry.register_class(method) if isinstance(method, type) else method
            for method in methods
        ]


def _adapt_to_privacy(options: dict[str, Any]) -> None:
    """Read `epsilon` as `epsilons`, and keep the defaults to the methods that can be protected."""
    if (epsilon := options.pop("epsilon", None)) is not None:
        if options.get("epsilons"):
            raise FedkrError("Give --epsilons or --epsilon, not both.")
        options["epsilons"] = epsilon

    if options.get("epsilons"):
        options.setdefault("methods", MASKED_METHODS)
        options.setdefault("codecs", "float32")
    elif options.get("secure"):
        options.setdefault("methods", MASKED_METHODS[:-1])


def _built_in_method_options(
    methods: list[str], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return the given options that only one built-in takes, for those among the `methods`."""
    method_options = {}
    for method, names in _METHOD_OPTION_NAMES.items():
        if method in methods:
            method_options[method] = {name: options[name] for name in names if name in options}
    return method_options


def _take_plug_ins(methods: list[str], options: dict[str, Any]) -> dict[str, Settings]:
    """Give each plug-in the options that it declares, and take those out of `options`."""
    # Two plug-ins may declare the same option, so each picks from all that were given.
    all_options = dict(options)
    plug_ins = {}
    for method in methods:
        if method in METHOD_TITLES:
            continue
        name = registry.short_name(method)
        if [registry.short_name(other) for other in methods].count(name) > 1:
            raise FedkrError(f"Two of the methods are called {name}. Rename one of the classes.")

        declared = pop_options(strategy_options_class(method), dict(all_options))
        plug_ins[method] = Settings.make(strategy=method, sets=1, **declared)
        # It is made once here, so that a fault shows before the first run.
        make_strategy(plug_ins[method])
        for option_name in declared:
            options.pop(option_name, None)
    return plug_ins


def _check_shared_options(options: dict[str, Any]) -> None:
    """Refuse what is left of the options, if it is unknown or of no use to a comparison."""
    check_option_names(options, CompareOptions, Settings)
    if options.get("local_k"):
        raise FedkrError("--local-k is for kfed. Add that to --methods, or leave it out.")
    for name in options.keys() & option_names_with(OptionTrait.STUDY_ONLY, Settings):
        raise FedkrError(f"compare makes no study, and so takes no {name}. Use simulate.")


def _first_condition(compare_options: CompareOptions, options: dict[str, Any]) -> dict[str, Any]:
    """Check the conditions' lists, and return the first value of each for the base settings."""
    lists = {}
    for name in CONDITION_TYPES:
        if values := compare_options.condition_values(name):
            lists[name] = values
    n_conditions = math.prod(map(len, lists.values()))
    if n_conditions > _MAX_CONDITIONS:
        raise FedkrError(
            f"The lists make {n_conditions:,} conditions, past the limit of {_MAX_CONDITIONS}. "
            "Give fewer values, or make several comparisons."
        )

    first = {name: values[0] for name, values in lists.items()}
    if "alpha" in lists and not options.get("partition"):
        first["partition"] = "dirichlet"
    elif len(lists.get("alpha", ())) > 1 and options["partition"] != "dirichlet":
        raise FedkrError("--alpha is for --partition dirichlet. Leave out one of them.")
    return first


def _check_folder_is_free(folder: Path, settings: Settings) -> None:
    if (folder / "results.csv").exists() and not (settings.overwrite or settings.resume):
        raise FedkrError(f"{folder} already holds a comparison. Pass --overwrite or another --out.")


def _has_own_start(plug_in: Any) -> bool:
    """Return whether a plug-in's class defines `begin`, and does not inherit fedkr's."""
    return not plug_in.begin.__module__.startswith("strategies.")
