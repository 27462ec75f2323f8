"""Measure the time and memory of one fit, as rows, features and centroids grow."""

import math
import time
import tracemalloc
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.datasets import make_blobs

from fedkr.core.model import Array
from fedkr.progress import progress_bar
from simulations.experiments.paper.datasets import DatasetLoader
from simulations.experiments.paper.sweeps import make_estimators
from simulations.options import ReproduceOptions
from simulations.reporting.formatting import print_table
from simulations.reporting.plots.line_charts import line_chart_grid
from simulations.reporting.plots.saving import save_figure

# The paper's grid, as (what grows, rows, features, centroids).
_GRID = [
    *(("Rows", n_rows, 100, 100) for n_rows in (4000, 8000, 12000, 16000)),
    *(("Features", 1000, n_features, 100) for n_features in (10000, 15000, 20000, 25000)),
    *(("Centroids", 20000, 100, n_centroids) for n_centroids in (2500, 5000, 7500, 10000)),
]
_MEASURE_TITLES = {"seconds": "Seconds for one fit", "mib": "Peak MiB beyond the data"}


def run(loader: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    """Time each method over the paper's grid, draw scaling.png, and return a row for each fit."""
    # A tiny fit comes first, so that compiling is not timed as fitting.
    for estimator in make_estimators((2, 2), 2, n_init=1).values():
        estimator.fit(make_blobs(50, random_state=0)[0].astype("float32"))

    records = []
    with progress_bar("scaling") as advance:
        for n_done, (growing, *shape) in enumerate(_GRID, start=1):
            n_rows, n_features, n_centroids = (max(4, size // options.shrink) for size in shape)
            side = round(math.sqrt(n_centroids))
            x = make_blobs(n_rows, n_features, centers=n_centroids, random_state=42)[0]
            x = x.astype("float32")
            value = {"Rows": n_rows, "Features": n_features, "Centroids": side**2}[growing]
            estimators = make_estimators((side, side), side, n_init=1, random_state=options.seed)
            for method, estimator in estimators.items():
                seconds, mib = _measure_fit(estimator, x)
                records.append((growing, value, method, seconds, mib))
            advance(n_done, len(_GRID))

    table = pd.DataFrame(records, columns=["grows", "value", "method", "seconds", "mib"])
    save_figure(line_chart_grid(table, "grows", "value", _MEASURE_TITLES), folder / "scaling.png")
    _print_largest_fits(table)
    return table


def _measure_fit(estimator: Any, x: Array) -> tuple[float, float]:
    """Fit an estimator, and return the seconds and the peak MiB of traced memory that it took."""
    tracemalloc.start()
    started = time.perf_counter()
    estimator.fit(x)
    seconds = time.perf_counter() - started
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak_bytes / 2**20


def _print_largest_fits(table: pd.DataFrame) -> None:
    print(
        "\nAt the most centroids. In the paper, Khatri-Rao is slower than k-means(h1*h2), "
        "which takes up to 2.7 times its memory. Ours counts NumPy's arrays, and so misses "
        "the buffers inside scikit-learn's compiled code.\n"
    )
    largest = table.tail(table.method.nunique())
    rows = [[fit.method, f"{fit.seconds:.2f}", f"{fit.mib:.0f}"] for fit in largest.itertuples()]
    print_table(["Method", *_MEASURE_TITLES.values()], rows)
