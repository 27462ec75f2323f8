"""`fedkr plot` draws saved runs, a comparison, or a model's protocentroids."""

from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.errors import FedkrError
from fedkr.storage.model_file import SavedModel
from simulations.options import TRAFFIC_DIRECTIONS, PlotOptions
from simulations.reporting.curves import FigureSpec
from simulations.reporting.plots.methods import methods_figure
from simulations.reporting.plots.protocentroids import protocentroid_figure
from simulations.reporting.plots.runs import runs_figure
from simulations.reporting.plots.saving import save_figure
from simulations.reporting.saved_runs import is_comparison, read_cluster_sizes, read_runs
from simulations.reporting.scores import keep_methods_with_score


def run(arguments: dict[str, Any]) -> None:
    """Draw the figure that the options ask for, and save it."""
    runs = arguments.pop("runs")
    options = PlotOptions(**arguments)
    if options.protocentroids:
        if len(runs) > 1:
            raise FedkrError("--protocentroids draws one model. Give one run folder or model file.")
        figure = protocentroid_figure(SavedModel.load(runs[0]), read_cluster_sizes(Path(runs[0])))
    else:
        results = read_runs(runs)
        spec = _figure_spec(options, results)
        draw = methods_figure if any(map(is_comparison, runs)) else runs_figure
        figure = draw(keep_methods_with_score(results, spec.score_name), spec)
    save_figure(figure, options.out)
    print(f"Saved {options.out}")


def _figure_spec(options: PlotOptions, results: pd.DataFrame) -> FigureSpec:
    """Choose which columns of the results go on the axes."""
    if options.holdout and options.y not in ("inertia", "holdout_inertia"):
        raise FedkrError("--holdout is --y holdout_inertia. Give one of them.")
    if "epsilon" in results and (options.holdout or results.epsilon.isna().any()):
        raise FedkrError(
            "A comparison with --epsilons is drawn against ε, and has no held-out rows. "
            "Plot it without --holdout, and apart from other runs."
        )

    if options.x == "rounds":
        x_columns = ["round"]
    elif "epsilon" in results and options.x is None and not options.every_round:
        x_columns = ["epsilon"]
    elif options.bytes == "all":
        x_columns = [f"bytes_{direction}" for direction in TRAFFIC_DIRECTIONS]
    else:
        x_columns = [f"bytes_{options.bytes}"]
    score_name = "holdout_inertia" if options.holdout else options.y
    return FigureSpec(tuple(x_columns), score_name, options.every_round)
