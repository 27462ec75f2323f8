"""Inertia and bytes of the strategies, and the whole process's time. Give femnist100.npz."""

import subprocess
import sys
import tempfile
import time

from simulations import simulate
from simulations.reporting.formatting import print_table

RUNS = [
    ("fkm", "20", "sum"),
    ("fkm", "100", "sum"),
    ("fkm", "10x10", "product"),
    ("exact", "10x10", "sum"),
    ("exact", "10x10", "product"),
    ("exact", "5x5x5x5", "sum"),
]
_POOLED = (
    "import sys, numpy, sklearn.cluster as c; x = numpy.load(sys.argv[1])['x'].astype('f4') / 255;"
    "c.KMeans(100, n_init=1, random_state=int(sys.argv[2])).fit(x)"
)


def process_seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - started


def main(data: str) -> None:
    lines, baseline = [], 0.0
    for strategy, sets, aggregator in RUNS:
        run = simulate(data, strategy=strategy, sets=sets, aggregator=aggregator, scale="max")
        inertia = run.inertia.iloc[-1] / run.rows.iloc[-1]
        baseline, a_broadcast = baseline or inertia, run.bytes_down.diff().iloc[-1] / 10
        figures = f"{inertia:.3f}", f"{inertia / baseline:.3f}", f"{a_broadcast:,.0f}"
        lines.append([f"{strategy} {sets} {aggregator}", *figures])
    print_table(["Run", "Inertia a row", "Over FkM's at k = 20", "Bytes a broadcast"], lines)
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed in "012":
            options = f"--scale max --seed {seed} --overwrite --out".split()
            ours.append(
                process_seconds("-m", "simulations", "simulate", "--data", data, *options, folder)
            )
            theirs.append(process_seconds("-c", _POOLED, data, seed))
    print(
        f"\nMedian process: fedkr {sorted(ours)[1]:.1f} s, scikit-learn {sorted(theirs)[1]:.1f} s"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
