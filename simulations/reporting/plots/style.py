"""The scales, ticks and titles of a score against bytes, rounds or ε."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from simulations.options import TRAFFIC_DIRECTIONS
from simulations.reporting.formatting import readable_bytes, readable_number
from simulations.reporting.scores import SCORE_SPECS


def format_y_axes(panels: Iterable[Axes], values: pd.Series, name: str) -> None:
    """For the score of that `name`."""
    score = SCORE_SPECS[name]
    for axes in panels:
        if score.lower_is_better and values.max() > 5 * values.min() > 0:
            axes.set_yscale("log")
            wide = values.max() > 300 * values.min()
            axes.yaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda v, _: readable_number(round(v, 14))))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylabel(score.axis_label)


def format_x_axis(axes: Axes, column: str, values: pd.Series) -> None:
    """The axis gets room for all the `values`, so that panels can be compared."""
    low, high = values.min(), values.max()
    if column == "round":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlabel("Round")
    elif column == "epsilon":
        axes.set(xscale="log", xlabel="ε (lower is more private)")
        axes.set_xticks(levels := np.unique(values), [f"{level:g}" for level in levels])
    else:
        if high > 10 * low > 0:
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 3)))
        else:
            axes.locator_params(axis="x", nbins=5)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: readable_bytes(value)))
        axes.set_xlabel(f"Bytes sent, {TRAFFIC_DIRECTIONS[column.removeprefix('bytes_')]}")
    axes.update_datalim([(low, 1), (high, 1)], updatey=False)
    axes.autoscale_view()
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ as well.
COLOURS = ("#000000", "#E69F00", "#CC79A7", "#56B4E9", "#0072B2", "#009E73", "#D55E00")
MARKERS = "osv^DPX*"


def escape_mathtext(text: str) -> str:
    """A user's text, kept from being read as a formula."""
    return text.replace("$", r"\$")
