"""Draw single runs, round by round."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from simulations.method_names import method_title
from simulations.reporting.curves import FigureSpec
from simulations.reporting.fairness import partial_scoring_caveat
from simulations.reporting.plots.style import (
    COLOURS,
    MARKERS,
    escape_mathtext,
    format_x_axis,
    format_y_axes,
)
from simulations.reporting.result_summaries import mean_over_seeds

# The figure's height without its legend, in inches.
_HEIGHT = 4.6
# The characters in a line of the legend.
_NAME_CHARACTERS = 48
# A legend with a name of more characters than this has one column fewer.
_MAX_SHORT_NAME = 30
_CODEC_DASHES: dict[str, Any] = {"float32": "-", "float16": "-.", "compact": "--"}


def runs_figure(results: pd.DataFrame, spec: FigureSpec) -> Figure:
    """Draw a line for each method and codec, with a band from the lowest seed to the highest."""
    points = mean_over_seeds(results, spec.score_name)
    n_panels = len(spec.x_columns)
    figure = Figure((max(7.2, 4.4 * n_panels), _HEIGHT), layout="constrained")
    panels = figure.subplots(1, n_panels, sharey=True, squeeze=False)[0]
    codecs = list(points.codec.unique())
    styles: dict[str, dict[str, Any]] = {
        method: {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}
        for index, method in enumerate(points.method.unique())
    }

    for axes, x in zip(panels, spec.x_columns, strict=True):
        for (method, codec), curve in points.groupby(["method", "codec"], sort=False):
            style = styles[method]
            colour = style["color"]
            dashes = _CODEC_DASHES[str(codec)] if len(codecs) > 1 else "-"
            axes.plot(curve[x], curve.value, linestyle=dashes, lw=1.3, markersize=3.5, **style)
            axes.fill_between(curve[x], curve.low, curve.high, color=colour, alpha=0.15, lw=0)
        format_x_axis(axes, x, points[x])
    format_y_axes(panels[:1], points.value, spec.score_name)

    if caveat := partial_scoring_caveat(results):
        figure.suptitle(textwrap.fill(caveat, 100), fontsize=9)
    _add_legend(figure, styles, codecs, n_panels)
    return figure


def _add_legend(
    figure: Figure, styles: dict[str, dict[str, Any]], codecs: list[str], n_panels: int
) -> None:
    """Add a key for each method's style below the panels, and for each codec if they differ."""
    handles = []
    for method, style in styles.items():
        name = escape_mathtext(textwrap.fill(method_title(method), _NAME_CHARACTERS))
        handles.append(Line2D([], [], label=name, **style))
    if len(codecs) > 1:
        for codec in codecs:
            dashes = _CODEC_DASHES[codec]
            handles.append(Line2D([], [], color="grey", linestyle=dashes, label=codec))

    longest_name = max(len(str(handle.get_label())) for handle in handles)
    columns_for_one_panel = 2 if longest_name > _MAX_SHORT_NAME else 3
    legend = figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=columns_for_one_panel + n_panels - 1,
        frameon=False,
        fontsize=9,
    )
    # The figure grows with its legend, which would otherwise crowd the axes out.
    figure.set_figheight(_HEIGHT + legend.get_window_extent().height / figure.dpi)
