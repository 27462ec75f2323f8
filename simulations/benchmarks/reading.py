"""Seconds and peak memory to read a CSV file of 1,000,000 × 20, beside pandas; and `predict`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from fedkr import KhatriRaoKMeans
from simulations.reporting.formatting import print_table

# Each is timed in a process of its own, after its imports. The memory is the whole process's.
_WORK = {
    "pandas": ("import pandas", "pandas.read_csv(file)"),
    "fedkr": (
        "import pandas, fedkr.data.reader.large_text, fedkr.data.loading.sources as s",
        "s.load_pooled_table(s.DataSettings(data=file))",
    ),
    "fedkr predict": (
        "import pandas, simulations.cli as cli, simulations.cli.commands.predict",
        "assert cli.main(['predict', model, file, '--out', file + '.out']) == 0",
    ),
}
_MEASURE = """
import resource, sys, time
file, model = sys.argv[1:]
{}
started = time.perf_counter()
{}
took, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print([took, peak * (1 if sys.platform == "darwin" else 1024)])
"""


def write_files(file: str, model: str, digits: str) -> None:
    x = np.random.default_rng(0).normal(50, 20, (1_000_000, 20)).round(int(digits))
    table = pa.table({f"c{at}": column for at, column in enumerate(x.T)})
    csv.write_csv(table, file)
    KhatriRaoKMeans((10, 10), n_init=1, random_state=0).fit(table[:5000]).save(model)


def main() -> None:
    lines = []
    for digits in (2, 6, 15):
        with tempfile.TemporaryDirectory() as folder:
            paths = [f"{folder}/rows.csv", f"{folder}/model.npz"]
            # In a process too, because a child's peak memory starts at its parent's.
            subprocess.run(
                [sys.executable, "-m", "simulations.benchmarks.reading", *paths, str(digits)],
                check=True,
            )
            line = [f"{digits} decimals, {Path(paths[0]).stat().st_size / 1e6:.0f} MB"]
            for name, work in _WORK.items():
                command = [sys.executable, "-c", _MEASURE.format(*work), *paths]
                repeats = 1 if "predict" in name else 3
                seconds, peak = min(
                    json.loads(subprocess.check_output(command)) for _ in range(repeats)
                )
                line.append(f"{seconds:.2f} s, {peak / 1e6:.0f} MB")
        lines.append(line)
    print_table(["File", *_WORK], lines)


if __name__ == "__main__":
    write_files(*sys.argv[1:]) if sys.argv[1:] else main()
