"""fedkr plot"""

from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.model_file import SavedModel
from simulations.options import DIRECTIONS, PlotOptions
from simulations.reporting.plots.frontiers import frontier_figure
from simulations.reporting.plots.inertia import inertia_figure
from simulations.reporting.plots.privacy import epsilon_figure
from simulations.reporting.plots.protocentroids import protocentroid_figure
from simulations.reporting.plots.saving import save
from simulations.reporting.saved_runs import cluster_sizes, is_comparison, read_runs


def run(options: dict[str, Any]) -> None:
    runs, own = options.pop("runs"), PlotOptions(**options)
    if own.protocentroids:
        if len(runs) > 1:
            raise FedkrError("--protocentroids draws one model. Give one run folder or model file.")
        figure = protocentroid_figure(SavedModel.load(runs[0]), cluster_sizes(Path(runs[0])))
    elif "epsilon" in (results := read_runs(runs)):
        if own.holdout or results.epsilon.isna().any():
            raise FedkrError(
                "A comparison with --epsilons is drawn against ε, and has no held-out rows. "
                "Plot it without --holdout, and apart from other runs."
            )
        figure = epsilon_figure(results)
    else:
        directions = list(DIRECTIONS) if own.bytes == "all" else [own.bytes]
        draw = frontier_figure if any(map(is_comparison, runs)) else inertia_figure
        figure = draw(results, directions, held_out=own.holdout)
    save(figure, own.out)
    print(f"Saved {own.out}")
