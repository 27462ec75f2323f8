"""A comparison at a glance: each method's lowest inertia for the bytes, with its name on it."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedkr.core.model import Array
from simulations.options import method_title
from simulations.reporting.formatting import readable_number
from simulations.reporting.frontier import PLAIN, frontier, on_held_out_rows, over_seeds
from simulations.reporting.plots.inertia import dress_bytes, dress_inertia
from simulations.reporting.plots.saving import literal

_PANEL, _NAMES, _HEIGHT = 3.5, 1.85, 3.7  # inches
_LEFT, _TOP, _BOTTOM = 0.75, 0.4, 0.65
_GREYS = ("#000000", "#777777", "#7A5C3E", "#4B4B7A", "#3E6B5C", "#A0A0A0")
_COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9")
_LINE_OF_TEXT = 0.15 / _HEIGHT


def frontier_figure(
    results: pd.DataFrame,
    directions: Sequence[str],
    data: str = "",
    target: float | None = None,
    held_out: bool = False,
) -> Figure:
    """A column for each codec, and a row for each direction. Plain k-means is dashed and grey."""
    points = over_seeds(on_held_out_rows(results) if held_out else results)
    codecs, colours = list(points.codec.unique()), _colours(list(points.method.unique()))
    figure, grid = _panels(len(directions), len(codecs))
    shown = []
    for panels, direction in zip(grid, directions, strict=True):
        for axes, codec in zip(panels, codecs, strict=True):
            by_method = points[points.codec == codec].groupby("method", sort=False)
            lines = {str(method): frontier(own, direction) for method, own in by_method}
            for method, line in lines.items():
                x, colour = line[f"bytes_{direction}"], colours[method]
                dashes = "--" if method in PLAIN else "-"
                axes.plot(x, line.per_row, dashes, marker="o", ms=2.5, lw=1.6, color=colour)
                axes.fill_between(x, line.low, line.high, color=colour, alpha=0.12, lw=0)
            dress_bytes(axes, direction)
            axes.set_title(f"{codec} codec", fontsize=10, fontweight="bold")
            shown.append((axes, direction, lines))
    dress_inertia(
        grid[:, 0], pd.concat(line.per_row for *_, own in shown for line in own.values()), held_out
    )
    for axes, direction, lines in shown:
        _name_lines(axes, direction, lines, colours)
        if target is not None:
            _mark(axes, target)
    sizes = f", up to {results.budget.max():.0f} vectors" if "budget" in results else ""
    about = f"{results.clients.max()} clients{sizes}: each method's lowest inertia"
    figure.suptitle(
        literal(f"{data}, {about}" if data else about),
        fontsize=11,
        y=1 - 0.1 / figure.get_figheight(),
    )
    return figure


def _panels(rows: int, columns: int) -> tuple[Figure, Array]:
    """Laid out by hand, which leaves the names their room and is quicker than a solver."""
    width = _LEFT + columns * (_PANEL + _NAMES + 0.2)
    height = 0.3 + rows * (_TOP + _HEIGHT + _BOTTOM)
    figure = Figure((width, height))
    places = {"left": _LEFT / width, "right": 1 - (_NAMES + 0.2) / width}
    places |= {"bottom": _BOTTOM / height, "top": 1 - (0.3 + _TOP) / height}
    places |= {"wspace": (_NAMES + 0.2) / _PANEL, "hspace": (_TOP + _BOTTOM) / _HEIGHT}
    return figure, figure.subplots(rows, columns, sharey=True, squeeze=False, gridspec_kw=places)


def _colours(methods: list[str]) -> dict[str, str]:
    plain, others = ([m for m in methods if (m in PLAIN) == wanted] for wanted in (True, False))
    return {m: _GREYS[at % len(_GREYS)] for at, m in enumerate(plain)} | {
        m: _COLOURS[at % len(_COLOURS)] for at, m in enumerate(others)
    }


def _name_lines(
    axes: Axes, direction: str, lines: dict[str, pd.DataFrame], colours: dict[str, str]
) -> None:
    """Beside the panel, each as near its line's end as the others allow."""
    ends = {
        m: (own[f"bytes_{direction}"].iloc[-1], own.per_row.iloc[-1]) for m, own in lines.items()
    }
    methods = sorted(ends, key=lambda method: ends[method][1])
    names = [textwrap.wrap(method_title(m), 28, break_on_hyphens=False)[:3] for m in methods]
    axes.get_xlim(), axes.get_ylim()  # settles them
    wanted = (axes.transScale + axes.transLimits).transform([ends[m] for m in methods])[:, 1]
    heights = _apart(wanted, np.array([len(name) + 0.3 for name in names]) * _LINE_OF_TEXT)
    for method, name, height in zip(methods, names, heights, strict=True):
        colour = colours[method]
        leader = {"arrowstyle": "-", "color": colour, "ls": ":", "lw": 0.8, "relpos": (0, 0.5)}
        axes.annotate(
            literal("\n".join(name)),
            ends[method],
            (1.04, height),
            textcoords="axes fraction",
            va="center",
            color=colour,
            fontsize=9,
            arrowprops=leader,
        )


def _apart(wanted: Array, sizes: Array) -> Array:
    """Rising places, moved as little as it takes for things of these sizes not to overlap."""
    packed = np.cumsum(sizes) - sizes / 2
    room = wanted - packed
    middle = (np.maximum.accumulate(room) + np.minimum.accumulate(room[::-1])[::-1]) / 2
    return packed + np.clip(middle, 0, max(0.0, 1 - sizes.sum()))


def _mark(axes: Axes, target: float) -> None:
    low, high = axes.get_ylim()
    if low < target < high:
        axes.axhline(target, color="#555555", lw=0.7)
        where = axes.get_yaxis_transform()
        axes.text(
            0.01,
            target,
            f"target {readable_number(target)}",
            transform=where,
            va="bottom",
            fontsize=8,
            color="#555555",
        )
