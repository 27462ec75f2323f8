"""Inertia against ε."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from simulations.options import method_title
from simulations.reporting.formatting import readable_number
from simulations.reporting.frontier import best_by_epsilon
from simulations.reporting.plots.saving import COLOURS, MARKERS, literal


def epsilon_figure(results: pd.DataFrame, data: str = "") -> Figure:
    """A line for each method, with a band from the lowest seed to the highest."""
    best, figure = best_by_epsilon(results), Figure((7.2, 4.9), layout="constrained")
    axes = figure.subplots()
    for at, (method, line) in enumerate(best.groupby("method", sort=False)):
        line, colour = line.sort_values("epsilon"), COLOURS[at % len(COLOURS)]
        look: dict[str, Any] = {
            "color": colour,
            "marker": MARKERS[at % len(MARKERS)],
            "markersize": 4,
        }
        name = literal(method_title(str(method)))
        axes.plot(line.epsilon, line.inertia_per_row, label=name, **look)
        axes.fill_between(line.epsilon, line.lowest, line.highest, color=colour, alpha=0.15, lw=0)
    levels = sorted(best.epsilon.unique())
    axes.set(xscale="log", xlabel="ε (lower is more private)")
    axes.set_xticks(levels, [f"{level:g}" for level in levels])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_ylabel("Inertia per row (lower is better)")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: readable_number(value)))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    about = f"{results.clients.max()} clients: each method's best size at each ε"
    figure.suptitle(literal(f"{data}, {about}" if data else about), fontsize=11)
    return figure
