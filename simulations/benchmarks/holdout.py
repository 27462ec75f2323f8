"""Measure the inertia a row on writers that training never saw. Give femnist100.npz."""

import sys

import numpy as np

from simulations import simulate
from simulations.reporting.formatting import print_table

# The README's models, each as a strategy, its sets and its aggregator.
RUNS = [
    ("fkm", "24", "sum"),
    ("exact", "24", "sum"),
    ("fkm", "12x12", "product"),
    ("exact", "12x12", "sum"),
    ("exact", "4x4x4x4x4x4", "sum"),
    ("fkm", "96", "sum"),
    ("exact", "96", "sum"),
]
_N_SEEDS = 2


def main(data: str) -> None:
    """Print each run's inertia on the training rows and the held-out ones, as means over seeds."""
    rows = []
    for strategy, sets, aggregator in RUNS:
        model = {"strategy": strategy, "sets": sets, "aggregator": aggregator}
        training_inertias = []
        held_out_inertias = []
        for seed in range(_N_SEEDS):
            rounds = simulate(data, scale="max", rounds=4, holdout=0.2, seed=seed, **model)
            last_round = rounds.iloc[-1]
            training_inertias.append(last_round.inertia / last_round.rows)
            held_out_inertias.append(last_round.holdout_inertia / last_round.holdout_rows)

        training = np.mean(training_inertias)
        held_out = np.mean(held_out_inertias)
        title = f"{strategy} {sets} {aggregator}"
        rows.append([title, f"{training:.2f}", f"{held_out:.2f}", f"{held_out / training:.2f}"])
    print_table(["Run", "Training rows", "Held-out rows", "Ratio"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
