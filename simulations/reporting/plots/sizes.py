"""Draw the measures of a study's range of sizes, side by side."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedkr.storage.study_results import Study
from fedkr.study.verdicts import STABLE_JACCARD, best_size_by_measure
from simulations.reporting.formatting import size_heading
from simulations.reporting.plots.style import COLOURS

_MEASURE_TITLES = {
    "bic": "BIC (lower is better)",
    "silhouette": "Silhouette, of squared distances",
    "stability": "Stability (mean Jaccard)",
    "calinski_harabasz": "Calinski-Harabasz",
    "davies_bouldin": "Davies-Bouldin (lower is better)",
    "inertia": "Inertia a row",
}
_BLUE = COLOURS[4]
_ORANGE = COLOURS[6]
_GREY = "#777777"
# The sizes that are named along an axis. More crowd each other.
_MAX_TICKS = 12


def sizes_figure(study: Study) -> Figure:
    """Draw a panel for each measure that the study has.

    A ring marks the size that the measure prefers, and a band the size that was chosen.
    """
    best_sizes = best_size_by_measure(study)
    wanted = [name for name in _MEASURE_TITLES if name in best_sizes or name == "inertia"]
    measures = [name for name in wanted if not np.isnan(_measure_values(study, name)).all()]

    # Four panels make a square, and not a row of three with one below.
    max_across = 2 if len(measures) == 4 else 3
    n_across = min(len(measures), max_across)
    n_down = math.ceil(len(measures) / n_across)
    figure = Figure((max(3.2 * n_across, 5), 2.5 * n_down), layout="constrained")
    for position, measure in enumerate(measures, start=1):
        axes = figure.add_subplot(n_down, n_across, position)
        _draw_measure(axes, study, measure, best_sizes.get(measure))
    return figure


def _draw_measure(axes: Axes, study: Study, measure: str, best_size: str | None) -> None:
    names = [size.sets for size in study.sizes]
    values = _measure_values(study, measure)
    axes.plot(values, marker="o", markersize=4, color=_BLUE)
    axes.axvline(names.index(study.chosen), color=_BLUE, alpha=0.12, linewidth=14)
    if best_size is not None:
        best = names.index(best_size)
        axes.plot(best, values[best], "o", markersize=11, fillstyle="none", color=_ORANGE)
    _draw_yardstick(axes, study, measure)

    ticks = range(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    axes.set_xticks(ticks, [names[tick] for tick in ticks])
    axes.set_title(_MEASURE_TITLES[measure], fontsize=10)
    axes.set_xlabel(size_heading(study))
    axes.margins(0.1)
    axes.grid(alpha=0.25)


def _draw_yardstick(axes: Axes, study: Study, measure: str) -> None:
    """Draw the dashed line that a measure is to be read against, if it has one."""
    if measure == "silhouette":
        on_noise = _measure_values(study, "noise_silhouette")
        if not np.isnan(on_noise).all():
            axes.plot(on_noise, "--", color=_GREY, label="rows without clusters")
    elif measure == "stability":
        label = f"stable above {STABLE_JACCARD}"
        axes.axhline(STABLE_JACCARD, linestyle="--", color=_GREY, label=label)

    handles, _ = axes.get_legend_handles_labels()
    if handles:
        axes.legend(frameon=False, fontsize=8)


def _measure_values(study: Study, measure: str) -> np.ndarray:
    """Return a measure at each size, with NaN where it is unknown. The inertia is for one row."""
    values = np.array([getattr(size, measure) for size in study.sizes], float)
    return values / max(study.rows, 1) if measure == "inertia" else values
