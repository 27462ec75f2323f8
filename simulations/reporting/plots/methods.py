"""Draw a comparison at a glance: a panel for each condition and codec, with names on the lines."""

import math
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

# The layout, in inches.
_PANEL_WIDTH = 3.5
_PANEL_HEIGHT = 3.7
_NAMES_WIDTH = 1.85  # to the right of each panel
_COLUMN_GAP = 0.2
_LEFT_MARGIN = 0.75
_TITLE_HEIGHT = 0.3
_ABOVE_PANEL = 0.4
_BELOW_PANEL = 0.65
_FOOTNOTE_LINE_HEIGHT = 0.14
_NAME_LINE_HEIGHT = 0.15

# The characters in a line of text: of a name, and of the others for each column of panels.
_NAME_CHARACTERS = 28
_TITLE_CHARACTERS = 72
_FOOTNOTE_CHARACTERS = 88

# The panels side by side. More make the figure wider, and so smaller on a page.
_MAX_COLUMNS = 3

_BASELINE_COLOURS = ("#000000", "#777777", "#7A5C3E", "#4B4B7A", "#3E6B5C", "#A0A0A0")
_BRIGHT_COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9")
_TARGET_COLOUR = "#555555"


def methods_figure(results: pd.DataFrame, spec: FigureSpec, data_name: str = "") -> Figure:
    """Draw the methods of a comparison against each other, with its caveats as a footnote.

    Plain k-means is dashed and grey, and what sends nothing is dotted. Bands span the seeds.
    """
    panels = list(make_panels(results, spec))
    colours = _assign_colours(list(results.method.unique()))
    n_columns = _count_columns(panels)
    footnote = []
    for caveat in caveats(results):
        footnote += textwrap.wrap(caveat, _FOOTNOTE_CHARACTERS * n_columns)

    figure, grid = _make_grid(math.ceil(len(panels) / n_columns), n_columns, len(footnote))
    placed = list(zip(grid.flat, panels, strict=False))
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    for axes, panel in placed:
        _draw_panel(axes, panel, panels, colours)
    format_y_axes(grid[:, 0], _drawn_values(panels, "value", with_references=True), spec.score_name)

    # The names and the target go by the axes' limits, which are known only now.
    for axes, panel in placed:
        _name_curves(axes, panel, colours)
        if spec.target is not None:
            _mark_target(axes, spec.target)

    title = textwrap.fill(_figure_title(spec, panels, data_name), _TITLE_CHARACTERS * n_columns)
    figure.suptitle(escape_mathtext(title), fontsize=10, y=1 - 0.08 / figure.get_figheight())
    if footnote:
        left = 0.2 / figure.get_figwidth()
        bottom = 0.08 / figure.get_figheight()
        figure.text(left, bottom, escape_mathtext("\n".join(footnote)), fontsize=8, va="bottom")
    return figure


def _assign_colours(methods: list[str]) -> dict[str, str]:
    """Give greys to the baselines, and bright colours to the other methods.

    One method under several settings needs bright colours to tell them apart. A start has the
    colour of the plug-in that was given it.
    """
    owners = list(dict.fromkeys(map(plug_in_of_start, methods)))
    bases = [base_method(method) for method in owners]
    grey = []
    bright = []
    for method, base in zip(owners, bases, strict=True):
        if base in (*PLAIN_METHODS, *REFERENCE_METHODS) and bases.count(base) == 1:
            grey.append(method)
        else:
            bright.append(method)

    colours = dict(zip(grey, cycle(_BASELINE_COLOURS))) | dict(zip(bright, cycle(_BRIGHT_COLOURS)))
    return {method: colours[plug_in_of_start(method)] for method in methods}


def _count_columns(panels: list[Panel]) -> int:
    """Count the panels across: the codecs, or else the values of the last setting that differs."""
    codecs = {panel.codec for panel in panels}
    last_settings = {panel.condition.rpartition(", ")[2] for panel in panels}
    n_columns = len(codecs) if len(codecs) > 1 else len(last_settings)
    return min(n_columns, _MAX_COLUMNS)


def _make_grid(n_rows: int, n_columns: int, n_footnote_lines: int) -> tuple[Figure, Array]:
    """Make a figure and its axes, which have shape (n_rows, n_columns).

    It is laid out by hand, which leaves the names their room and is quicker than a solver.
    """
    title_height = _TITLE_HEIGHT * 1.5 if n_columns == 1 else _TITLE_HEIGHT
    footnote_height = n_footnote_lines * _FOOTNOTE_LINE_HEIGHT
    width = _LEFT_MARGIN + n_columns * (_PANEL_WIDTH + _NAMES_WIDTH + _COLUMN_GAP)
    height = title_height + n_rows * (_ABOVE_PANEL + _PANEL_HEIGHT + _BELOW_PANEL) + footnote_height

    figure = Figure((width, height))
    layout = {
        "left": _LEFT_MARGIN / width,
        "right": 1 - (_NAMES_WIDTH + _COLUMN_GAP) / width,
        "bottom": (_BELOW_PANEL + footnote_height) / height,
        "top": 1 - (title_height + _ABOVE_PANEL) / height,
        "wspace": (_NAMES_WIDTH + _COLUMN_GAP) / _PANEL_WIDTH,
        "hspace": (_ABOVE_PANEL + _BELOW_PANEL) / _PANEL_HEIGHT,
    }
    grid = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False, gridspec_kw=layout)
    return figure, grid


