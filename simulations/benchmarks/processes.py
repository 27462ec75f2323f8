"""Measure the time and peak memory of a command, with its child processes. It needs Linux."""

import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

# A look at the memory takes a core for some milliseconds, so it is not taken more often.
_SECONDS_BETWEEN_LOOKS = 1


def measure_fedkr(*arguments: object) -> tuple[float, float]:
    """Run `fedkr` with these arguments, and return its seconds and its peak bytes."""
    return measure_command([sys.executable, "-m", "simulations", *map(str, arguments)])


def measure_command(command: list[str]) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak bytes. Exit if it fails.

    Only memory that no file backs is counted, and a page that processes share counts once.
    """
    started = time.perf_counter()
    process = psutil.Popen(command, stdout=sys.stderr)
    peak_bytes = 0
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            processes = [process, *process.children()]
            peak_bytes = max(peak_bytes, sum(map(_unbacked_bytes, processes)))
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            process.wait(_SECONDS_BETWEEN_LOOKS)

    if process.returncode:
        sys.exit("The run failed.")
    return time.perf_counter() - started, peak_bytes


def _unbacked_bytes(process: psutil.Process) -> int:
    """Return a process's proportional share of the anonymous and the shared memory."""
    text = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
    kibibytes = re.findall(r"Pss_(?:Anon|Shmem): +([0-9]+)", text)
    return 1024 * sum(map(int, kibibytes))
