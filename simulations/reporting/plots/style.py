"""Give the figures one look: colours, and the axes of a score against bytes, rounds or ε."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from simulations.options import TRAFFIC_DIRECTIONS
from simulations.reporting.formatting import readable_bytes, readable_number
from simulations.reporting.scores import SCORE_SPECS

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ as well.
COLOURS = ("#000000", "#E69F00", "#CC79A7", "#56B4E9", "#0072B2", "#009E73", "#D55E00")
MARKERS = "osv^DPX*"

# An axis whose highest value is over so many times its lowest is logarithmic.
_MAX_LINEAR_SCORE_RATIO = 5
_MAX_LINEAR_BYTES_RATIO = 10
# Beyond these ratios only the powers of ten have ticks, since more would crowd each other.
_MAX_FINE_TICKS_SCORE_RATIO = 300
_MAX_FINE_TICKS_BYTES_RATIO = 100


def format_y_axes(panels: Iterable[Axes], values: pd.Series, score_name: str) -> None:
    """Set the scale, ticks and label of each panel's y axis, for these values of that score."""
    score = SCORE_SPECS[score_name]
    for axes in panels:
        if score.lower_is_better and values.max() > _MAX_LINEAR_SCORE_RATIO * values.min() > 0:
            axes.set_yscale("log")
            is_wide = values.max() > _MAX_FINE_TICKS_SCORE_RATIO * values.min()
            axes.yaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
        formatter = FuncFormatter(lambda value, _: readable_number(round(value, 14)))
        axes.yaxis.set_major_formatter(formatter)
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylabel(score.axis_label)


def format_x_axis(axes: Axes, column: str, values: pd.Series) -> None:
    """Set the scale, ticks and label of the x axis, for a column of rounds, ε or bytes.

    The axis gets room for all the `values`, so that panels can be compared.
    """
    low = values.min()
    high = values.max()
    if column == "round":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlabel("Round")
    elif column == "epsilon":
        epsilons = np.unique(values)
        axes.set(xscale="log", xlabel="ε (lower is more private)")
        axes.set_xticks(epsilons, [f"{epsilon:g}" for epsilon in epsilons])
    else:
        _format_bytes_axis(axes, column.removeprefix("bytes_"), low, high)

    axes.update_datalim([(low, 1), (high, 1)], updatey=False)
    axes.autoscale_view()
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def escape_mathtext(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def _format_bytes_axis(axes: Axes, direction: str, low: float, high: float) -> None:
    if high > _MAX_LINEAR_BYTES_RATIO * low > 0:
        axes.set_xscale("log")
        is_wide = high > _MAX_FINE_TICKS_BYTES_RATIO * low
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 3)))
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: readable_bytes(value)))
    axes.set_xlabel(f"Bytes sent, {TRAFFIC_DIRECTIONS[direction]}")
