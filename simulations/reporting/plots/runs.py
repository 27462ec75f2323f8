"""Single runs, round by round."""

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

_HEIGHT = 4.6  # inches, without the legend
_DASHES: dict[str, Any] = {"float32": "-", "float16": "-.", "compact": "--"}


def runs_figure(results: pd.DataFrame, view: FigureSpec) -> Figure:
    """A line for each method and codec, with a band from the lowest seed to the highest."""
    points = mean_over_seeds(results, view.score_name)
    figure = Figure((max(7.2, 4.4 * len(view.x_columns)), _HEIGHT), layout="constrained")
    panels = figure.subplots(1, len(view.x_columns), sharey=True, squeeze=False)[0]
    methods, codecs = list(points.method.unique()), list(points.codec.unique())
    looks: dict[str, dict[str, Any]] = {
        method: {"color": COLOURS[at % len(COLOURS)], "marker": MARKERS[at % len(MARKERS)]}
        for at, method in enumerate(methods)
    }
    for axes, x in zip(panels, view.x_columns, strict=True):
        for (method, codec), line in points.groupby(["method", "codec"], sort=False):
            look, dashes = looks[method], _DASHES[str(codec)] if len(codecs) > 1 else "-"
            axes.plot(line[x], line.value, linestyle=dashes, linewidth=1.3, markersize=3.5, **look)
            axes.fill_between(line[x], line.low, line.high, color=look["color"], alpha=0.15, lw=0)
        format_x_axis(axes, x, points[x])
    format_y_axes(panels[:1], points.value, view.score_name)
    if caveat := partial_scoring_caveat(results):
        figure.suptitle(textwrap.fill(caveat, 100), fontsize=9)
    names = {method: escape_mathtext(textwrap.fill(method_title(method), 48)) for method in methods}
    keys = [Line2D([], [], label=names[method], **looks[method]) for method in methods]
    if len(codecs) > 1:
        keys += [Line2D([], [], color="grey", linestyle=_DASHES[c], label=c) for c in codecs]
    columns = 2 if max(len(str(key.get_label())) for key in keys) > 30 else 3
    legend = figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=columns + len(view.x_columns) - 1,
        frameon=False,
        fontsize=9,
    )
    # The figure grows with its legend, which would otherwise crowd the axes out.
    figure.set_figheight(_HEIGHT + legend.get_window_extent().height / figure.dpi)
    return figure
