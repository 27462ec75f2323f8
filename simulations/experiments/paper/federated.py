"""Draw the paper's federated figure: inertia against the bytes sent to ten clients, on FEMNIST."""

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

_FEMNIST_FILE = "femnist100.npz"
_N_CLIENTS = 10  # as in the paper
# The paper names no sizes, rounds or seeds. These take under two minutes on two cores.
_BUDGETS = (12, 16, 24)
_N_SEEDS = 2
_N_ROUNDS = 4  # FkM gains under 1% in the rounds after these
# Each method's name in the legend, and the look of its line.
_METHOD_STYLES: dict[str, tuple[str, dict[str, Any]]] = {
    "fkm": ("FkM: federated k-Means", {"color": "#000000", "marker": "o", "linestyle": "--"}),
    "kr-fkm": ("Khatri-Rao-FkM: the product of two sets", {"color": "#D55E00", "marker": "s"}),
    "kr-many": ("fedkr's exact: the sum of several sets", {"color": "#0072B2", "marker": "^"}),
}


def run(loader: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Run the three methods at equal bytes, draw federated.png, and return every round."""
    with defer_notes():
        plan = comparison.make_plan(_data_options(loader.folder) | _run_options(options))
        data = load_data(plan.base_settings)
        with progress_bar("run", time_left=True) as advance:
            results = comparison.run(plan, data, advance)
        save_figure(federated_figure(results), folder / "federated.png")
        _print_gains(summarise_last_rounds(results))
    return results


def _data_options(folder: str | None) -> dict[str, Any]:
    """Choose the folder's copy of the benchmark's writers, or else those of the download."""
    if folder:
        path = Path(folder, _FEMNIST_FILE)
        if path.is_file():
            return {"data": str(path)}
        print(f"{folder} has no {_FEMNIST_FILE}, so the download is used.", file=sys.stderr)

    try:
        return {"data": str(femnist_file()), "benchmark_writers": True}
    except FemnistDownloadError as error:
        raise FedkrError(
            f"{error.cause} Go online. Or get {FEMNIST_URL} on another machine, run `python -m "
            f"simulations.benchmarks.femnist100 FOLDER/{_FEMNIST_FILE} THAT_FILE`, and pass "
            "--data FOLDER."
        ) from None


def _run_options(options: ReproduceOptions) -> dict[str, Any]:
    """Return the options of the comparison.

    All the methods have one codec, so that models of as many vectors cost the same bytes.
    """
    return {
        "methods": list(_METHOD_STYLES),
        "budgets": _BUDGETS,
        "only_budgets": True,
        "codecs": "float32",
        "clients": _N_CLIENTS,
        "scale": "max",
        "rounds": _N_ROUNDS,
        "seeds": _N_SEEDS,
        "seed": options.seed,
        "n_init": options.n_init,
        "device": options.device,
    }


def federated_figure(results: pd.DataFrame) -> Figure:
    """Draw a line for each method, with a point for each size after its last round."""
    summary = summarise_last_rounds(results).sort_values("bytes_down")
    figure = Figure((7.2, 4.8), layout="constrained")
    axes = figure.subplots()
    for method in _METHOD_STYLES:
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
    """Draw a method's models with a band over the seeds, and name the sets at each point."""
    name, style = _METHOD_STYLES[method]
    colour = style["color"]
    axes.plot(models.bytes_down, models.inertia_per_row, label=name, markersize=4.5, **style)
    axes.fill_between(
        models.bytes_down, models.lowest, models.highest, color=colour, alpha=0.2, lw=0
    )

    # The lines fall, so names go above and right of the top one, and below and left of the others.
    is_top_line = method == "fkm"
    for model in models.to_dict("records"):
        axes.annotate(
            _describe_sets(model["sets"]),
            (model["bytes_down"], model["inertia_per_row"]),
            (-6, 6) if is_top_line else (6, -7),
            textcoords="offset points",
            ha="left" if is_top_line else "right",
            va="bottom" if is_top_line else "top",
            color=colour,
            fontsize=8,
        )


def _describe_sets(sets: str) -> str:
    sizes = parse_sets(sets)
    if len(sizes) == 1:
        return f"{sets} centroids"
    return f"{len(sizes)} sets of {sizes[0]}" if len(set(sizes)) == 1 else sets


def _print_gains(summary: pd.DataFrame) -> None:
    """Print how many times each model's inertia FkM has at the same budget."""
    # A model's size is its rank by bytes within its method, and so is the same for one budget.
    models = summary.assign(size=summary.groupby("method").bytes_down.rank())
    fkm_inertia = models[models.method == "fkm"].set_index("size").inertia_per_row
    models["gain"] = models["size"].map(fkm_inertia) / models.inertia_per_row

    rows = []
    for model in models.sort_values("size", kind="stable").to_dict("records"):
        legend_name, _ = _METHOD_STYLES[model["method"]]
        row = [legend_name.partition(":")[0], model["sets"]]
        row += [f"{model['inertia_per_row']:.3f}", f"{model['gain']:.2f}"]
        row += [readable_bytes(model["bytes_down"]), readable_bytes(model["bytes_up"])]
        rows.append(row)

    gains = models.gain[models.method == "kr-fkm"]
    finding = (
        f"At equal bytes, FkM's inertia is {gains.min():.2f} to {gains.max():.2f} times "
        "Khatri-Rao-FkM's. The paper reports about 5 times at its smallest cost; the manual's "
        "Figures say why no working baseline gives that."
    )
    print(f"\n{textwrap.fill(finding, 88)}\n")
    print_table(
        ["Method", "Sets", "Inertia a row", "FkM's over it", "Down", "Up"], rows, n_text_columns=2
    )
