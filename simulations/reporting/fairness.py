"""Which models of a comparison a method is credited with, and where the comparison is not fair."""

from collections.abc import Collection, Iterator

import pandas as pd

from fedkr.errors import listing
from fedkr.queries.scores import OBJECTIVES
from simulations.options import METHODS, START, method_title, published_k_fed
from simulations.reporting.formatting import floor_percent
from simulations.reporting.frontier import by_condition, families, federated, over_seeds

# The share of its start's inertia that a plug-in must gain to be ranked. The compact codec's
# rounding alone moves an inertia by up to 0.15%.
_LEAST_GAIN = 0.002
_START_OF = f"{START}, for "


def given_starts(results: pd.DataFrame, plug_ins: Collection[str]) -> pd.Series:
    """Whether each round scores the start that one of the `plug_ins` was given."""
    run = results.filter(["method", "sets", "codec", "seed", "epsilon", "condition"])
    scored = results[results.inertia.notna() & results.method.isin(list(plug_ins))]
    first = scored["round"].groupby([run[name] for name in run]).transform("min")
    return results["round"] == first.reindex(results.index)


def credited(results: pd.DataFrame) -> pd.DataFrame:
    """The rounds of results.csv, each with the method that made its model as its `method`.

    The start that a plug-in was given becomes a method of its own. So does k-FED as published.
    """
    if "given_start" in results:
        was_given = results.given_start
    else:  # fedkr 0.3 and earlier
        was_given = given_starts(results, set(results.method) - set(METHODS))
    methods = results.method.mask(was_given, _START_OF + results.method)
    if "local_k" in results:
        published = results.local_k.dropna().astype(int).map(published_k_fed)
        methods.update(published)
    return results.assign(method=methods)


def is_start(table: pd.DataFrame) -> pd.Series:
    """Whether each line is about the start that a plug-in was given."""
    return families(table.method) == START


def plug_in_of(start: str) -> str:
    """The method that began from that start."""
    return start.removeprefix(_START_OF)


def ranked(table: pd.DataFrame, results: pd.DataFrame, value: str) -> pd.DataFrame:
    """The lines of `table` that can win: all but those of plug-ins that gain nothing.

    `table` has means over the seeds of one condition's `results`, with the inertia as `value`.
    """
    starts = over_seeds(results[is_start(results)])
    if starts.empty:
        return table
    starts = starts.assign(method=starts.method.map(plug_in_of))
    if _is_noisy(results):  # then no gain can be told from the noise
        return table[~is_start(table) & ~table.method.isin(starts.method)]
    model = [name for name in ("method", "sets", "codec", "epsilon") if name in table]
    start_inertia = table.join(starts.set_index(model).value.rename("start"), on=model).start
    gains = table[value] < (1 - _LEAST_GAIN) * start_inertia
    return table[gains | start_inertia.isna()]


def partly_scored(results: pd.DataFrame) -> str:
    """Why these runs can't be ranked at all. Empty if every model was scored on all the rows."""
    if "coverage" not in results:
        return ""
    least = results.dropna(subset="inertia").coverage.min()
    if not least < 1:
        return ""
    return (
        f"Some models were scored on only {floor_percent(least)} of the rows, so their scores "
        "can't be compared. Run them anew with --score all, and with every site."
    )


def caveats(results: pd.DataFrame) -> list[str]:
    """What a reader must know to compare the methods of these `credited` results."""
    results = federated(results)
    found = [partly_scored(results), *_of_plug_ins(results), *_of_one_shot_methods(results)]
    if _is_noisy(results):
        found.append(
            "Under --noise secure every inertia is a noisy estimate. Close methods can't be told "
            "apart, and plug-ins are not ranked."
        )
    aims = results.filter(OBJECTIVES).notna().any(axis=1) & ~is_start(results)
    if aims.any() and results.method.nunique() > 1:
        found.append(f"Inertia is not the objective of {_titles(results.method[aims])}.")
    return [caveat for caveat in found if caveat]


def _of_plug_ins(results: pd.DataFrame) -> Iterator[str]:
    plug_ins = results.method[is_start(results)].map(plug_in_of)
    if plug_ins.empty:
        return
    own = results.method.isin(plug_ins)
    others = results[~own & ~is_start(results)]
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
    gaining = set(ranked(over_seeds(results), results, "value").method)
    plug_ins = results.method[is_start(results)].map(plug_in_of).unique()
    return [name for name in plug_ins if name not in gaining]


def _of_one_shot_methods(results: pd.DataFrame) -> Iterator[str]:
    is_one_shot = families(results.method) == "kfed"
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
    return listing([method_title(method) for method in methods.unique()])
