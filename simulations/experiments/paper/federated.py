"""The paper's federated figure: inertia against the bytes sent to ten clients, on FEMNIST."""

import sys
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedkr.data.loading.named_datasets import FEMNIST_URL, FemnistDownloadError, femnist_file
from fedkr.data.loading.sources import load_data
from fedkr.errors import FedkrError
from fedkr.limits import parse_sets
from fedkr.notes import defer_notes
from fedkr.progress import progress_bar
from simulations.experiments import comparison
from simulations.experiments.paper.datasets import DatasetLoader
from simulations.options import ReproduceOptions
from simulations.reporting.formatting import print_table, readable_bytes
from simulations.reporting.plots.saving import save_figure
from simulations.reporting.plots.style import format_x_axis, format_y_axes
from simulations.reporting.result_summaries import summarise_last_rounds

_FILE = "femnist100.npz"
_CLIENTS = 10  # as in the paper
# The paper names no sizes, rounds or seeds. These take under two minutes on two cores.
_BUDGETS = (12, 16, 24)
_SEEDS = 2
_ROUNDS = 4  # FkM gains under 1% in the rounds after these
# Each method's name in the legend, and the look of its line.
_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "fkm": ("FkM: federated k-Means", {"color": "#000000", "marker": "o", "linestyle": "--"}),
    "kr-fkm": ("Khatri-Rao-FkM: the product of two sets", {"color": "#D55E00", "marker": "s"}),
    "kr-many": ("fedkr's exact: the sum of several sets", {"color": "#0072B2", "marker": "^"}),
}


def run(library: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Run the three methods at equal bytes, draw federated.png, and return every round."""
    with defer_notes():
        plan = comparison.make_plan(_data_options(library.folder) | _run_options(options))
        data = load_data(plan.base_settings)
        with progress_bar("run", time_left=True) as advance:
            results = comparison.run(plan, data, advance)
        save_figure(federated_figure(results), folder / "federated.png")
        _print_gains(summarise_last_rounds(results))
    return results


def _data_options(folder: str | None) -> dict[str, Any]:
    """The folder's copy of the benchmark's writers, or else those writers of the download."""
    if folder:
        if Path(folder, _FILE).is_file():
            return {"data": str(Path(folder, _FILE))}
        print(f"{folder} has no {_FILE}, so the download is used.", file=sys.stderr)
    try:
        return {"data": str(femnist_file()), "benchmark_writers": True}
    except FemnistDownloadError as error:
        raise FedkrError(
            f"{error.cause} Go online. Or get {FEMNIST_URL} on another machine, run `python -m "
            f"simulations.benchmarks.femnist100 FOLDER/{_FILE} THAT_FILE`, and pass --data FOLDER."
        ) from None


def _run_options(options: ReproduceOptions) -> dict[str, Any]:
    """One codec for all, so that models of as many vectors cost the same bytes."""
    return {
        "methods": list(_LINES),
        "budgets": _BUDGETS,
        "only_budgets": True,
        "codecs": "float32",
        "clients": _CLIENTS,
        "scale": "max",
        "rounds": _ROUNDS,
        "seeds": _SEEDS,
        "seed": options.seed,
        "n_init": options.n_init,
        "device": options.device,
    }


def federated_figure(results: pd.DataFrame) -> Figure:
    """A line for each method, with a point for each size after its last round."""
    summary = summarise_last_rounds(results).sort_values("bytes_down")
    figure = Figure((7.2, 4.8), layout="constrained")
    axes = figure.subplots()
    for method in _LINES:
        _draw_line(axes, method, summary[summary.method == method])
    axes.margins(0.14, 0.08)
    format_x_axis(axes, "bytes_down", summary.bytes_down)
    format_y_axes([axes], summary.inertia_per_row, "inertia")
    axes.legend(frameon=False, loc="lower left")
    axes.set_title(
        f"FEMNIST, {results.rows.max():,} images at {results.clients.max()} clients\n"
        f"After {results['round'].max()} rounds in float32. "
        f"Bands span {results.seed.nunique()} seeds.",
        fontsize=10,
    )
    return figure


def _draw_line(axes: Axes, method: str, models: pd.DataFrame) -> None:
    name, look = _LINES[method]
    colour = look["color"]
    axes.plot(models.bytes_down, models.inertia_per_row, label=name, markersize=4.5, **look)
    axes.fill_between(
        models.bytes_down, models.lowest, models.highest, color=colour, alpha=0.2, lw=0
    )
    # The lines fall, so names go above and right of the top one, and below and left of the others.
    offset, across, side = (6, -7), "right", "top"
    if method == "fkm":
        offset, across, side = (-6, 6), "left", "bottom"
    for model in models.to_dict("records"):
        axes.annotate(
            _in_words(model["sets"]),
            (model["bytes_down"], model["inertia_per_row"]),
            offset,
            textcoords="offset points",
            ha=across,
            va=side,
            color=colour,
            fontsize=8,
        )


def _in_words(sets: str) -> str:
    sizes = parse_sets(sets)
    if len(sizes) == 1:
        return f"{sets} centroids"
    return f"{len(sizes)} sets of {sizes[0]}" if len(set(sizes)) == 1 else sets


def _print_gains(summary: pd.DataFrame) -> None:
    by_method = summary.assign(size=summary.groupby("method").bytes_down.rank())
    baseline = by_method[by_method.method == "fkm"].set_index("size").inertia_per_row
    by_method["gain"] = by_method["size"].map(baseline) / by_method.inertia_per_row
    lines = [
        [_LINES[model["method"]][0].partition(":")[0], model["sets"]]
        + [f"{model['inertia_per_row']:.3f}", f"{model['gain']:.2f}"]
        + [readable_bytes(model["bytes_down"]), readable_bytes(model["bytes_up"])]
        for model in by_method.sort_values("size", kind="stable").to_dict("records")
    ]
    gains = by_method.gain[by_method.method == "kr-fkm"]
    finding = (
        f"At equal bytes, FkM's inertia is {gains.min():.2f} to {gains.max():.2f} times "
        "Khatri-Rao-FkM's. The paper reports about 5 times at its smallest cost; the manual's "
        "Figures say why no working baseline gives that."
    )
    print(f"\n{textwrap.fill(finding, 88)}\n")
    print_table(["Method", "Sets", "Inertia a row", "FkM's over it", "Down", "Up"], lines, left=2)
