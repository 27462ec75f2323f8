"""How much inertia `compact` adds to float32's, in per cent. Give the data sets' folder."""

import sys
import warnings

from fedkr.core.design import balanced_sizes
from fedkr.data.sites.partition import partition_table
from fedkr.data.table import Table
from fedkr.limits import format_sets
from fedkr.settings import Settings
from simulations import runner
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
from simulations.reporting.formatting import print_table


def added_inertia(table: Table, seed: int, **model: str) -> float:
    def final(codec: str) -> float:
        settings = Settings.make(data=table.name, rounds=10, seed=seed, codec=codec, **model)
        return runner.run(settings, sites=partition_table(table, settings))[-1]["inertia"]

    return 100 * (final("compact") / final("float32") - 1)


def main(folder: str, *names: str) -> None:
    warnings.simplefilter("ignore")
    lines = []
    for name, x, _ in DatasetLoader(folder).load_each(names or PAPER_DATASETS):
        table, clusters = Table(name, x), PAPER_DATASETS[name].clusters
        sets = format_sets(balanced_sizes(clusters))
        models = [(str(clusters), "sum"), (sets, "sum"), (sets, "product")]
        seeds = range(3 if x.size < 10**6 else 1)
        worst = [
            max(added_inertia(table, s, sets=m, aggregator=a) for s in seeds) for m, a in models
        ]
        lines.append([f"{name} {sets}", *(f"{value:.2f}" for value in worst)])
    print_table(["Worst of the seeds", "One set", "Sum", "Product"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
