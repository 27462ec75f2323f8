"""Reduce a table of rounds to means over the seeds, frontiers, and the bytes to a given inertia.

Three kinds of table pass through here:

- `results` has a row for each round of each run, as results.csv does.
- `points` has a row for each model and round, from `mean_over_seeds`.
- A `summary` has a row for each model, from `summarise_last_rounds`.

A model is a method with its codec and sets, and its ε and condition if the results have those.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from simulations.method_names import METHOD_TITLES, REFERENCE_METHODS, base_method
from simulations.options import CONDITION_TYPES, TRAFFIC_DIRECTIONS
from simulations.reporting.scores import SCORE_SPECS, with_per_row_scores

PLAIN_METHODS = ("fkm", "exact", "kfed", "dkm", "idec", "neighbours", "mixture")
PLAIN_KIND = "plain k-means"
KHATRI_RAO_KIND = "Khatri-Rao"

_MODEL_COLUMNS = ["method", "codec", "sets"]
_BYTES_COLUMNS = [f"bytes_{direction}" for direction in TRAFFIC_DIRECTIONS]
# What a summary averages besides the inertia, in the order of summary.csv.
_AVERAGED_COLUMNS = (
    "holdout_per_row",
    "bytes_down",
    "bytes_up",
    "nmi",
    "acc",
    "objective",
    "ari",
    "purity",
    "log_likelihood",
    "silhouette",
)
# The default target over an inertia that both kinds reach. Larger is reached in fewer rounds.
_TARGET_RATIO = 1.01


def base_methods(methods: pd.Series) -> pd.Series:
    """Return the methods without the settings that set two of one kind apart."""
    return methods.map(base_method)


def method_kinds(methods: pd.Series) -> pd.Series:
    """Return each method's kind, which is `PLAIN_KIND` or `KHATRI_RAO_KIND`.

    A plug-in and --sets auto can be of either kind, and keep their names. So do the references.
    """
    kinds = {}
    for method in METHOD_TITLES:
        if method not in ("kr-auto", *REFERENCE_METHODS):
            kinds[method] = PLAIN_KIND if method in PLAIN_METHODS else KHATRI_RAO_KIND
    return methods.map(lambda method: kinds.get(base_method(method), method))


def run_folder_name(method: str, sets: str, codec: str, seed: int, epsilon: float | None) -> str:
    """Return the name of a run's folder in a comparison."""
    name = f"{method}-{sets}-{codec}-seed{seed}"
    return f"{name}-epsilon{epsilon}" if epsilon else name


