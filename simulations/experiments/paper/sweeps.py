"""The sweeps over the size of two sets, and over the number of sets."""

from collections.abc import Callable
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

OURS = ["Khatri-Rao sum", "Khatri-Rao product"]
_SAME_SIZE = ["naive product", "k-means(h1+h2)"]
# The paper's bounds over the sweep: our inertia over a baseline's, and its purity over ours.
_PAPER = {"blobs": (0.31, 0.76), "classification": (0.81, 0.81)}


def make_estimators(sizes: tuple[int, ...], side: int, **common: Any) -> dict[str, Any]:
    """Khatri-Rao with `sizes`, and the baselines for two sets of `side`."""
    return {
        OURS[0]: KhatriRaoKMeans(sizes, "sum", **common),
        OURS[1]: KhatriRaoKMeans(sizes, "product", **common),
        _SAME_SIZE[0]: NaiveKhatriRaoKMeans((side, side), **common),
        _SAME_SIZE[1]: KMeans(2 * side, **common),
        "k-means(h1*h2)": KMeans(side * side, **common),
    }


def set_sizes(library: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    table = _sweep(library, options, (10, 15, 20, 25, 30), lambda h: ((h, h), h))
    if table.empty:
        return table
    measures = {"inertia": "Inertia", "purity": "Purity"}
    save_figure(
        line_chart_grid(table, "data", "value", measures, "Size of each of two sets"),
        folder / "sizes.png",
    )
    lines = []
    for name, part in table.groupby("data"):
        inertia, purity = (part.pivot(index="value", columns="method", values=m) for m in measures)
        ratios = (
            (inertia[OURS].max(axis=1) / inertia[_SAME_SIZE].min(axis=1)).max(),
            (purity[_SAME_SIZE].max(axis=1) / purity[OURS].min(axis=1)).max(),
        )
        pairs = zip(ratios, _PAPER[name], strict=True)
        lines.append([name, *(f"{ours:.2f} ({paper})" for ours, paper in pairs)])
    print(
        "\nAgainst baselines with as many vectors, at worst, with the paper's values in brackets:\n"
    )
    print_table(["Data", "Our inertia over theirs", "Their purity over ours"], lines)
    return table


def set_counts(library: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    table = _sweep(library, options, (2, 3, 4), lambda sets: ((12 // sets,) * sets, 6))
    if table.empty:
        return table
    label = "Sets that share 12 vectors (baselines: 6x6)"
    save_figure(
        line_chart_grid(table, "data", "value", {"inertia": "Inertia"}, label), folder / "sets.png"
    )
    print(
        "\nInertia by the number of sets. The paper finds that it falls with each set, "
        "to below k-means(h1*h2)'s.\n"
    )
    wide = table.pivot(index=["data", "method"], columns="value", values="inertia")
    lines = [
        [*names, *(f"{value:,.1f}" for value in values)] for names, *values in wide.itertuples()
    ]
    print_table(["Data", "Method", "2 sets", "3 sets", "4 sets"], lines, left=2)
    return table


def _sweep(
    library: DatasetLoader,
    options: ReproduceOptions,
    values: tuple[int, ...],
    shape: Callable[[int], tuple[tuple[int, ...], int]],
) -> pd.DataFrame:
    rows = []
    for name, x, y in library.load_each(_PAPER):
        with progress_bar(name) as advance:
            for done, value in enumerate(values):
                for method, estimator in make_estimators(
                    *shape(value), n_init=options.pooled_n_init, random_state=options.seed
                ).items():
                    purity = label_scores(estimator.fit(x).labels_, y)["purity"]
                    rows.append((name, value, method, estimator.inertia_, purity))
                advance(done + 1, len(values))
    return pd.DataFrame(rows, columns=["data", "value", "method", "inertia", "purity"])