def _draw_panel(axes: Axes, panel: Panel, panels: list[Panel], colours: dict[str, str]) -> None:
    """Draw a panel's curves and title. Its x axis spans the `panels` of its column and codec."""
    for curve in panel.curves:
        _draw_curve(axes, panel.x, curve, colours[curve.method])
    alike = [other for other in panels if (other.x, other.codec) == (panel.x, panel.codec)]
    format_x_axis(axes, panel.x, _drawn_values(alike, panel.x, with_references=False))

    title = condition_title(panel.condition)
    if not title:
        title = f"{panel.codec} codec"
    elif len({other.codec for other in panels}) > 1:
        title += f", {panel.codec} codec"
    axes.set_title(escape_mathtext(title), fontsize=10, fontweight="bold")


def _draw_curve(axes: Axes, x: str, curve: Curve, colour: str) -> None:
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


def _drawn_values(panels: list[Panel], column: str, with_references: bool) -> pd.Series:
    """Collect that column of all the panels' points, for an axis to span. With none it is 1."""
    values = []
    for panel in panels:
        for curve in panel.curves:
            if curve.is_reference and not with_references:
                continue
            values.append(curve.points[column])
            if curve.worse_later_rounds is not None:
                values.append(curve.worse_later_rounds[column])
    return pd.concat(values or [pd.Series([1.0])])


def _figure_title(spec: FigureSpec, panels: list[Panel], data_name: str) -> str:
    description = _describe_curves(spec, panels)
    if data_name:
        return f"{data_name}, {description}"
    return description[0].upper() + description[1:]


def _describe_curves(spec: FigureSpec, panels: list[Panel]) -> str:
    if spec.x_columns == ("epsilon",):
        return "each method's size with the lowest inertia at each ε"
    if not spec.is_frontier:
        return "every round as it was, with a line for each size"

    description = "a frontier: each method's best so far, over its sizes and rounds"
    curves = [curve for panel in panels for curve in panel.curves]
    if any(curve.worse_later_rounds is not None for curve in curves):
        description += "; × is where that run ends"
    return description


def _name_curves(axes: Axes, panel: Panel, colours: dict[str, str]) -> None:
    """Name each curve beside the panel, as near its end as the others allow.

    Where a method has a curve for each size, the last has its name, and the others their sets.
    """
    # Asking for the limits settles them, which `transLimits` needs.
    _, right_edge = axes.get_xlim()
    axes.get_ylim()

    last_curves = {curve.method: curve for curve in panel.curves}
    curves = sorted(panel.curves, key=lambda curve: curve.points.value.iloc[-1])
    names = [
        _name_lines(curve) if curve is last_curves[curve.method] else [curve.sets]
        for curve in curves
    ]
    ends = [_end_point(curve, panel.x, right_edge) for curve in curves]

    # Heights and sizes are shares of the panel's height.
    to_panel_shares = axes.transScale + axes.transLimits
    end_heights = to_panel_shares.transform(np.reshape(ends, (-1, 2)))[:, 1]
    padded_line_counts = np.array([len(lines) + 0.3 for lines in names])
    sizes = padded_line_counts * (_NAME_LINE_HEIGHT / _PANEL_HEIGHT)
    # Many names shrink, so that they still fit beside the panel.
    shrink = min(1.0, 1 / sizes.sum())
    heights = _move_apart(end_heights, shrink * sizes)

    for curve, end, lines, height in zip(curves, ends, names, heights, strict=True):
        colour = colours[curve.method]
        leader = {"arrowstyle": "-", "color": colour, "ls": ":", "lw": 0.8, "relpos": (0, 0.5)}
        axes.annotate(
            escape_mathtext("\n".join(lines)),
            end,
            (1.04, height),
            textcoords="axes fraction",
            va="center",
            color=colour,
            fontsize=9 * shrink,
            arrowprops=leader,
            annotation_clip=False,
        )


def _end_point(curve: Curve, x: str, right_edge: float) -> tuple[float, float]:
    """Return where a curve ends, in the axes' units. A reference runs to the right edge."""
    end_x = right_edge if curve.is_reference else curve.points[x].iloc[-1]
    return end_x, curve.points.value.iloc[-1]


def _name_lines(curve: Curve) -> list[str]:
    """Return a curve's name, wrapped into lines of text."""
    name = method_title(curve.method)
    if curve.sets and curve.sets not in name.split():
        name += f" ({curve.sets})"
    if curve.worse_later_rounds is not None:
        name += f"; ends at {readable_number(curve.worse_later_rounds.value.iloc[-1])}"
    return textwrap.wrap(name, _NAME_CHARACTERS, break_on_hyphens=False, max_lines=6)


def _move_apart(wanted: Array, sizes: Array) -> Array:
    """Move rising centres as little as it takes for things of these sizes not to overlap.

    Both arrays and the result have shape (n_names,), and are shares of the panel's height.
    """
    # Each is lifted from where it would lie in a tight stack. If no lift is less than the one
    # below it, nothing overlaps.
    stacked = np.cumsum(sizes) - sizes / 2
    wanted_lifts = wanted - stacked
    highest_below = np.maximum.accumulate(wanted_lifts)
    lowest_above = np.minimum.accumulate(wanted_lifts[::-1])[::-1]
    lifts = (highest_below + lowest_above) / 2
    return stacked + np.clip(lifts, 0, max(0.0, 1 - sizes.sum()))


def _mark_target(axes: Axes, target: float) -> None:
    """Draw a line at the target, if the panel spans it."""
    low, high = axes.get_ylim()
    if low < target < high:
        axes.axhline(target, color=_TARGET_COLOUR, lw=0.7)
        axes.text(
            0.01,
            target,
            f"target {readable_number(target)}",
            transform=axes.get_yaxis_transform(),
            va="bottom",
            fontsize=8,
            color=_TARGET_COLOUR,
        )
