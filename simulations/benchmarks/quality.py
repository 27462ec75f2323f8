"""Inertia over that of KMeans(h1*h2, n_init=20), by seed. Give the data sets' folder."""

import math
import sys
import time

from sklearn.cluster import KMeans

from fedkr import KhatriRaoKMeans
from fedkr.core.design import balanced_sizes
from fedkr.limits import format_sets
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
from simulations.reporting.formatting import print_table


def main(folder: str, *names: str) -> None:
    lines = []
    for name, x, _ in DatasetLoader(folder).load_each(names or PAPER_DATASETS):
        sizes = balanced_sizes(PAPER_DATASETS[name].clusters)[::-1]
        reference = KMeans(math.prod(sizes), n_init=20, random_state=0).fit(x).inertia_
        line, started = [f"{name} {format_sets(sizes)}"], time.perf_counter()
        seeds = range(3 if x.size < 10**6 else 1)
        for aggregator in ("sum", "product"):
            fits = (KhatriRaoKMeans(sizes, aggregator, n_init=20, random_state=s) for s in seeds)
            line.append(", ".join(f"{fit.fit(x).inertia_ / reference:.3f}" for fit in fits))
        lines.append([*line, f"{(time.perf_counter() - started) / (2 * len(seeds)):.0f}"])
        print(*lines[-1], file=sys.stderr, flush=True)
    print_table(["Data, sets", "Sum", "Product", "Seconds a fit"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
