"""Measure the seconds and peak memory to read a CSV file of 1,000,000 × 20, beside pandas.

It measures `fedkr predict` on that file too. Give no arguments: it passes some to itself, to write
its files in another process.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from fedkr import KhatriRaoKMeans
from simulations.reporting.formatting import print_table


class _Job(NamedTuple):
    """A job is Python code to time, which may use the paths `file` and `model`."""

    imports: str
    statement: str
    n_repeats: int  # of which the quickest counts


_JOBS = {
    "pandas": _Job("import pandas", "pandas.read_csv(file)", n_repeats=3),
    "fedkr": _Job(
        "import pandas, fedkr.data.reader.large_text, fedkr.data.reader.step5_values.assembly\n"
        "from fedkr.data.loading.sources import load_pooled_table\n"
        "from fedkr.settings import DataSettings",
        "load_pooled_table(DataSettings(data=file))",
        n_repeats=3,
    ),
    "fedkr predict": _Job(
        "import pandas, simulations.cli as cli, simulations.cli.commands.predict",
        "assert cli.main(['predict', model, file, '--out', file + '.out']) == 0",
        n_repeats=1,
    ),
}
# Each job is timed in a process of its own, after its imports. The memory is the whole process's.
_SCRIPT = """
import resource, sys, time
file, model = sys.argv[1:]
{imports}
started = time.perf_counter()
{statement}
seconds = time.perf_counter() - started
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print([seconds, peak * (1 if sys.platform == "darwin" else 1024)])
"""


def main() -> None:
    """Print each job's time and memory, for files with short, middling and long numbers."""
    rows = []
    for n_decimals in (2, 6, 15):
        with tempfile.TemporaryDirectory() as folder:
            file = f"{folder}/rows.csv"
            model = f"{folder}/model.npz"
            # They are written in another process, since a child's peak memory starts at its
            # parent's.
            this_script = [sys.executable, "-m", "simulations.benchmarks.reading"]
            subprocess.run([*this_script, file, model, str(n_decimals)], check=True)

            row = [f"{n_decimals} decimals, {Path(file).stat().st_size / 1e6:.0f} MB"]
            row.extend(_measure(job, file, model) for job in _JOBS.values())
        rows.append(row)
    print_table(["File", *_JOBS], rows)


def write_files(file: str, model: str, n_decimals: str) -> None:
    """Write the CSV file, and a model of 10x10 that was fitted to its first rows."""
    x = np.random.default_rng(0).normal(50, 20, (1_000_000, 20)).round(int(n_decimals))
    table = pa.table({f"c{index}": column for index, column in enumerate(x.T)})
    csv.write_csv(table, file)
    KhatriRaoKMeans((10, 10), n_init=1, random_state=0).fit(table[:5000]).save(model)


def _measure(job: _Job, file: str, model: str) -> str:
    """Return the time and the peak memory of a job's quickest run, as text."""
    script = _SCRIPT.format(imports=job.imports, statement=job.statement)
    command = [sys.executable, "-c", script, file, model]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(job.n_repeats)]
    seconds, peak_bytes = min(runs)
    return f"{seconds:.2f} s, {peak_bytes / 1e6:.0f} MB"


if __name__ == "__main__":
    if sys.argv[1:]:
        write_files(*sys.argv[1:])
    else:
        main()
