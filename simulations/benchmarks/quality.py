"""Measure the inertia of sets of h1 and h2, over that of `KMeans(h1 * h2, n_init=20)`.

Give the folder of the paper's data sets, and any of their names to run only those.
"""

import math
import sys
import time

from sklearn.cluster import KMeans

from fedkr import KhatriRaoKMeans
from fedkr.core.design import balanced_sizes
from fedkr.limits import format_sets
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
from simulations.reporting.formatting import print_table

_AGGREGATORS = ("sum", "product")
_N_INIT = 20
_N_SEEDS = 3
# A data set of so many values gets only one seed, to save time.
_MIN_VALUES_FOR_ONE_SEED = 10**6


def main(folder: str, *names: str) -> None:
    """Print each seed's ratio for the sum and the product, and the mean seconds of a fit."""
    rows = []
    for name, x, _ in DatasetLoader(folder).load_each(names or PAPER_DATASETS):
        sizes = balanced_sizes(PAPER_DATASETS[name].clusters)[::-1]
        reference = KMeans(math.prod(sizes), n_init=_N_INIT, random_state=0).fit(x).inertia_
        n_seeds = _N_SEEDS if x.size < _MIN_VALUES_FOR_ONE_SEED else 1

        row = [f"{name} {format_sets(sizes)}"]
        started = time.perf_counter()
        for aggregator in _AGGREGATORS:
            ratios = []
            for seed in range(n_seeds):
                estimator = KhatriRaoKMeans(sizes, aggregator, n_init=_N_INIT, random_state=seed)
                ratios.append(estimator.fit(x).inertia_ / reference)
            row.append(", ".join(f"{ratio:.3f}" for ratio in ratios))
        seconds_per_fit = (time.perf_counter() - started) / (len(_AGGREGATORS) * n_seeds)
        row.append(f"{seconds_per_fit:.0f}")

        rows.append(row)
        print(*row, file=sys.stderr, flush=True)
    print_table(["Data, sets", "Sum", "Product", "Seconds a fit"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
