"""Measure the strategies' inertia and bytes, and a whole process's time. Give femnist100.npz."""

import statistics
import subprocess
import sys
import tempfile
import time

from simulations import simulate
from simulations.reporting.formatting import print_table

# Each is a strategy, its sets and its aggregator. The first is the baseline.
RUNS = [
    ("fkm", "20", "sum"),
    ("fkm", "100", "sum"),
    ("fkm", "10x10", "product"),
    ("exact", "10x10", "sum"),
    ("exact", "10x10", "product"),
    ("exact", "5x5x5x5", "sum"),
]
# This is the default of `simulate`.
_N_CLIENTS = 10
_N_SEEDS = 3
# It takes the file and a seed.
_SCIKIT_LEARN_SCRIPT = (
    "import sys, numpy, sklearn.cluster as c; x = numpy.load(sys.argv[1])['x'].astype('f4') / 255;"
    "c.KMeans(100, n_init=1, random_state=int(sys.argv[2])).fit(x)"
)


def main(data: str) -> None:
    """Print the table of the strategies, and then the processes' times."""
    _compare_strategies(data)
    _compare_process_times(data)


def _compare_strategies(data: str) -> None:
    rows = []
    baseline = 0.0
    for strategy, sets, aggregator in RUNS:
        rounds = simulate(data, strategy=strategy, sets=sets, aggregator=aggregator, scale="max")
        mean_inertia = rounds.inertia.iloc[-1] / rounds.rows.iloc[-1]
        if not baseline:
            baseline = mean_inertia
        broadcast_bytes = rounds.bytes_down.diff().iloc[-1] / _N_CLIENTS

        title = f"{strategy} {sets} {aggregator}"
        ratio = mean_inertia / baseline
        rows.append([title, f"{mean_inertia:.3f}", f"{ratio:.3f}", f"{broadcast_bytes:,.0f}"])
    print_table(["Run", "Inertia a row", "Over FkM's at k = 20", "Bytes a broadcast"], rows)


def _compare_process_times(data: str) -> None:
    """Print the seconds of a whole `fedkr simulate`, and of a pooled fit by scikit-learn."""
    our_times = []
    their_times = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in map(str, range(_N_SEEDS)):
            command = ["-m", "simulations", "simulate", "--data", data]
            options = ["--scale", "max", "--seed", seed, "--overwrite", "--out", folder]
            our_times.append(_time_python(*command, *options))
            their_times.append(_time_python("-c", _SCIKIT_LEARN_SCRIPT, data, seed))

    ours = statistics.median(our_times)
    theirs = statistics.median(their_times)
    print(f"\nMedian process: fedkr {ours:.1f} s, scikit-learn {theirs:.1f} s")


def _time_python(*arguments: str) -> float:
    """Return the seconds that a new interpreter takes with these arguments."""
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


if __name__ == "__main__":
    main(*sys.argv[1:])
