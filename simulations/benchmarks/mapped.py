"""Time and memory for 8 GiB of rows in one .npy file. Give a folder with room for it."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from simulations.benchmarks.processes import measure
from simulations.reporting.formatting import print_table

_ROWS, _FEATURES, _PART = 2**23, 256, 2**16


def write_grid(path: Path) -> None:
    """Rows about the 100 sums of two sets of 10."""
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, 10, _FEATURES), np.float32)
    rows = np.lib.format.open_memmap(path, "w+", np.float32, (_ROWS, _FEATURES))
    for start in range(0, _ROWS, _PART):
        a, b = rng.integers(10, size=(2, _PART))
        noise = rng.standard_normal((_PART, _FEATURES), np.float32)
        rows[start : start + _PART] = first[a] + second[b] + noise
    rows.flush()


def main(parent: str) -> None:
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        (sites := Path(folder, "sites")).mkdir()
        write_grid(path := sites / "site.npy")
        commands = {
            "fit": (path, "--out", Path(folder, "model.npz")),
            "simulate": ("--data", sites, "--rounds", 5, "--out", Path(folder, "run")),
        }
        found = {name: measure(name, *own, "--sets", "10x10") for name, own in commands.items()}
    lines = [[name, f"{took:.0f}", f"{peak / 2**30:.2f}"] for name, (took, peak) in found.items()]
    print_table(["Command", "Seconds", "Peak GiB of its own"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
