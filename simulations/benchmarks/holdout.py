"""Inertia a row on writers that training never saw. Give femnist100.npz."""

import sys

import numpy as np

from simulations import simulate
from simulations.reporting.formatting import print_table

# The README's models.
RUNS = [
    ("fkm", "24", "sum"),
    ("exact", "24", "sum"),
    ("fkm", "12x12", "product"),
    ("exact", "12x12", "sum"),
    ("exact", "4x4x4x4x4x4", "sum"),
    ("fkm", "96", "sum"),
    ("exact", "96", "sum"),
]


def main(data: str) -> None:
    lines = []
    for strategy, sets, aggregator in RUNS:
        model = {"strategy": strategy, "sets": sets, "aggregator": aggregator}
        ends = [
            simulate(data, scale="max", rounds=4, holdout=0.2, seed=seed, **model).iloc[-1]
            for seed in range(2)
        ]
        trained = np.mean([end.inertia / end.rows for end in ends])
        held = np.mean([end.holdout_inertia / end.holdout_rows for end in ends])
        lines.append(
            [" ".join(model.values()), *(f"{v:.2f}" for v in (trained, held, held / trained))]
        )
    print_table(["Run", "Training rows", "Held-out rows", "Ratio"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
