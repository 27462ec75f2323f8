"""A grid of line charts from a tidy table, with a line for each method."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from simulations.reporting.plots.style import COLOURS, MARKERS


def line_chart_grid(
    table: pd.DataFrame, across: str, x: str, ys: Mapping[str, str], x_label: str = ""
) -> Figure:
    """A column for each value of `across`, and a row for each of `ys`, which maps to its label."""
    columns, methods = table[across].unique(), list(table.method.unique())
    figure = Figure((max(7, 4 * len(columns)), 2.9 * len(ys) + 1), layout="constrained")
    grid = figure.subplots(len(ys), len(columns), squeeze=False)
    for panels, (y, label) in zip(grid, ys.items(), strict=True):
        for axes, column in zip(panels, columns, strict=True):
            part = table[table[across] == column]
            for at, method in enumerate(methods):
                line = part[part.method == method]
                # Hollow markers leave a line visible under one that coincides with it.
                look = {"color": COLOURS[at], "marker": MARKERS[at], "fillstyle": "none"}
                axes.plot(line[x], line[y], markersize=8, label=method, **look)
            wide = part[y].max() > 20 * part[y].min() > 0
            axes.set(xlabel=x_label or column, ylabel=label, yscale="log" if wide else "linear")
            axes.set(xticks=part[x].unique(), title=column if x_label else "")
            axes.grid(alpha=0.25)
    keys = grid[0, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=3, frameon=False)
    return figure
