"""Measure time and memory with one client for each writer. Give femnist.npz, and then any options.

With `--pfl PYTHON` first, that interpreter also runs the same rounds under pfl.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from simulations.benchmarks.processes import measure_command, measure_fedkr
from simulations.reporting.formatting import print_table

_N_FEMNIST_WRITERS = 3597
# On such small matrices, a second thread slows pfl down.
_ONE_THREAD = "OMP_NUM_THREADS=1"


def main(data: str, *options: str) -> None:
    """Print the figures of 400 writers and of all, with the `options` passed to `simulate`."""
    rows = []
    if options[:1] == ("--pfl",):
        rows.append(_pfl_row(data, python=options[1]))
        options = options[2:]
    for n_writers in (400, _N_FEMNIST_WRITERS):
        rows.append(_fedkr_row(data, n_writers, options))
    print_table(["Writers", "Seconds in all", "In the run", "A later round", "Peak GB"], rows)


def _pfl_row(data: str, python: str) -> list[str]:
    script = Path(__file__).with_name("pfl_rounds.py")
    # Without -P, the files beside the script would come first in its imports.
    seconds, peak_bytes = measure_command(["env", _ONE_THREAD, python, "-P", str(script), data])
    return [f"pfl, {_N_FEMNIST_WRITERS:,}", f"{seconds:.2f}", "", "", f"{peak_bytes / 1e9:.2f}"]


def _fedkr_row(data: str, n_writers: int, options: tuple[str, ...]) -> list[str]:
    flags = f"--writers {n_writers} --clients {n_writers} --scale max --rounds 10".split()
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["--data", data, *flags, "--out", folder, *options]
        seconds, peak_bytes = measure_fedkr("simulate", *arguments)
        round_ends = pd.read_csv(f"{folder}/rounds.csv").seconds

    figures = [seconds, round_ends.iloc[-1], round_ends.diff().median(), peak_bytes / 1e9]
    return [f"{n_writers:,}", *(f"{figure:.2f}" for figure in figures)]


if __name__ == "__main__":
    main(*sys.argv[1:])
