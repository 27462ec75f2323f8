"""Credit each model of a comparison to its method, and say where the comparison is not fair.

Most plug-ins begin from fedkr's own start, their "given start". That model is not the plug-in's
work, so it is shown as a method of its own, and a plug-in is ranked only where it improves on it.
"""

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
_MIN_GAIN = 0.002
# As a method, a given start is called this, followed by its plug-in's name.
_START_PREFIX = f"{GIVEN_START}, for "


def scores_given_start(results: pd.DataFrame, plug_ins: Collection[str]) -> pd.Series:
    """Return whether each round scores the start that one of the `plug_ins` was given."""
    run_columns = results.filter(["method", "sets", "codec", "seed", "epsilon", "condition"])
    scored = results[results.inertia.notna() & results.method.isin(list(plug_ins))]
    rounds_by_run = scored["round"].groupby([run_columns[name] for name in run_columns])
    first_scored_round = rounds_by_run.transform("min")
    return results["round"] == first_scored_round.reindex(results.index)


def credit_methods(results: pd.DataFrame) -> pd.DataFrame:
    """Return the rounds of results.csv, each with the method that made its model as its `method`.

    The start that a plug-in was given becomes a method of its own. So does k-FED as published.
    """
    if "given_start" in results:
        is_start = results.given_start
    else:
        # The files of fedkr 0.3 and earlier lack that column.
        is_start = scores_given_start(results, set(results.method) - set(METHOD_TITLES))
    methods = results.method.mask(is_start, _START_PREFIX + results.method)

    if "local_k" in results:
        k_fed_names = results.local_k.dropna().astype(int).map(k_fed_method_name)
        methods.update(k_fed_names)
    return results.assign(method=methods)


def is_given_start(table: pd.DataFrame) -> pd.Series:
    """Return whether each row is about the start that a plug-in was given."""
    return base_methods(table.method) == GIVEN_START


def plug_in_of_start(start: str) -> str:
    """Return the method that began from that start. Any other method's name comes back as it is."""
    return start.removeprefix(_START_PREFIX)


def rankable_rows(table: pd.DataFrame, results: pd.DataFrame, inertia_column: str) -> pd.DataFrame:
    """Return the rows of `table` that can win: all but those of plug-ins that gain nothing.

    `table` has means over the seeds of one condition's `results`.
    """
    starts = mean_over_seeds(results[is_given_start(results)])
    if starts.empty:
        return table

    starts = starts.assign(method=starts.method.map(plug_in_of_start))
    if _has_only_noisy_inertia(results):
        # No gain can be told from the noise.
        return table[~is_given_start(table) & ~table.method.isin(starts.method)]

    model_columns = [name for name in ("method", "sets", "codec", "epsilon") if name in table]
    start_by_model = starts.set_index(model_columns).value.rename("start")
    start_inertia = table.join(start_by_model, on=model_columns).start
    has_gained = table[inertia_column] < (1 - _MIN_GAIN) * start_inertia
    return table[has_gained | start_inertia.isna()]


def partial_scoring_caveat(results: pd.DataFrame) -> str:
    """Say why these runs can't be ranked at all, or "" if every model was scored on all rows."""
    if "coverage" not in results:
        return ""

    min_coverage = results.dropna(subset="inertia").coverage.min()
    if min_coverage < 1:
        return (
            f"Some models were scored on only {format_percent_below_100(min_coverage)} of the "
            "rows, so their scores can't be compared. Run them anew with --score all, and with "
            "every site."
        )
    return ""


def caveats(results: pd.DataFrame) -> list[str]:
    """Return what a reader must know to compare the methods of results from `credit_methods`."""
    results = without_references(results)
    messages = []
    if partial_scoring := partial_scoring_caveat(results):
        messages.append(partial_scoring)
    messages.extend(_plug_in_caveats(results))
    messages.extend(_one_shot_caveats(results))
    if _has_only_noisy_inertia(results):
        messages.append(
            "Under --noise secure every inertia is a noisy estimate. Close methods can't be told "
            "apart, and plug-ins are not ranked."
        )

    has_objective = results.filter(OBJECTIVE_NAMES).notna().any(axis=1) & ~is_given_start(results)
    if has_objective.any() and results.method.nunique() > 1:
        titles = _list_titles(results.method[has_objective])
        messages.append(f"Inertia is not the objective of {titles}.")
    return messages


def _plug_in_caveats(results: pd.DataFrame) -> Iterator[str]:
    """Say which plug-ins began from fedkr's start, and which of them gained nothing on it."""
    plug_ins = results.method[is_given_start(results)].map(plug_in_of_start)
    if plug_ins.empty:
        return

    is_plug_in = results.method.isin(plug_ins)
    others = results[~is_plug_in & ~is_given_start(results)]
    message = f"Round 1 of {_list_titles(plug_ins)} scores fedkr's start, which is shown apart."
    if results["round"][is_plug_in].max() > others["round"].max():
        message += " A further round scores its last step."
    yield message

    if _has_only_noisy_inertia(results):
        return
    per_condition = [_plug_ins_without_gain(rounds) for _, rounds in by_condition(results)]
    unranked = [name for names in per_condition for name in names]
    if unranked:
        is_everywhere = all(names == per_condition[0] for names in per_condition)
        where = "" if is_everywhere else " under some conditions"
        yield (
            f"Not ranked{where}, for a gain of under {_MIN_GAIN:.1%} on that start: "
            f"{_list_titles(pd.Series(unranked))}."
        )


def _plug_ins_without_gain(results: pd.DataFrame) -> list[str]:
    """Return the plug-ins that never improve on their start, under one condition."""
    rankable = set(rankable_rows(mean_over_seeds(results), results, "value").method)
    plug_ins = results.method[is_given_start(results)].map(plug_in_of_start).unique()
    return [name for name in plug_ins if name not in rankable]


def _one_shot_caveats(results: pd.DataFrame) -> Iterator[str]:
    """Say where --dropout and --fraction treat a one-shot method unlike the others."""
    is_one_shot = base_methods(results.method) == "kfed"
    if is_one_shot.all() or "dropout" not in results:
        return

    one_shot = results[is_one_shot]
    if (one_shot.dropout > 0).any():
        yield (
            f"Clients can drop out of the one upload of {_list_titles(one_shot.method)}, but not "
            "of the other methods' starts, which favours those."
        )
    if (one_shot.fraction < 1).any():
        titles = _list_titles(one_shot.method)
        yield f"--fraction samples rounds, so every client uploads to {titles}."


def _has_only_noisy_inertia(results: pd.DataFrame) -> bool:
    """Return whether the sites told no true inertia, as real ones under noise would not."""
    return "epsilon_spent" in results and "noisy_inertia" not in results


def _list_titles(methods: pd.Series) -> str:
    return format_list([method_title(method) for method in methods.unique()])