def by_condition(results: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each condition's words and rounds. Nothing is ever averaged over conditions."""
    if "condition" not in results:
        yield "", results
        return
    for condition, rounds in results.groupby("condition", sort=False):
        yield str(condition), rounds


def without_references(results: pd.DataFrame) -> pd.DataFrame:
    """Drop the rounds of the references, which send nothing."""
    return results[~results.method.isin(REFERENCE_METHODS)]


def mean_over_seeds(results: pd.DataFrame, score: str = "inertia") -> pd.DataFrame:
    """Return a point for each model and round: that score's mean `value`, its `low` and `high`.

    An inertia is for one row. The points have the mean bytes in each direction too.
    """
    scored = with_per_row_scores(results).reset_index(drop=True)
    scored = scored.assign(value=scored[SCORE_SPECS[score].column]).dropna(subset="value")
    scored = _extend_ended_runs(scored)

    groups = scored.groupby([*_model_columns(results), "round"], sort=False)
    points = groups[["value", *_BYTES_COLUMNS]].mean()
    return points.assign(low=groups.value.min(), high=groups.value.max()).reset_index()


def pareto_frontier(points: pd.DataFrame, cost_column: str) -> pd.DataFrame:
    """Return the points that no other beats in both their cost and their value, cheapest first."""
    points = points.sort_values([cost_column, "value"])
    best_before = points.value.cummin().shift(fill_value=np.inf)
    return points[points.value < best_before]


def last_rounds(results: pd.DataFrame) -> pd.DataFrame:
    """Return each run's last scored round, with the columns of `with_per_row_scores`."""
    scored = with_per_row_scores(results)
    return scored.groupby([*_model_columns(results), "seed"], sort=False).tail(1)


def summarise_last_rounds(results: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each model, with the means of its last round over the seeds.

    Each NAME has its standard deviation as NAME_sd. `lowest` and `highest` are of the inertia.
    """
    last = last_rounds(results).rename(columns={"per_row": "inertia_per_row"})
    groups = last.groupby(_model_columns(results), sort=False)
    averaged = [name for name in _AVERAGED_COLUMNS if name in last]

    inertias = groups.inertia_per_row.agg(inertia_per_row="mean", lowest="min", highest="max")
    means = groups[averaged].mean()
    sds = groups[["inertia_per_row", *averaged]].std().add_suffix("_sd")
    conditions = groups[[name for name in CONDITION_TYPES if name in last]].max()
    n_seeds = groups.size().rename("seeds")
    return pd.concat([inertias, means, sds, conditions, n_seeds], axis=1).reset_index()


def best_by_epsilon(results: pd.DataFrame) -> pd.DataFrame:
    """Return the summary of each method's best model at each ε."""
    summary = summarise_last_rounds(results)
    best_indices = summary.groupby(["method", "epsilon"], sort=False).inertia_per_row.idxmin()
    return summary.loc[best_indices]


def default_target(points: pd.DataFrame) -> float:
    """Choose a target within 1% of an inertia that plain and Khatri-Rao models both reach.

    Where it can, it is the best plain model's first, so that no baseline pays for slow rounds.
    """
    # A poor plug-in must not set the mark.
    is_built_in = base_methods(points.method).isin(list(METHOD_TITLES))
    if is_built_in.any():
        points = points[is_built_in]

    is_plain = base_methods(points.method).isin(PLAIN_METHODS)
    best_plain_first_round = points[is_plain].groupby(_MODEL_COLUMNS).value.first().min()
    reached_by_both = points.groupby(is_plain).value.min().max()
    return _TARGET_RATIO * float(np.fmax(best_plain_first_round, reached_by_both))


def bytes_to_reach(points: pd.DataFrame, target: float) -> pd.DataFrame:
    """Find each method's fewest bytes to the target under each codec, over its sizes and rounds.

    NaN means never. `sets` and `round` say where the fewest bytes down are found.
    """
    keys = ["method", "codec"]
    reached = points[points.value <= target].sort_values("bytes_down").groupby(keys)
    cheapest = reached[["sets", "round"]].first().join(reached[_BYTES_COLUMNS].min())
    return points[keys].drop_duplicates().join(cheapest, on=keys).reset_index(drop=True)


def byte_savings(needed: pd.DataFrame) -> pd.DataFrame:
    """Compute how many times fewer bytes the structure needs at each codec, and each codec does.

    `needed` is from `bytes_to_reach`. The result's index names each saving.
    """
    needed = needed[base_methods(needed.method).isin(list(METHOD_TITLES))]
    groups = needed.groupby([method_kinds(needed.method), "codec"])
    fewest = {kind_and_codec: group[_BYTES_COLUMNS].min() for kind_and_codec, group in groups}

    savings = {}
    for codec in needed.codec.unique():
        if (PLAIN_KIND, codec) in fewest and (KHATRI_RAO_KIND, codec) in fewest:
            ratios = fewest[PLAIN_KIND, codec] / fewest[KHATRI_RAO_KIND, codec]
            savings[f"structure, both with {codec}"] = ratios
    for kind, codec in fewest:
        if codec != "float32" and (kind, "float32") in fewest:
            ratios = fewest[kind, "float32"] / fewest[kind, codec]
            savings[f"{codec} over float32, for {kind}"] = ratios

    table = pd.DataFrame(list(savings.values()), index=list(savings), columns=_BYTES_COLUMNS)
    return table.dropna()


def _model_columns(results: pd.DataFrame) -> list[str]:
    """Return the columns that tell one model from another in these results."""
    return [*_MODEL_COLUMNS, *(name for name in ("epsilon", "condition") if name in results)]


def _extend_ended_runs(rounds: pd.DataFrame) -> pd.DataFrame:
    """Let a run's last round stand for those that only other seeds have, as under --tol.

    Otherwise the late means would be of the seeds that went on, and could beat every real mean.
    """
    if "seed" not in rounds:
        return rounds

    model_columns = _model_columns(rounds)
    longest = rounds.groupby(model_columns)["round"].transform("max")
    last = rounds.groupby([*model_columns, "seed"]).tail(1)
    n_missing = longest[last.index] - last["round"]
    copies = last.loc[last.index.repeat(n_missing)]
    copies = copies.assign(round=copies["round"] + copies.groupby(level=0).cumcount() + 1)
    if len(copies) == 0:
        return rounds
    return pd.concat([rounds, copies]).sort_index(kind="stable")
