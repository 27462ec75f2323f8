"""From a table of rounds to the curves of a figure, and the panels that they go in."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from simulations.method_names import REFERENCE_METHODS, base_method
from simulations.reporting.result_summaries import (
    best_by_epsilon,
    by_condition,
    mean_over_seeds,
    pareto_frontier,
)
from simulations.reporting.scores import SCORE_SPECS

_WORSE = 1.01  # times its best, from which a run is shown to end worse


class FigureSpec(NamedTuple):
    """What a figure shows."""

    x_columns: tuple[str, ...] = ("bytes_down",)  # columns of the rounds, each with its panels
    score_name: str = "inertia"  # among `SCORE_SPECS`
    every_round: bool = False  # every size's rounds, in place of each method's frontier
    target: float | None = None

    @property
    def is_frontier(self) -> bool:
        """A score against labels has none, since no run could pick its best round by it."""
        by_bytes = self.x_columns[0].startswith("bytes")
        return by_bytes and SCORE_SPECS[self.score_name].lower_is_better and not self.every_round


class Curve(NamedTuple):
    method: str
    points: pd.DataFrame  # of `mean_over_seeds`
    sets: str = ""  # if it is of one size
    is_reference: bool = False  # it sends nothing, and so lies across the panel
    worse_later_rounds: pd.DataFrame | None = (
        None  # the rounds after a frontier's end, where they get worse
    )


class Panel(NamedTuple):
    condition: str
    codec: str
    x: str
    curves: list[Curve]


def make_panels(results: pd.DataFrame, view: FigureSpec) -> Iterator[Panel]:
    if "epsilon" in results and view.x_columns != ("epsilon",):  # then each ε is a condition
        given = results.get("condition", pd.Series("", results.index))
        named = (given + results.epsilon.map(", ε {:g}".format)).str.removeprefix(", ")
        results = results.assign(condition=named).drop(columns="epsilon")
    for x in view.x_columns:
        for condition, part in by_condition(results):
            for codec, own in part.groupby("codec", sort=False):
                curves = _by_epsilon(own, view) if x == "epsilon" else _by_round(own, x, view)
                yield Panel(condition, str(codec), x, list(curves))


def _by_epsilon(results: pd.DataFrame, view: FigureSpec) -> Iterator[Curve]:
    points = (
        mean_over_seeds(results, view.score_name).groupby(["method", "sets", "epsilon"]).tail(1)
    )
    best = points.merge(best_by_epsilon(results)[["method", "sets", "epsilon"]])
    for method, own in best.groupby("method", sort=False):
        flat = base_method(str(method)) in REFERENCE_METHODS
        yield Curve(str(method), own.sort_values("epsilon"), own.sets.iloc[0] if flat else "", flat)


def _by_round(results: pd.DataFrame, x: str, view: FigureSpec) -> Iterator[Curve]:
    for name, own in mean_over_seeds(results, view.score_name).groupby("method", sort=False):
        method, flat = str(name), base_method(str(name)) in REFERENCE_METHODS
        if not view.is_frontier:
            for sets, rounds in own.groupby("sets", sort=False):
                yield Curve(method, rounds, str(sets), flat)
            continue
        best = pareto_frontier(own, x)
        end = best.iloc[-1]
        later = own[(own.sets == end.sets) & (own["round"] >= end["round"])]
        ending = later if later.value.iloc[-1] > _WORSE * end.value else None
        yield Curve(method, best, end.sets if flat else "", flat, ending)
