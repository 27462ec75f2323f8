"""Inertia against bytes."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from simulations.options import DIRECTIONS, method_title
from simulations.reporting.formatting import readable_bytes, readable_number
from simulations.reporting.frontier import on_held_out_rows, over_seeds
from simulations.reporting.plots.saving import COLOURS, MARKERS, literal

_DASHES: dict[str, Any] = {"float32": "-", "float16": "-.", "compact": "--"}


def inertia_figure(
    results: pd.DataFrame,
    directions: Sequence[str],
    held_out: bool = False,
) -> Figure:
    """A line for each method and codec, with a band from the lowest seed to the highest."""
    points = over_seeds(on_held_out_rows(results) if held_out else results)
    figure = Figure((max(7.2, 4.4 * len(directions)), 4.9), layout="constrained")
    panels = figure.subplots(1, len(directions), sharey=True, squeeze=False)[0]
    methods, codecs = list(points.method.unique()), list(points.codec.unique())
    looks: dict[str, dict[str, Any]] = {
        method: {"color": COLOURS[at % len(COLOURS)], "marker": MARKERS[at % len(MARKERS)]}
        for at, method in enumerate(methods)
    }
    for axes, direction in zip(panels, directions, strict=True):
        for (method, codec), line in points.groupby(["method", "codec"], sort=False):
            x, look = line[f"bytes_{direction}"], looks[method]
            dashes = _DASHES[str(codec)] if len(codecs) > 1 else "-"
            axes.plot(x, line.per_row, linestyle=dashes, linewidth=1.3, markersize=3.5, **look)
            axes.fill_between(x, line.low, line.high, color=look["color"], alpha=0.15, lw=0)
        dress_bytes(axes, direction)
    dress_inertia(panels[:1], points.per_row, held_out)
    keys = [Line2D([], [], label=literal(method_title(m)), **looks[m]) for m in methods]
    if len(codecs) > 1:
        keys += [Line2D([], [], color="grey", linestyle=_DASHES[c], label=c) for c in codecs]
    columns = 2 if max(len(str(key.get_label())) for key in keys) > 30 else 3
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=columns + len(directions) - 1,
        frameon=False,
        fontsize=9,
    )
    return figure


def dress_inertia(panels: Iterable[Axes], values: pd.Series, held_out: bool = False) -> None:
    for axes in panels:
        if values.min() > 0 and values.max() > 5 * values.min():
            axes.set_yscale("log")
            wide = values.max() > 300 * values.min()
            axes.yaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: readable_number(value)))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylabel(f"Inertia per {'held-out ' * held_out}row (lower is better)")


def dress_bytes(axes: Axes, direction: str) -> None:
    low, high = axes.dataLim.intervalx
    if high > 10 * low > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 3)))
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: readable_bytes(value)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel(f"Bytes sent, {DIRECTIONS[direction]}")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
