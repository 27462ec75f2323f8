"""Image data's protocentroids, and the grid of centroids that they make."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.limits import format_sets
from fedkr.storage.model_file import SavedModel
from simulations.reporting.interpretation import image_side, marginal_centroids
from simulations.reporting.plots.handwriting_images import reconstruct_handwriting

_MOST = 20  # protocentroids drawn of a set


def protocentroid_figure(saved: SavedModel, sizes: pd.DataFrame | None = None) -> Figure:
    """The first two sets lie along the edges of their grid. Further sets get a strip each."""
    if (side := image_side(saved)) is None:
        raise FedkrError("This model's rows are no square images. Use fedkr report instead.")
    model = saved.model
    if len(model.sizes) == 1:
        count = min(model.cells, _MOST**2)
        pictures, across = _pictures(saved, {0: np.arange(count)}), math.isqrt(count - 1) + 1
        figure = Figure((7, 7 * math.ceil(count / across) / across + 0.5), layout="constrained")
        _mosaic(figure.subplots(), pictures, across, side, (pictures.min(), pictures.max()))
        figure.suptitle(
            f"{count} of {model.cells} centroids" if count < model.cells else f"{count} centroids"
        )
        return figure
    shown = [min(size, _MOST) for size in model.sizes]
    sets = [_pictures(saved, {s: np.arange(size)}) for s, size in enumerate(shown)]
    down, across = shown[:2]
    grid = _pictures(saved, dict(enumerate(np.indices((down, across)).reshape(2, -1))))
    levels = tuple(np.percentile(grid, [0.2, 99.8]))
    remarks = ["the sets that a picture leaves open stand at their mean"]
    if sizes is not None:
        used = np.zeros(model.sizes[:2], bool)
        used[tuple(model.codes(sizes.cluster.to_numpy())[:2])] = True
        grid[empty := ~used[:down, :across].ravel()] = np.nan
        remarks += ["blank cells have no rows"] * bool(empty.any())
    heights = [1, down, *[1] * (len(sets) - 2)]
    cell = min(0.8, 7 / (across + 1))
    size = max(5.5, cell * (across + 1) + 0.5), cell * sum(heights) + 0.35 * len(heights) + 0.55
    figure = Figure(size, layout="compressed")
    axes = figure.subplots(len(heights), 2, width_ratios=[1, across], height_ratios=heights)
    for unused in (axes[0, 0], *axes[2:, 0]):
        unused.set_visible(False)
    _mosaic(axes[1, 1], grid, across, side, levels)
    for which, pictures in enumerate(sets):
        target = axes[1, 0] if which == 0 else axes[0 if which == 1 else which, 1]
        _mosaic(target, pictures, len(pictures) if which else 1, side, levels)
        part = (
            f", {len(pictures)} of {model.sizes[which]}"
            if len(pictures) < model.sizes[which]
            else ""
        )
        (target.set_title if which else target.set_ylabel)(f"Set {which + 1}{part}", fontsize=10)
    figure.suptitle(
        f"{format_sets(model.sizes)} {model.aggregator}: protocentroids, and the centroids of "
        "sets 1 and 2\n(" + ";\n".join(remarks) + ")",
        fontsize=10,
    )
    return figure


def _pictures(saved: SavedModel, fixed: dict[int, Array]) -> Array:
    centroids = marginal_centroids(saved, fixed)
    return reconstruct_handwriting(centroids) if saved.schema.handwriting else centroids


def _mosaic(axes: Axes, pictures: Array, across: int, side: int, levels: tuple[float, ...]) -> None:
    down = math.ceil(len(pictures) / across)
    tiles = np.full((down * across, side + 1, side + 1), np.nan)
    tiles[: len(pictures), :side, :side] = pictures.reshape(-1, side, side)
    sheet = tiles.reshape(down, across, side + 1, side + 1).swapaxes(1, 2)
    axes.set_facecolor("#9db4c8")
    sheet = sheet.reshape(down * (side + 1), -1)[:-1, :-1]
    axes.imshow(sheet, cmap="gray", vmin=levels[0], vmax=levels[1], interpolation="nearest")
    axes.set(xticks=[], yticks=[])
