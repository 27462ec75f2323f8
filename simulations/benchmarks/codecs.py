"""Measure how much inertia the `compact` codec adds to that of `float32`, in per cent.

Give the folder of the paper's data sets, and any of their names to run only those.
"""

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

_N_ROUNDS = 10
_N_SEEDS = 3
# A data set of so many values gets only one seed, to save time.
_MIN_VALUES_FOR_ONE_SEED = 10**6


def main(folder: str, *names: str) -> None:
    """Print the worst seed's added inertia on each data set, for one set, a sum and a product."""
    warnings.simplefilter("ignore")
    rows = []
    for name, x, _ in DatasetLoader(folder).load_each(names or PAPER_DATASETS):
        table = Table(name, x)
        n_clusters = PAPER_DATASETS[name].clusters
        two_sets = format_sets(balanced_sizes(n_clusters))
        models = [(str(n_clusters), "sum"), (two_sets, "sum"), (two_sets, "product")]
        seeds = range(_N_SEEDS if x.size < _MIN_VALUES_FOR_ONE_SEED else 1)

        row = [f"{name} {two_sets}"]
        for sets, aggregator in models:
            worst = max(_added_percent(table, sets, aggregator, seed) for seed in seeds)
            row.append(f"{worst:.2f}")
        rows.append(row)
    print_table(["Worst of the seeds", "One set", "Sum", "Product"], rows)


def _added_percent(table: Table, sets: str, aggregator: str, seed: int) -> float:
    """Return by how many per cent a run with `compact` ends above the same run with `float32`."""

    def final_inertia(codec: str) -> float:
        settings = Settings.make(
            data=table.name,
            rounds=_N_ROUNDS,
            seed=seed,
            codec=codec,
            sets=sets,
            aggregator=aggregator,
        )
        rounds = runner.run(settings, sites=partition_table(table, settings))
        return rounds[-1]["inertia"]

    return 100 * (final_inertia("compact") / final_inertia("float32") - 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
