"""The figures of a comparison."""

from pathlib import Path

import pandas as pd

from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from simulations.interpretation import image_side
from simulations.options import DIRECTIONS
from simulations.plots.inertia import inertia_figure
from simulations.plots.protocentroids import protocentroid_figure
from simulations.plots.saving import save


def draw_comparison(
    results: pd.DataFrame, folder: Path, direction: str, runs: list[Settings]
) -> None:
    title = (
        f"{Path(runs[0].data).name}, {results.clients.max()} clients: "
        "each method's best over model size and rounds"
    )
    save(inertia_figure(results, [direction], title, frontiers=True), folder / "inertia.png")
    save(inertia_figure(results, list(DIRECTIONS), title, frontiers=True), folder / "frontiers.png")
    if "holdout_inertia" in results:
        figure = inertia_figure(results, [direction], title, frontiers=True, held_out=True)
        save(figure, folder / "holdout.png")
    two_sets = [run for run in runs if len(run.sizes) == 2 and run.strategy == "exact"]
    if two_sets:
        saved = SavedModel.load(str(max(two_sets, key=lambda run: sum(run.sizes)).out))
        if image_side(saved):
            save(protocentroid_figure(saved), folder / "protocentroids.png")
