"""Draw the protocentroids of a model of images, and the grid of centroids that they make."""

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

# The protocentroids that are drawn of one set. More make each picture smaller.
_MAX_SHOWN_PER_SET = 20
# The percentiles of the grid's pixels that are black and white, so that a few can't dull the rest.
_CONTRAST_PERCENTILES = (0.2, 99.8)
# What shows between the pictures, and in place of a blank one.
_BACKGROUND_COLOUR = "#9db4c8"


def protocentroid_figure(saved: SavedModel, cluster_sizes: pd.DataFrame | None = None) -> Figure:
    """Draw a model's protocentroids and centroids as pictures.

    The first two sets lie along the edges of their grid, and further sets get a strip each. With
    the table of `read_cluster_sizes`, the grid's cells that have no rows are left blank.
    """
    side = image_side(saved)
    if side is None:
        raise FedkrError("This model's rows are no square images. Use fedkr report instead.")
    if len(saved.model.sizes) == 1:
        return _one_set_figure(saved, side)
    return _several_sets_figure(saved, side, cluster_sizes)


def _one_set_figure(saved: SavedModel, side: int) -> Figure:
    """Draw plain centroids in a mosaic that is about square."""
    n_cells = saved.model.cells
    n_shown = min(n_cells, _MAX_SHOWN_PER_SET**2)
    pictures = _pictures(saved, {0: np.arange(n_shown)})
    n_across = math.isqrt(n_shown - 1) + 1
    n_down = math.ceil(n_shown / n_across)

    figure = Figure((7, 7 * n_down / n_across + 0.5), layout="constrained")
    _draw_mosaic(figure.subplots(), pictures, n_across, side, (pictures.min(), pictures.max()))
    count = f"{n_shown} of {n_cells}" if n_shown < n_cells else f"{n_shown}"
    figure.suptitle(f"{count} centroids")
    return figure


def _several_sets_figure(
    saved: SavedModel, side: int, cluster_sizes: pd.DataFrame | None
) -> Figure:
    model = saved.model
    n_shown = [min(size, _MAX_SHOWN_PER_SET) for size in model.sizes]
    strips = [_pictures(saved, {index: np.arange(size)}) for index, size in enumerate(n_shown)]
    n_down, n_across = n_shown[:2]
    first_codes, second_codes = np.indices((n_down, n_across)).reshape(2, -1)
    grid = _pictures(saved, {0: first_codes, 1: second_codes})
    grey_range = tuple(np.percentile(grid, _CONTRAST_PERCENTILES))

    explanations = ["the sets that a picture leaves open stand at their mean"]
    if cluster_sizes is not None:
        codes = model.codes(cluster_sizes.cluster.to_numpy())
        has_rows = np.zeros(model.sizes[:2], bool)
        has_rows[codes[0], codes[1]] = True
        is_empty = ~has_rows[:n_down, :n_across].ravel()
        grid[is_empty] = np.nan
        if is_empty.any():
            explanations.append("blank cells have no rows")

    figure, grid_axes, strip_axes = _lay_out(n_down, n_across, len(strips))
    _draw_mosaic(grid_axes, grid, n_across, side, grey_range)
    for set_index, (axes, pictures) in enumerate(zip(strip_axes, strips, strict=True)):
        name = f"Set {set_index + 1}"
        if len(pictures) < model.sizes[set_index]:
            name += f", {len(pictures)} of {model.sizes[set_index]}"
        if set_index == 0:
            _draw_mosaic(axes, pictures, 1, side, grey_range)
            axes.set_ylabel(name, fontsize=10)
        else:
            _draw_mosaic(axes, pictures, len(pictures), side, grey_range)
            axes.set_title(name, fontsize=10)

    explanation = ";\n".join(explanations)
    figure.suptitle(
        f"{format_sets(model.sizes)} {model.aggregator}: protocentroids, and the centroids of "
        f"sets 1 and 2\n({explanation})",
        fontsize=10,
    )
    return figure


def _lay_out(n_down: int, n_across: int, n_sets: int) -> tuple[Figure, Axes, list[Axes]]:
    """Make a figure, with axes for the grid and for each set.

    The first set is left of the grid, the second above it, and the others below.
    """
    height_ratios = [1, n_down] + [1] * (n_sets - 2)
    picture_inches = min(0.8, 7 / (n_across + 1))
    width = max(5.5, picture_inches * (n_across + 1) + 0.5)
    height = picture_inches * sum(height_ratios) + 0.35 * len(height_ratios) + 0.55

    figure = Figure((width, height), layout="compressed")
    axes = figure.subplots(n_sets, 2, width_ratios=[1, n_across], height_ratios=height_ratios)
    for unused in (axes[0, 0], *axes[2:, 0]):
        unused.set_visible(False)
    return figure, axes[1, 1], [axes[1, 0], axes[0, 1], *axes[2:, 1]]


def _pictures(saved: SavedModel, fixed: dict[int, Array]) -> Array:
    """Return those `marginal_centroids` as pixels, of shape (n_pictures, side**2)."""
    centroids = marginal_centroids(saved, fixed)
    return reconstruct_handwriting(centroids) if saved.schema.handwriting else centroids


def _draw_mosaic(
    axes: Axes, pictures: Array, n_across: int, side: int, grey_range: tuple[float, ...]
) -> None:
    """Tile the pictures in rows, a pixel apart. `grey_range` has the values of black and white."""
    n_down = math.ceil(len(pictures) / n_across)
    tile_side = side + 1
    tiles = np.full((n_down * n_across, tile_side, tile_side), np.nan)
    tiles[: len(pictures), :side, :side] = pictures.reshape(-1, side, side)
    tile_rows = tiles.reshape(n_down, n_across, tile_side, tile_side).swapaxes(1, 2)
    mosaic = tile_rows.reshape(n_down * tile_side, -1)[:-1, :-1]

    black, white = grey_range
    axes.set_facecolor(_BACKGROUND_COLOUR)
    axes.imshow(mosaic, cmap="gray", vmin=black, vmax=white, interpolation="nearest")
    axes.set(xticks=[], yticks=[])
