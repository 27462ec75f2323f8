"""Which models of a comparison a method is credited with, and where the comparison is not fair."""

from collections.abc import Collection, Iterator

import pandas as pd

from fedkr.errors import format_list
from fedkr.queries.scores import OBJECTIVE_NAMES
from simulations.method_names import GIVEN_START, METHOD_TITLES, k_fed_method_name, method_title
from simulations.reporting.formatting import format_percent_below_100
from simulations.reporting.result_summaries import (
    base_methods,
    by_condition,
    mean_over_seeds,
    without_references,
)

# The share of its start's inertia that a plug-in must gain to be ranked. The compact codec's
# rounding alone moves an inertia by up to 0.15%.
_LEAST_GAIN = 0.002
_START_OF = f"{GIVEN_START}, for "


def scores_given_start(results: pd.DataFrame, plug_ins: Collection[str]) -> pd.Series:
    """Whether each round scores the start that one of the `plug_ins` was given."""
    run = results.filter(["method", "sets", "codec", "seed", "epsilon", "condition"])
    scored = results[results.inertia.notna() & results.method.isin(list(plug_ins))]
    first = scored["round"].groupby([run[name] for name in run]).transform("min")
    return results["round"] == first.reindex(results.index)


def credit_methods(results: pd.DataFrame) -> pd.DataFrame:
    """The rounds of results.csv, each with the method that made its model as its `method`.

    The start that a plug-in was given becomes a method of its own. So does k-FED as published.
    """
    if "given_start" in results:
        was_given = results.given_start
    else:  # fedkr 0.3 and earlier
        was_given = scores_given_start(results, set(results.method) - set(METHOD_TITLES))
    methods = results.method.mask(was_given, _START_OF + results.method)
    if "local_k" in results:
        published = results.local_k.dropna().astype(int).map(k_fed_method_name)
        methods.update(published)
    return results.assign(method=methods)


def is_given_start(table: pd.DataFrame) -> pd.Series:
    """Whether each line is about the start that a plug-in was given."""
    return base_methods(table.method) == GIVEN_START


def plug_in_of_start(start: str) -> str:
    """The method that began from that start."""
    return start.removeprefix(_START_OF)


def rankable_rows(table: pd.DataFrame, results: pd.DataFrame, value: str) -> pd.DataFrame:
    """The lines of `table` that can win: all but those of plug-ins that gain nothing.

    `table` has means over the seeds of one condition's `results`, with the inertia as `value`.
    """
    starts = mean_over_seeds(results[is_given_start(results)])
    if starts.empty:
        return table
    starts = starts.assign(method=starts.method.map(plug_in_of_start))
    if _is_noisy(results):  # then no gain can be told from the noise
        return table[~is_given_start(table) & ~table.method.isin(starts.method)]
    model = [name for name in ("method", "sets", "codec", "epsilon") if name in table]
    start_inertia = table.join(starts.set_index(model).value.rename("start"), on=model).start
    gains = table[value] < (1 - _LEAST_GAIN) * start_inertia
    return table[gains | start_inertia.isna()]


def partial_scoring_caveat(results: pd.DataFrame) -> str:
    """Why these runs can't be ranked at all. Empty if every model was scored on all the rows."""
    if "coverage" not in results:
        return ""
    least = results.dropna(subset="inertia").coverage.min()
    if not least < 1:
        return ""
    return (
        f"Some models were scored on only {format_percent_below_100(least)} of the rows, so their scores "
        "can't be compared. Run them anew with --score all, and with every site."
    )


def caveats(results: pd.DataFrame) -> list[str]:
    """What a reader must know to compare the methods of these `credited` results."""
    results = without_references(results)
    found = [
        partial_scoring_caveat(results),
        *_of_plug_ins(results),
        *_of_one_shot_methods(results),
    ]
    if _is_noisy(results):
        found.append(
            "Under --noise secure every inertia is a noisy estimate. Close methods can't be told "
            "apart, and plug-ins are not ranked."
        )
    aims = results.filter(OBJECTIVE_NAMES).notna().any(axis=1) & ~is_given_start(results)
    if aims.any() and results.method.nunique() > 1:
        found.append(f"Inertia is not the objective of {_titles(results.method[aims])}.")
    return [caveat for caveat in found if caveat]


def _of_plug_ins(results: pd.DataFrame) -> Iterator[str]:
    plug_ins = results.method[is_given_start(results)].map(plug_in_of_start)
    if plug_ins.empty:
        return
    own = results.method.isin(plug_ins)
    others = results[~own & ~is_given_start(results)]
    runs_longer = results["round"][own].max() > others["round"].max()
    yield (
        f"Round 1 of {_titles(plug_ins)} scores fedkr's start, which is shown apart."
        + (" A further round scores its last step." if runs_longer else "")
    )
    if _is_noisy(results):
        return
    idle = [_without_gain(part) for _, part in by_condition(results)]
    if names := [name for of_a_condition in idle for name in of_a_condition]:
        where = "" if all(own == idle[0] for own in idle) else " under some conditions"
        yield (
            f"Not ranked{where}, for a gain of under {_LEAST_GAIN:.1%} on that start: "
            f"{_titles(pd.Series(names))}."
        )


def _without_gain(results: pd.DataFrame) -> list[str]:
    """The plug-ins that never improve on their start, under one condition."""
    gaining = set(rankable_rows(mean_over_seeds(results), results, "value").method)
    plug_ins = results.method[is_given_start(results)].map(plug_in_of_start).unique()
    return [name for name in plug_ins if name not in gaining]


def _of_one_shot_methods(results: pd.DataFrame) -> Iterator[str]:
    is_one_shot = base_methods(results.method) == "kfed"
    if is_one_shot.all() or "dropout" not in results:
        return
    one_shot = results[is_one_shot]
    if (one_shot.dropout > 0).any():
        yield (
            f"Clients can drop out of the one upload of {_titles(one_shot.method)}, but not of "
            "the other methods' starts, which favours those."
        )
    if (one_shot.fraction < 1).any():
        yield f"--fraction samples rounds, so every client uploads to {_titles(one_shot.method)}."


def _is_noisy(results: pd.DataFrame) -> bool:
    """Whether the sites told no true inertia, as real ones would not."""
    return "epsilon_spent" in results and "noisy_inertia" not in results


def _titles(methods: pd.Series) -> str:
    return format_list([method_title(method) for method in methods.unique()])
