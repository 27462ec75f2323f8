"""Measure time and memory for 8 GiB of rows in one .npy file. Give a folder with room for it."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from simulations.benchmarks.processes import measure_fedkr
from simulations.reporting.formatting import print_table

# As float32, these make 8 GiB.
_N_ROWS = 2**23
_N_FEATURES = 256
# The file is written so many rows at a time, which bounds the memory.
_ROWS_PER_BATCH = 2**16


def main(parent: str) -> None:
    """Write the file in a temporary folder under `parent`, and run `fit` and `simulate` on it."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        sites_folder = Path(folder, "sites")
        sites_folder.mkdir()
        path = sites_folder / "site.npy"
        _write_planted_grid(path)

        arguments_by_command = {
            "fit": (path, "--out", Path(folder, "model.npz")),
            "simulate": ("--data", sites_folder, "--rounds", 5, "--out", Path(folder, "run")),
        }
        rows = []
        for command, arguments in arguments_by_command.items():
            seconds, peak_bytes = measure_fedkr(command, *arguments, "--sets", "10x10")
            rows.append([command, f"{seconds:.0f}", f"{peak_bytes / 2**30:.2f}"])
    print_table(["Command", "Seconds", "Peak GiB of its own"], rows)


def _write_planted_grid(path: Path) -> None:
    """Write rows that lie about the 100 sums of two sets of 10."""
    rng = np.random.default_rng(0)
    first_set, second_set = rng.standard_normal((2, 10, _N_FEATURES), np.float32)
    x = np.lib.format.open_memmap(path, "w+", np.float32, (_N_ROWS, _N_FEATURES))
    for start in range(0, _N_ROWS, _ROWS_PER_BATCH):
        codes = rng.integers(10, size=(2, _ROWS_PER_BATCH))
        noise = rng.standard_normal((_ROWS_PER_BATCH, _N_FEATURES), np.float32)
        x[start : start + _ROWS_PER_BATCH] = first_set[codes[0]] + second_set[codes[1]] + noise
    x.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
