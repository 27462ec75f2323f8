"""Draw a grid of line charts from a tidy table, with a line for each method."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simulations.reporting.plots.style import COLOURS, MARKERS

# A chart whose highest value is over this many times its lowest gets a logarithmic axis.
_MAX_LINEAR_RATIO = 20


def line_chart_grid(
    table: pd.DataFrame, across: str, x: str, y_labels: Mapping[str, str], x_label: str = ""
) -> Figure:
    """Draw a column of charts for each value of `across`, and a row for each of `y_labels`.

    `across`, `x` and the keys of `y_labels` are columns of the table. The value of `across` is a
    chart's title, or without an `x_label` the label of its x axis.
    """
    groups = table[across].unique()
    methods = list(table.method.unique())
    figure = Figure((max(7, 4 * len(groups)), 2.9 * len(y_labels) + 1), layout="constrained")
    grid = figure.subplots(len(y_labels), len(groups), squeeze=False)

    for axes_row, (y, y_label) in zip(grid, y_labels.items(), strict=True):
        for axes, group in zip(axes_row, groups, strict=True):
            rows = table[table[across] == group]
            _draw_lines(axes, rows, x, y, methods)
            is_wide = rows[y].max() > _MAX_LINEAR_RATIO * rows[y].min() > 0
            axes.set(xlabel=x_label or group, ylabel=y_label, yscale="log" if is_wide else "linear")
            axes.set(xticks=rows[x].unique(), title=group if x_label else "")
            axes.grid(alpha=0.25)

    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_lines(axes: Axes, rows: pd.DataFrame, x: str, y: str, methods: list[str]) -> None:
    for index, method in enumerate(methods):
        points = rows[rows.method == method]
        # Hollow markers leave a line visible under one that coincides with it.
        axes.plot(
            points[x],
            points[y],
            markersize=8,
            label=method,
            color=COLOURS[index],
            marker=MARKERS[index],
            fillstyle="none",
        )
