"""Choose the figures of a comparison, and write them to its folder."""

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


def main_figure(results: pd.DataFrame, question: ComparisonQuestion, data_name: str = "") -> Figure:
    """Draw each method's inertia against the bytes asked about, or under noise against ε."""
    if "epsilon" in results:
        spec = FigureSpec(("epsilon",))
    else:
        spec = FigureSpec((question.bytes_column,), target=question.target)
    return methods_figure(results, spec, data_name)


def draw_comparison(
    results: pd.DataFrame, folder: Path, question: ComparisonQuestion, runs: list[Settings]
) -> bytes:
    """Write all of a comparison's figures to its folder, and return the main one as a PNG."""
    data_name = Path(runs[0].data).name
    is_noisy = "epsilon" in results
    main_path = folder / ("epsilon.png" if is_noisy else "inertia.png")
    with open_atomically(main_path) as file:
        main_png = as_png(main_figure(results, question, data_name))
        file.write(main_png)
    if is_noisy:
        return main_png

    for file_name, spec in _further_figures(results, question).items():
        save_figure(methods_figure(results, spec, data_name), folder / file_name)
    _draw_protocentroids(runs, folder)
    return main_png


def _further_figures(results: pd.DataFrame, question: ComparisonQuestion) -> dict[str, FigureSpec]:
    """Return the specs of the figures beside the main one, by their files' names."""
    specs = {"rounds.png": FigureSpec((question.bytes_column,), every_round=True)}
    # With several conditions, this one would be too long to be of use.
    if "condition" not in results:
        all_directions = tuple(f"bytes_{direction}" for direction in TRAFFIC_DIRECTIONS)
        specs["frontiers.png"] = FigureSpec(all_directions)
    if "holdout_inertia" in results:
        specs["holdout.png"] = FigureSpec((question.bytes_column,), "holdout_inertia")
    return specs


def _draw_protocentroids(runs: list[Settings], folder: Path) -> None:
    """Draw the largest saved `exact` model of two sets, if there is one and it is of images."""
    with_two_sets = [run for run in runs if len(run.sizes) == 2 and run.strategy == "exact"]
    with_model = [run for run in with_two_sets if Path(str(run.out), "model.npz").exists()]
    if not with_model:
        return

    largest = max(with_model, key=lambda run: sum(run.sizes))
    saved = SavedModel.load(str(largest.out))
    if image_side(saved):
        save_figure(protocentroid_figure(saved), folder / "protocentroids.png")
