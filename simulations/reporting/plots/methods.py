"""A comparison at a glance: a panel for each condition and codec, with names on the lines."""

import textwrap
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedkr.core.model import Array
from simulations.method_names import GIVEN_START, REFERENCE_METHODS, base_method, method_title
from simulations.reporting.curves import Curve, FigureSpec, Panel, make_panels
from simulations.reporting.fairness import caveats, plug_in_of_start
from simulations.reporting.formatting import condition_title, readable_number
from simulations.reporting.plots.style import escape_mathtext, format_x_axis, format_y_axes
from simulations.reporting.result_summaries import PLAIN_METHODS

_PANEL, _NAMES, _HEIGHT = 3.5, 1.85, 3.7  # inches
_LEFT, _TITLE, _TOP, _BOTTOM = 0.75, 0.3, 0.4, 0.65
_FOOTNOTE_LINE = 0.14
_GREYS = ("#000000", "#777777", "#7A5C3E", "#4B4B7A", "#3E6B5C", "#A0A0A0")
_COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9")
_LINE_OF_TEXT = 0.15 / _HEIGHT
_MOST_COLUMNS = 3


def methods_figure(results: pd.DataFrame, view: FigureSpec, data: str = "") -> Figure:
    """Plain k-means is dashed and grey, and what sends nothing is dotted. Bands span the seeds."""
    panels = list(make_panels(results, view))
    colours, columns = _colours(list(results.method.unique())), _columns(panels)
    footnote = [line for own in caveats(results) for line in textwrap.wrap(own, 88 * columns)]
    figure, grid = _grid(-(-len(panels) // columns), columns, len(footnote))
    shown = list(zip(grid.flat, panels, strict=False))
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    for axes, panel in shown:
        for curve in panel.curves:
            _draw(axes, panel.x, curve, colours[curve.method])
        alike = [own for own in panels if (own.x, own.codec) == (panel.x, panel.codec)]
        format_x_axis(axes, panel.x, _values(alike, panel.x, flat=False))
        parts = [condition_title(panel.condition), f"{panel.codec} codec"]
        several = len({own.codec for own in panels}) > 1
        title = ", ".join(filter(None, parts if several or not parts[0] else parts[:1]))
        axes.set_title(escape_mathtext(title), fontsize=10, fontweight="bold")
    format_y_axes(grid[:, 0], _values(panels, "value", flat=True), view.score_name)
    for axes, panel in shown:
        _name_curves(axes, panel, colours)
        if view.target is not None:
            _mark(axes, view.target)
    about = ", ".join(filter(None, [data, _about(view, panels)]))
    figure.suptitle(
        escape_mathtext(
            textwrap.fill(about[0].upper() + about[1:] if not data else about, 72 * columns)
        ),
        fontsize=10,
        y=1 - 0.08 / figure.get_figheight(),
    )
    if footnote:
        corner = 0.2 / figure.get_figwidth(), 0.08 / figure.get_figheight()
        figure.text(*corner, escape_mathtext("\n".join(footnote)), fontsize=8, va="bottom")
    return figure


def _about(view: FigureSpec, panels: list[Panel]) -> str:
    if view.x_columns == ("epsilon",):
        return "each method's size with the lowest inertia at each ε"
    if not view.is_frontier:
        return "every round as it was, with a line for each size"
    worse = any(curve.worse_later_rounds is not None for panel in panels for curve in panel.curves)
    ends = "; × is where that run ends" if worse else ""
    return f"a frontier: each method's best so far, over its sizes and rounds{ends}"


def _values(panels: list[Panel], column: str, flat: bool) -> pd.Series:
    curves = [curve for panel in panels for curve in panel.curves if flat or not curve.is_reference]
    tables = [
        own
        for curve in curves
        for own in (curve.points, curve.worse_later_rounds)
        if own is not None
    ]
    return pd.concat([own[column] for own in tables] or [pd.Series([1.0])])


def _draw(axes: Axes, x: str, curve: Curve, colour: str) -> None:
    points = curve.points
    if curve.is_reference:
        axes.axhline(points.value.iloc[-1], color=colour, ls=":", lw=1.3)
        return
    if base_method(curve.method) == GIVEN_START:
        axes.plot(points[x], points.value, "o", ms=7, fillstyle="none", color=colour)
        return
    dashes = "--" if base_method(curve.method) in PLAIN_METHODS else "-"
    axes.plot(points[x], points.value, dashes, marker="o", ms=2.5, lw=1.6, color=colour)
    axes.fill_between(points[x], points.low, points.high, color=colour, alpha=0.12, lw=0)
    if (later := curve.worse_later_rounds) is not None:
        axes.plot(later[x], later.value, marker="x", markevery=[-1], lw=0.7, color=colour)


def _columns(panels: list[Panel]) -> int:
    """The codecs go across, or else the values of the last setting that differs."""
    codecs, conditions = ({getattr(own, n) for own in panels} for n in ("codec", "condition"))
    last = {condition.rpartition(", ")[2] for condition in conditions}
    return min(len(codecs) if len(codecs) > 1 else len(last), _MOST_COLUMNS)


def _grid(rows: int, columns: int, footnote_lines: int) -> tuple[Figure, Array]:
    """Laid out by hand, which leaves the names their room and is quicker than a solver."""
    width, title = _LEFT + columns * (_PANEL + _NAMES + 0.2), _TITLE * (1 + 0.5 * (columns == 1))
    footnote = footnote_lines * _FOOTNOTE_LINE
    height = title + rows * (_TOP + _HEIGHT + _BOTTOM) + footnote
    figure = Figure((width, height))
    places = {"left": _LEFT / width, "right": 1 - (_NAMES + 0.2) / width}
    places |= {"bottom": (_BOTTOM + footnote) / height, "top": 1 - (title + _TOP) / height}
    places |= {"wspace": (_NAMES + 0.2) / _PANEL, "hspace": (_TOP + _BOTTOM) / _HEIGHT}
    return figure, figure.subplots(rows, columns, sharey=True, squeeze=False, gridspec_kw=places)


def _colours(methods: list[str]) -> dict[str, str]:
    """One method under several settings needs colours to tell them apart.

    A start has the colour of the plug-in that was given it.
    """
    owners = list(dict.fromkeys(map(plug_in_of_start, methods)))
    families = [base_method(method) for method in owners]
    grey = [
        method
        for method, family in zip(owners, families, strict=True)
        if family in (*PLAIN_METHODS, *REFERENCE_METHODS) and families.count(family) == 1
    ]
    others = [method for method in owners if method not in grey]
    colours = dict(zip(grey, cycle(_GREYS))) | dict(zip(others, cycle(_COLOURS)))
    return {method: colours[plug_in_of_start(method)] for method in methods}


def _name_curves(axes: Axes, panel: Panel, colours: dict[str, str]) -> None:
    """Beside the panel, name each curve as near its end as the others allow.

    Where a method has a curve for each size, the last has its name, and the others their sets.
    """
    right, _ = axes.get_xlim()[1], axes.get_ylim()  # settles them
    last = {curve.method: curve for curve in panel.curves}
    curves = sorted(panel.curves, key=lambda curve: curve.points.value.iloc[-1])
    names = [_name(curve) if curve is last[curve.method] else [curve.sets] for curve in curves]
    ends = [_end(curve, panel.x, right) for curve in curves]
    wanted = (axes.transScale + axes.transLimits).transform(np.reshape(ends, (-1, 2)))[:, 1]
    sizes = np.array([len(name) + 0.3 for name in names]) * _LINE_OF_TEXT
    shrink = min(1.0, 1 / sizes.sum())  # so that many names still fit beside the panel
    heights = _apart(wanted, shrink * sizes)
    for curve, end, name, height in zip(curves, ends, names, heights, strict=True):
        colour = colours[curve.method]
        leader = {"arrowstyle": "-", "color": colour, "ls": ":", "lw": 0.8, "relpos": (0, 0.5)}
        axes.annotate(
            escape_mathtext("\n".join(name)),
            end,
            (1.04, height),
            textcoords="axes fraction",
            va="center",
            color=colour,
            fontsize=9 * shrink,
            arrowprops=leader,
            annotation_clip=False,
        )


def _end(curve: Curve, x: str, right: float) -> tuple[float, float]:
    return right if curve.is_reference else curve.points[x].iloc[-1], curve.points.value.iloc[-1]


def _name(curve: Curve) -> list[str]:
    """Its lines of text."""
    name = method_title(curve.method)
    name += f" ({curve.sets})" if curve.sets and curve.sets not in name.split() else ""
    if curve.worse_later_rounds is not None:
        name += f"; ends at {readable_number(curve.worse_later_rounds.value.iloc[-1])}"
    return textwrap.wrap(name, 28, break_on_hyphens=False, max_lines=6)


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
