"""Time and memory with one client for each writer, at two sizes. Give femnist.npz."""

import sys
import tempfile

import pandas as pd

from simulations.benchmarks.processes import measure
from simulations.reporting.formatting import print_table


def main(data: str, *more: str) -> None:
    lines = []
    for writers in (400, 3597):
        with tempfile.TemporaryDirectory() as folder:
            options = f"--writers {writers} --clients {writers} --scale max --rounds 10".split()
            whole, peak = measure("simulate", "--data", data, *options, "--out", folder, *more)
            ends = pd.read_csv(f"{folder}/rounds.csv").seconds
        figures = whole, ends.iloc[-1], ends.diff().median(), peak / 1e9
        lines.append([f"{writers:,}", *(f"{figure:.2f}" for figure in figures)])
    print_table(["Writers", "Seconds in all", "In the run", "A later round", "Peak GB"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
