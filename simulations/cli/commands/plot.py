"""fedkr plot"""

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


def run(options: dict[str, Any]) -> None:
    runs, own = options.pop("runs"), PlotOptions(**options)
    if own.protocentroids:
        if len(runs) > 1:
            raise FedkrError("--protocentroids draws one model. Give one run folder or model file.")
        figure = protocentroid_figure(SavedModel.load(runs[0]), read_cluster_sizes(Path(runs[0])))
    else:
        view = _view(own, results := read_runs(runs))
        draw = methods_figure if any(map(is_comparison, runs)) else runs_figure
        figure = draw(keep_methods_with_score(results, view.score_name), view)
    save_figure(figure, own.out)
    print(f"Saved {own.out}")


def _view(own: PlotOptions, results: pd.DataFrame) -> FigureSpec:
    if own.holdout and own.y not in ("inertia", "holdout_inertia"):
        raise FedkrError("--holdout is --y holdout_inertia. Give one of them.")
    if "epsilon" in results and (own.holdout or results.epsilon.isna().any()):
        raise FedkrError(
            "A comparison with --epsilons is drawn against ε, and has no held-out rows. "
            "Plot it without --holdout, and apart from other runs."
        )
    if own.x == "rounds":
        xs = ["round"]
    elif "epsilon" in results and own.x is None and not own.every_round:
        xs = ["epsilon"]
    else:
        xs = [f"bytes_{way}" for way in (TRAFFIC_DIRECTIONS if own.bytes == "all" else [own.bytes])]
    return FigureSpec(tuple(xs), "holdout_inertia" if own.holdout else own.y, own.every_round)
