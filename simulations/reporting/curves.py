"""Turn a table of rounds into the curves of a figure, and the panels that they go in."""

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

# A run whose last score is over this many times its best is shown to end worse.
# Lower draws smaller setbacks too.
_WORSE_ENDING_RATIO = 1.01


class FigureSpec(NamedTuple):
    """A figure's spec says what it shows."""

    x_columns: tuple[str, ...] = ("bytes_down",)  # columns of the rounds, each with its panels
    score_name: str = "inertia"  # among `SCORE_SPECS`
    every_round: bool = False  # every size's rounds, in place of each method's frontier
    target: float | None = None  # an inertia for one row, which is marked with a line

    @property
    def is_frontier(self) -> bool:
        """Return whether each method is drawn as its best score for at most so many bytes.

        A score against labels has no frontier, since no run could pick its best round by it.
        """
        by_bytes = self.x_columns[0].startswith("bytes")
        return by_bytes and SCORE_SPECS[self.score_name].lower_is_better and not self.every_round


class Curve(NamedTuple):
    """A curve is one line of a panel: a method's frontier, or the rounds of one of its sizes."""

    method: str
    points: pd.DataFrame  # rows of `mean_over_seeds`
    sets: str = ""  # if it is of one size
    is_reference: bool = False  # it sends nothing, and so lies across the panel
    # The rounds after a frontier's end, where they get worse.
    worse_later_rounds: pd.DataFrame | None = None


class Panel(NamedTuple):
    """A panel holds the curves of one condition and codec, against the column `x`."""

    condition: str
    codec: str
    x: str
    curves: list[Curve]


def make_panels(results: pd.DataFrame, spec: FigureSpec) -> Iterator[Panel]:
    """Yield a panel for each x column, condition and codec."""
    if "epsilon" in results and spec.x_columns != ("epsilon",):
        results = _with_epsilon_as_condition(results)

    for x in spec.x_columns:
        for condition, condition_rounds in by_condition(results):
            for codec, rounds in condition_rounds.groupby("codec", sort=False):
                if x == "epsilon":
                    curves = _curves_over_epsilon(rounds, spec)
                else:
                    curves = _curves_over_rounds(rounds, x, spec)
                yield Panel(condition, str(codec), x, list(curves))


def _with_epsilon_as_condition(results: pd.DataFrame) -> pd.DataFrame:
    """Move ε into the words of the condition, so that each ε gets a panel."""
    conditions = results.get("condition", pd.Series("", results.index))
    with_epsilon = conditions + results.epsilon.map(", ε {:g}".format)
    return results.assign(condition=with_epsilon.str.removeprefix(", ")).drop(columns="epsilon")


def _curves_over_epsilon(results: pd.DataFrame, spec: FigureSpec) -> Iterator[Curve]:
    """Yield a curve for each method, through the last round of its best size at each ε."""
    model_columns = ["method", "sets", "epsilon"]
    last_points = mean_over_seeds(results, spec.score_name).groupby(model_columns).tail(1)
    best_points = last_points.merge(best_by_epsilon(results)[model_columns])
    for name, points in best_points.groupby("method", sort=False):
        method = str(name)
        is_reference = base_method(method) in REFERENCE_METHODS
        sets = points.sets.iloc[0] if is_reference else ""
        yield Curve(method, points.sort_values("epsilon"), sets, is_reference)


def _curves_over_rounds(results: pd.DataFrame, x: str, spec: FigureSpec) -> Iterator[Curve]:
    """Yield each method's frontier, or else a curve for each of its sizes."""
    for name, points in mean_over_seeds(results, spec.score_name).groupby("method", sort=False):
        method = str(name)
        is_reference = base_method(method) in REFERENCE_METHODS
        if spec.is_frontier:
            yield _frontier_curve(method, points, x, is_reference)
        else:
            for sets, rounds in points.groupby("sets", sort=False):
                yield Curve(method, rounds, str(sets), is_reference)


def _frontier_curve(method: str, points: pd.DataFrame, x: str, is_reference: bool) -> Curve:
    """Return a method's frontier, with the rest of its best run if that ends worse."""
    frontier = pareto_frontier(points, x)
    best = frontier.iloc[-1]
    later_rounds = points[(points.sets == best.sets) & (points["round"] >= best["round"])]
    ends_worse = later_rounds.value.iloc[-1] > _WORSE_ENDING_RATIO * best.value
    sets = best.sets if is_reference else ""
    return Curve(method, frontier, sets, is_reference, later_rounds if ends_worse else None)
