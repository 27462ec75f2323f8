"""Time and memory with one client for each writer. Give femnist.npz, and then any options.

With `--pfl PYTHON` first, that interpreter also runs the same rounds under pfl.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from simulations.benchmarks.processes import measure, measure_command
from simulations.reporting.formatting import print_table

_ALL_WRITERS = 3597
_ONE_THREAD = "OMP_NUM_THREADS=1"  # on such small matrices, a second one slows pfl down


def main(data: str, *more: str) -> None:
    lines = []
    if more[:1] == ("--pfl",):
        script = Path(__file__).with_name("pfl_rounds.py")
        whole, peak = measure_command(["env", _ONE_THREAD, more[1], "-P", str(script), data])
        lines.append([f"pfl, {_ALL_WRITERS:,}", f"{whole:.2f}", "", "", f"{peak / 1e9:.2f}"])
        more = more[2:]
    for writers in (400, _ALL_WRITERS):
        with tempfile.TemporaryDirectory() as folder:
            options = f"--writers {writers} --clients {writers} --scale max --rounds 10".split()
            whole, peak = measure("simulate", "--data", data, *options, "--out", folder, *more)
            ends = pd.read_csv(f"{folder}/rounds.csv").seconds
        figures = whole, ends.iloc[-1], ends.diff().median(), peak / 1e9
        lines.append([f"{writers:,}", *(f"{figure:.2f}" for figure in figures)])
    print_table(["Writers", "Seconds in all", "In the run", "A later round", "Peak GB"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
