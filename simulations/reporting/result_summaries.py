"""From a tidy table of rounds to curves, frontiers, and the bytes needed for a given inertia."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from simulations.method_names import METHOD_TITLES, REFERENCE_METHODS, base_method
from simulations.options import CONDITION_TYPES, TRAFFIC_DIRECTIONS
from simulations.reporting.scores import SCORE_SPECS, with_per_row_scores

PLAIN_METHODS = ("fkm", "exact", "kfed", "dkm", "idec", "neighbours", "mixture")
PLAIN_KIND, KHATRI_RAO_KIND = "plain k-means", "Khatri-Rao"
_MODEL = ["method", "codec", "sets"]
_BYTES = [f"bytes_{direction}" for direction in TRAFFIC_DIRECTIONS]


def base_methods(methods: pd.Series) -> pd.Series:
    """The methods without the settings that set two of one kind apart."""
    return methods.map(base_method)


def method_kinds(methods: pd.Series) -> pd.Series:
    """A plug-in, and --sets auto, can be of either kind, and keep their names."""
    known = {
        method: PLAIN_KIND if method in PLAIN_METHODS else KHATRI_RAO_KIND
        for method in METHOD_TITLES
    }
    known = {
        name: own for name, own in known.items() if name not in ("kr-auto", *REFERENCE_METHODS)
    }
    return methods.map(lambda method: known.get(base_method(method), method))


def run_folder_name(method: str, sets: str, codec: str, seed: int, epsilon: float | None) -> str:
    """Of a run's folder in a comparison."""
    return f"{method}-{sets}-{codec}-seed{seed}" + (f"-epsilon{epsilon}" if epsilon else "")


def by_condition(results: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each condition's words and rounds. Nothing is ever averaged over conditions."""
    if "condition" not in results:
        yield "", results
        return
    yield from ((str(name), own) for name, own in results.groupby("condition", sort=False))


def without_references(results: pd.DataFrame) -> pd.DataFrame:
    """Without the references, which send nothing."""
    return results[~results.method.isin(REFERENCE_METHODS)]


def mean_over_seeds(results: pd.DataFrame, score: str = "inertia") -> pd.DataFrame:
    """A point for each model and round: that score's mean `value`, its `low` and its `high`."""
    scored = with_per_row_scores(results).reset_index(drop=True)
    scored = scored.assign(value=scored[SCORE_SPECS[score].column]).dropna(subset="value")
    scored = _with_ended_runs(scored)
    groups = scored.groupby([*_model_of(results), "round"], sort=False)
    points = groups[["value", *_BYTES]].mean()
    return points.assign(low=groups.value.min(), high=groups.value.max()).reset_index()


def _with_ended_runs(rounds: pd.DataFrame) -> pd.DataFrame:
    """Let a run's last round stand for those that only other seeds have, as under --tol.

    Otherwise the late means would be of the seeds that went on, and could beat every real mean.
    """
    if "seed" not in rounds:
        return rounds
    model = _model_of(rounds)
    longest = rounds.groupby(model)["round"].transform("max")
    last = rounds.groupby([*model, "seed"]).tail(1)
    repeated = last.loc[last.index.repeat(longest[last.index] - last["round"])]
    repeated = repeated.assign(round=repeated["round"] + repeated.groupby(level=0).cumcount() + 1)
    return pd.concat([rounds, repeated]).sort_index(kind="stable") if len(repeated) else rounds


def pareto_frontier(points: pd.DataFrame, cost: str) -> pd.DataFrame:
    """The points that no other beats in both that column and their value."""
    points = points.sort_values([cost, "value"])
    return points[points.value < points.value.cummin().shift(fill_value=np.inf)]


def last_rounds(results: pd.DataFrame) -> pd.DataFrame:
    return with_per_row_scores(results).groupby([*_model_of(results), "seed"], sort=False).tail(1)


def _model_of(results: pd.DataFrame) -> list[str]:
    return [*_MODEL, *(name for name in ("epsilon", "condition") if name in results)]


def summarise_last_rounds(results: pd.DataFrame) -> pd.DataFrame:
    """Each model's last round: the mean over the seeds, and as NAME_sd the standard deviation."""
    last = last_rounds(results).rename(columns={"per_row": "inertia_per_row"})
    groups = last.groupby(_model_of(results), sort=False)
    table = groups.inertia_per_row.agg(inertia_per_row="mean", lowest="min", highest="max")
    others = ["holdout_per_row", "bytes_down", "bytes_up", "nmi", "acc", "objective", "ari"]
    others = [name for name in (*others, "purity", "log_likelihood", "silhouette") if name in last]
    spreads = groups[["inertia_per_row", *others]].std().add_suffix("_sd")
    conditions = groups[[name for name in CONDITION_TYPES if name in last]].max()
    parts = [groups[others].mean(), spreads, conditions, groups.size().rename("seeds")]
    return pd.concat([table, *parts], axis=1).reset_index()


def best_by_epsilon(results: pd.DataFrame) -> pd.DataFrame:
    """Each method's best model at each ε."""
    summary = summarise_last_rounds(results)
    return summary.loc[summary.groupby(["method", "epsilon"], sort=False).inertia_per_row.idxmin()]


def default_target(points: pd.DataFrame) -> float:
    """Within 1% of an inertia that plain and Khatri-Rao models both reach.

    Where it can, it is the best plain model's first, so that no baseline pays for slow rounds.
    """
    is_built_in = base_methods(points.method).isin(list(METHOD_TITLES))
    if is_built_in.any():  # a poor plug-in must not set the mark
        points = points[is_built_in]
    plain = base_methods(points.method).isin(PLAIN_METHODS)
    at_once = points[plain].groupby(_MODEL).value.first().min()
    return 1.01 * float(np.fmax(at_once, points.groupby(plain).value.min().max()))


def bytes_to_reach(points: pd.DataFrame, target: float) -> pd.DataFrame:
    """For each method and codec, the fewest bytes over all its sizes and rounds. NaN is never.

    `sets` and `round` say where the fewest bytes down are found.
    """
    keys = ["method", "codec"]
    reached = points[points.value <= target].sort_values("bytes_down").groupby(keys)
    table = reached[["sets", "round"]].first().join(reached[_BYTES].min())
    return points[keys].drop_duplicates().join(table, on=keys).reset_index(drop=True)


def byte_savings(needed: pd.DataFrame) -> pd.DataFrame:
    """How many times fewer bytes: from the structure at each codec, and from each codec."""
    needed = needed[base_methods(needed.method).isin(list(METHOD_TITLES))]
    best = {
        key: part[_BYTES].min()
        for key, part in needed.groupby([method_kinds(needed.method), "codec"])
    }
    rows = {}
    for codec in needed.codec.unique():
        if (PLAIN_KIND, codec) in best and (KHATRI_RAO_KIND, codec) in best:
            rows[f"structure, both with {codec}"] = (
                best[PLAIN_KIND, codec] / best[KHATRI_RAO_KIND, codec]
            )
    for model, codec in best:
        if codec != "float32" and (model, "float32") in best:
            rows[f"{codec} over float32, for {model}"] = best[model, "float32"] / best[model, codec]
    return pd.DataFrame(list(rows.values()), list(rows), _BYTES).dropna()
