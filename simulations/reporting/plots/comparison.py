"""The figures of a comparison."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from fedkr.settings import Settings
from fedkr.storage.atomic import open_atomically
from fedkr.storage.model_file import SavedModel
from simulations.options import TRAFFIC_DIRECTIONS
from simulations.reporting.comparison_answer import ComparisonQuestion
from simulations.reporting.curves import FigureSpec
from simulations.reporting.interpretation import image_side
from simulations.reporting.plots.methods import methods_figure
from simulations.reporting.plots.protocentroids import protocentroid_figure
from simulations.reporting.plots.saving import as_png, save_figure


def main_figure(results: pd.DataFrame, question: ComparisonQuestion, data: str = "") -> Figure:
    if "epsilon" in results:
        return methods_figure(results, FigureSpec(("epsilon",)), data)
    return methods_figure(
        results, FigureSpec((question.bytes_column,), target=question.target), data
    )


def draw_comparison(
    results: pd.DataFrame, folder: Path, question: ComparisonQuestion, runs: list[Settings]
) -> bytes:
    """Returns the main figure, as a PNG."""
    data, private = Path(runs[0].data).name, "epsilon" in results
    with open_atomically(folder / ("epsilon.png" if private else "inertia.png")) as file:
        file.write(main := as_png(main_figure(results, question, data)))
    if private:
        return main
    views = {"rounds.png": FigureSpec((question.bytes_column,), every_round=True)}
    if "condition" not in results:  # with those it would be too long to be of use
        views["frontiers.png"] = FigureSpec(tuple(f"bytes_{way}" for way in TRAFFIC_DIRECTIONS))
    if "holdout_inertia" in results:
        views["holdout.png"] = FigureSpec((question.bytes_column,), "holdout_inertia")
    for name, view in views.items():
        save_figure(methods_figure(results, view, data), folder / name)
    two_sets = [run for run in runs if len(run.sizes) == 2 and run.strategy == "exact"]
    two_sets = [run for run in two_sets if Path(str(run.out), "model.npz").exists()]
    if two_sets:
        saved = SavedModel.load(str(max(two_sets, key=lambda run: sum(run.sizes)).out))
        if image_side(saved):
            save_figure(protocentroid_figure(saved), folder / "protocentroids.png")
    return main
