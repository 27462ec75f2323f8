"""Time and memory of one fit, as rows, features and centroids grow."""

import math
import time
import tracemalloc
from pathlib import Path

import pandas as pd
from sklearn.datasets import make_blobs

from fedkr.progress import progress_bar
from simulations.experiments.paper.datasets import DatasetLoader
from simulations.experiments.paper.sweeps import make_estimators
from simulations.options import ReproduceOptions
from simulations.reporting.formatting import print_table
from simulations.reporting.plots.line_charts import line_chart_grid
from simulations.reporting.plots.saving import save_figure

# The paper's grid, as (what grows, rows, features, centroids).
_GRID = [
    *(("Rows", rows, 100, 100) for rows in (4000, 8000, 12000, 16000)),
    *(("Features", 1000, features, 100) for features in (10000, 15000, 20000, 25000)),
    *(("Centroids", 20000, 100, centroids) for centroids in (2500, 5000, 7500, 10000)),
]


def run(library: DatasetLoader, options: ReproduceOptions, folder: Path) -> pd.DataFrame:
    for estimator in make_estimators((2, 2), 2, n_init=1).values():  # compiling is not fitting
        estimator.fit(make_blobs(50, random_state=0)[0].astype("float32"))
    results = []
    with progress_bar("scaling") as advance:
        for done, (grows, *shape) in enumerate(_GRID):
            rows, features, centroids = (max(4, size // options.shrink) for size in shape)
            side = round(math.sqrt(centroids))
            x = make_blobs(rows, features, centers=centroids, random_state=42)[0].astype("float32")
            value = {"Rows": rows, "Features": features, "Centroids": side**2}[grows]
            for method, estimator in make_estimators(
                (side, side), side, n_init=1, random_state=options.seed
            ).items():
                tracemalloc.start()
                started = time.perf_counter()
                estimator.fit(x)
                seconds, peak = time.perf_counter() - started, tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                results.append((grows, value, method, seconds, peak / 2**20))
            advance(done + 1, len(_GRID))
    table = pd.DataFrame(results, columns=["grows", "value", "method", "seconds", "mib"])
    measures = {"seconds": "Seconds for one fit", "mib": "Peak MiB beyond the data"}
    save_figure(line_chart_grid(table, "grows", "value", measures), folder / "scaling.png")
    print(
        "\nAt the most centroids. In the paper, Khatri-Rao is slower than k-means(h1*h2), "
        "which takes up to 2.7 times its memory. Ours counts NumPy's arrays, and so misses "
        "the buffers inside scikit-learn's compiled code.\n"
    )
    last = table.tail(table.method.nunique())
    lines = [[row.method, f"{row.seconds:.2f}", f"{row.mib:.0f}"] for row in last.itertuples()]
    print_table(["Method", *measures.values()], lines)
    return table
