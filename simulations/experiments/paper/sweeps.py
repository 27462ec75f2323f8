"""Run the paper's sweeps: over the size of two sets, and over the number of sets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.cluster import KMeans

from fedkr import KhatriRaoKMeans, NaiveKhatriRaoKMeans
from fedkr.core.metrics import label_scores
from fedkr.progress import progress_bar
from simulations.experiments.paper.datasets import DatasetLoader
from simulations.options import ReproduceOptions
from simulations.reporting.formatting import print_table
from simulations.reporting.plots.line_charts import line_chart_grid
from simulations.reporting.plots.saving import save_figure

_KHATRI_RAO_METHODS = ["Khatri-Rao sum", "Khatri-Rao product"]
# The baselines that have as many vectors as the Khatri-Rao models.
_SAME_SIZE_BASELINES = ["naive product", "k-means(h1+h2)"]
# The paper's bounds over the sweep: our inertia over a baseline's, and its purity over ours.
_PAPER_RATIOS = {"blobs": (0.31, 0.76), "classification": (0.81, 0.81)}


def make_estimators(sizes: tuple[int, ...], side: int, **common: Any) -> dict[str, Any]:
    """Return Khatri-Rao estimators with `sizes`, and the baselines for two sets of `side`."""
    return {
        "Khatri-Rao sum": KhatriRaoKMeans(sizes, "sum", **common),
        "Khatri-Rao product": KhatriRaoKMeans(sizes, "product", **common),
        "naive product": NaiveKhatriRaoKMeans((side, side), **common),
        "k-means(h1+h2)": KMeans(2 * side, **common),
        "k-means(h1*h2)": KMeans(side * side, **common),
    }


def set_sizes(loader: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Sweep the size of two equal sets, draw sizes.png, and return a row for each fit."""
    shapes = {side: ((side, side), side) for side in (10, 15, 20, 25, 30)}
    table = _sweep(loader, options, shapes)
    if table.empty:
        return table

    measures = {"inertia": "Inertia", "purity": "Purity"}
    figure = line_chart_grid(table, "data", "value", measures, "Size of each of two sets")
    save_figure(figure, folder / "sizes.png")

    rows = []
    for name, fits in table.groupby("data"):
        pairs = zip(_worst_ratios(fits), _PAPER_RATIOS[name], strict=True)
        rows.append([name, *(f"{ours:.2f} ({paper})" for ours, paper in pairs)])
    print(
        "\nAgainst baselines with as many vectors, at worst, with the paper's values in brackets:\n"
    )
    print_table(["Data", "Our inertia over theirs", "Their purity over ours"], rows)
    return table


def set_counts(loader: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Sweep the number of sets with 12 vectors, draw sets.png, and return a row for each fit."""
    shapes = {n_sets: ((12 // n_sets,) * n_sets, 6) for n_sets in (2, 3, 4)}
    table = _sweep(loader, options, shapes)
    if table.empty:
        return table

    x_label = "Sets that share 12 vectors (baselines: 6x6)"
    figure = line_chart_grid(table, "data", "value", {"inertia": "Inertia"}, x_label)
    save_figure(figure, folder / "sets.png")

    print(
        "\nInertia by the number of sets. The paper finds that it falls with each set, "
        "to below k-means(h1*h2)'s.\n"
    )
    by_set_count = table.pivot(index=["data", "method"], columns="value", values="inertia")
    rows = []
    for (name, method), *inertias in by_set_count.itertuples():
        rows.append([name, method, *(f"{inertia:,.1f}" for inertia in inertias)])
    print_table(["Data", "Method", "2 sets", "3 sets", "4 sets"], rows, n_text_columns=2)
    return table


def _sweep(
    loader: DatasetLoader,
    options: ReproduceOptions,
    shapes: Mapping[int, tuple[tuple[int, ...], int]],
) -> pd.DataFrame:
    """Fit every method at each swept value. `shapes` has its arguments to `make_estimators`."""
    records = []
    for name, x, y in loader.load_each(_PAPER_RATIOS):
        with progress_bar(name) as advance:
            for n_done, (value, (sizes, side)) in enumerate(shapes.items(), start=1):
                estimators = make_estimators(
                    sizes, side, n_init=options.pooled_n_init, random_state=options.seed
                )
                for method, estimator in estimators.items():
                    purity = label_scores(estimator.fit(x).labels_, y)["purity"]
                    records.append((name, value, method, estimator.inertia_, purity))
                advance(n_done, len(shapes))
    return pd.DataFrame(records, columns=["data", "value", "method", "inertia", "purity"])


def _worst_ratios(fits: pd.DataFrame) -> tuple[float, float]:
    """Return our inertia over the baselines', and their purity over ours, at the worst size."""
    inertia = fits.pivot(index="value", columns="method", values="inertia")
    our_inertia = inertia[_KHATRI_RAO_METHODS].max(axis=1)
    their_inertia = inertia[_SAME_SIZE_BASELINES].min(axis=1)

    purity = fits.pivot(index="value", columns="method", values="purity")
    our_purity = purity[_KHATRI_RAO_METHODS].min(axis=1)
    their_purity = purity[_SAME_SIZE_BASELINES].max(axis=1)
    return (our_inertia / their_inertia).max(), (their_purity / our_purity).max()
