"""The measures of a range of sizes, side by side."""

import numpy as np
from matplotlib.figure import Figure

from fedkr.storage.study_results import Study
from fedkr.study.verdicts import STABLE_JACCARD, best_size_by_measure
from simulations.reporting.plots.style import COLOURS

_TITLES = {
    "bic": "BIC (lower is better)",
    "silhouette": "Silhouette, of squared distances",
    "stability": "Stability (mean Jaccard)",
    "calinski_harabasz": "Calinski-Harabasz",
    "davies_bouldin": "Davies-Bouldin (lower is better)",
    "inertia": "Inertia a row",
}
_BLUE, _ORANGE, _GREY = COLOURS[4], COLOURS[6], "#777777"
_MOST_TICKS = 12


def sizes_figure(study: Study) -> Figure:
    """A panel for each measure that the study has. A ring marks the size that it prefers."""
    names, best = [own.sets for own in study.sizes], best_size_by_measure(study)
    measures = [own for own in _TITLES if own in best or own == "inertia"]
    measures = [own for own in measures if not np.isnan(_values(study, own)).all()]
    across = min(len(measures), 2 if len(measures) == 4 else 3)
    down = -(-len(measures) // across)
    figure = Figure((max(3.2 * across, 5), 2.5 * down), layout="constrained")
    for at, measure in enumerate(measures):
        axes, values = figure.add_subplot(down, across, at + 1), _values(study, measure)
        axes.plot(values, marker="o", markersize=4, color=_BLUE)
        axes.axvline(names.index(study.chosen), color=_BLUE, alpha=0.12, linewidth=14)
        if measure in best:
            place = names.index(best[measure])
            axes.plot(place, values[place], "o", markersize=11, fillstyle="none", color=_ORANGE)
        if (
            measure == "silhouette"
            and not np.isnan(noise := _values(study, "noise_silhouette")).all()
        ):
            axes.plot(noise, "--", color=_GREY, label="rows without clusters")
        if measure == "stability":
            axes.axhline(
                STABLE_JACCARD, linestyle="--", color=_GREY, label=f"stable above {STABLE_JACCARD}"
            )
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False, fontsize=8)
        ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
        axes.set_xticks(ticks, [names[tick] for tick in ticks])
        axes.set_title(_TITLES[measure], fontsize=10)
        axes.set_xlabel("Sets" if any("x" in name for name in names) else "Clusters")
        axes.margins(0.1)
        axes.grid(alpha=0.25)
    return figure


def _values(study: Study, measure: str) -> np.ndarray:
    values = np.array([getattr(own, measure) for own in study.sizes], float)
    return values / max(study.rows, 1) if measure == "inertia" else values
