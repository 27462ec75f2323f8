"""From a tidy table of rounds to curves, frontiers, and the bytes needed for a given inertia."""

import numpy as np
import pandas as pd

from fedkr.errors import FedkrError
from simulations.options import DIRECTIONS, METHODS

PLAIN = ("fkm", "exact", "kfed", "dkm", "idec", "neighbours")
PLAIN_KIND, KHATRI_RAO = "plain k-means", "Khatri-Rao"
_MODEL = ["method", "codec", "sets"]
_BYTES = [f"bytes_{direction}" for direction in DIRECTIONS]


def kinds(methods: pd.Series) -> pd.Series:
    """A plug-in, and --sets auto, can be of either kind, and keep their names."""
    known = {method: PLAIN_KIND if method in PLAIN else KHATRI_RAO for method in METHODS}
    del known["kr-auto"]
    return methods.map(lambda method: known.get(method, method))


def folder_name(method: str, sets: str, codec: str, seed: int, epsilon: float | None) -> str:
    """Of a run's folder in a comparison."""
    return f"{method}-{sets}-{codec}-seed{seed}" + (f"-epsilon{epsilon}" if epsilon else "")


def with_totals(results: pd.DataFrame) -> pd.DataFrame:
    scored = results.dropna(subset="inertia")
    if "holdout_inertia" in scored:
        scored = scored.assign(holdout_per_row=scored.holdout_inertia / scored.holdout_rows)
    return scored.assign(
        bytes_total=scored.bytes_down + scored.bytes_up, per_row=scored.inertia / scored.rows
    )


def on_held_out_rows(results: pd.DataFrame) -> pd.DataFrame:
    """The same table, with the held-out rows in the place of the training rows."""
    scored = results.dropna(subset="inertia").reindex(columns=["method", "holdout_inertia"])
    for method, count in scored.groupby("method").holdout_inertia.count().items():
        if not count:
            raise FedkrError(f"The run {method} has no held-out rows. Run it with --holdout 0.2.")
    return results.assign(inertia=results.holdout_inertia, rows=results.holdout_rows)


def over_seeds(results: pd.DataFrame) -> pd.DataFrame:
    """A point for each model and round: the mean over seeds, and the lowest and highest."""
    groups = with_totals(results).groupby([*_MODEL, "round"], sort=False)
    points = groups[["per_row", *_BYTES]].mean()
    return points.assign(low=groups.per_row.min(), high=groups.per_row.max()).reset_index()


def frontier(points: pd.DataFrame, direction: str) -> pd.DataFrame:
    """The points that no other beats in both bytes and inertia."""
    points = points.sort_values([f"bytes_{direction}", "per_row"])
    return points[points.per_row < points.per_row.cummin().shift(fill_value=np.inf)]


def last_rounds(results: pd.DataFrame) -> pd.DataFrame:
    return with_totals(results).groupby([*_model_of(results), "seed"], sort=False).tail(1)


def _model_of(results: pd.DataFrame) -> list[str]:
    return [*_MODEL, "epsilon"] if "epsilon" in results else _MODEL


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Each model's last round, over seeds."""
    last = last_rounds(results)
    groups = last.groupby(_model_of(results), sort=False)
    table = groups.per_row.agg(inertia_per_row="mean", lowest="min", highest="max")
    others = ["holdout_per_row", "bytes_down", "bytes_up", "nmi", "acc", "objective"]
    others = [name for name in others if name in last]
    return table.join(groups[others].mean()).reset_index()


def best_by_epsilon(results: pd.DataFrame) -> pd.DataFrame:
    """Each method's best model at each ε."""
    summary = summarise(results)
    return summary.loc[summary.groupby(["method", "epsilon"], sort=False).inertia_per_row.idxmin()]


def default_target(points: pd.DataFrame) -> float:
    """Within 1% of an inertia that plain and Khatri-Rao models both reach.

    Where it can, it is the best plain model's first, so that no baseline pays for slow rounds.
    """
    if points.method.isin(list(METHODS)).any():  # a poor plug-in must not set the mark
        points = points[points.method.isin(list(METHODS))]
    plain = points.method.isin(PLAIN)
    at_once = points[plain].groupby(_MODEL).per_row.first().min()
    return 1.01 * float(np.fmax(at_once, points.groupby(plain).per_row.min().max()))


def bytes_to_reach(points: pd.DataFrame, target: float) -> pd.DataFrame:
    """For each method and codec, the fewest bytes over all its sizes and rounds. NaN is never.

    `sets` and `round` say where the fewest bytes down are found.
    """
    keys = ["method", "codec"]
    reached = points[points.per_row <= target].sort_values("bytes_down").groupby(keys)
    table = reached[["sets", "round"]].first().join(reached[_BYTES].min())
    return points[keys].drop_duplicates().join(table, on=keys).reset_index(drop=True)


def gains(needed: pd.DataFrame) -> pd.DataFrame:
    """How many times fewer bytes: from the structure at each codec, and from each codec."""
    needed = needed[needed.method.isin(list(METHODS))]
    best = {
        key: part[_BYTES].min() for key, part in needed.groupby([kinds(needed.method), "codec"])
    }
    rows = {}
    for codec in needed.codec.unique():
        if (PLAIN_KIND, codec) in best and (KHATRI_RAO, codec) in best:
            rows[f"structure, both with {codec}"] = (
                best[PLAIN_KIND, codec] / best[KHATRI_RAO, codec]
            )
    for model, codec in best:
        if codec != "float32" and (model, "float32") in best:
            rows[f"{codec} over float32, for {model}"] = best[model, "float32"] / best[model, codec]
    return pd.DataFrame(list(rows.values()), list(rows), _BYTES).dropna()
