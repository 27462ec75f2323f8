"""Time and memory with one client for each writer, at two sizes. Give femnist.npz."""

import os
import subprocess
import sys
import tempfile
import time

from simulations.formatting import print_table


def main(data: str, *more: str) -> None:
    lines = []
    for writers in (900, 3597):
        with tempfile.TemporaryDirectory() as folder:
            options = f"--writers {writers} --clients {writers} --scale max --rounds 10 --out"
            command = [sys.executable, "-m", "simulations", "simulate", "--data", data]
            started = time.perf_counter()
            process = subprocess.Popen(
                [*command, *options.split(), folder, *more], stdout=sys.stderr
            )
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("The run failed.")
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            lines.append(
                [f"{writers:,}", f"{time.perf_counter() - started:.0f}", f"{peak / 1e9:.2f}"]
            )
    print_table(["Writers", "Seconds", "Peak GB"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
