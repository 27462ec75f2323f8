"""The figures of a comparison."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from fedkr.settings import Settings
from fedkr.storage.atomic import atomic
from fedkr.storage.model_file import SavedModel
from simulations.options import DIRECTIONS
from simulations.reporting.answers import Question
from simulations.reporting.interpretation import image_side
from simulations.reporting.plots.frontiers import frontier_figure
from simulations.reporting.plots.privacy import epsilon_figure
from simulations.reporting.plots.protocentroids import protocentroid_figure
from simulations.reporting.plots.saving import as_png, save


def main_figure(results: pd.DataFrame, question: Question, data: str = "") -> Figure:
    if "epsilon" in results:
        return epsilon_figure(results, data)
    return frontier_figure(results, [question.direction], data, question.target)


def draw_comparison(
    results: pd.DataFrame, folder: Path, question: Question, runs: list[Settings]
) -> bytes:
    """Returns the main figure, as a PNG."""
    data, private = Path(runs[0].data).name, "epsilon" in results
    with atomic(folder / ("epsilon.png" if private else "inertia.png")) as file:
        file.write(main := as_png(main_figure(results, question, data)))
    if private:
        return main
    save(frontier_figure(results, list(DIRECTIONS), data), folder / "frontiers.png")
    if "holdout_inertia" in results:
        figure = frontier_figure(results, [question.direction], data, held_out=True)
        save(figure, folder / "holdout.png")
    two_sets = [run for run in runs if len(run.sizes) == 2 and run.strategy == "exact"]
    if two_sets:
        saved = SavedModel.load(str(max(two_sets, key=lambda run: sum(run.sizes)).out))
        if image_side(saved):
            save(protocentroid_figure(saved), folder / "protocentroids.png")
    return main
