"""The time and peak memory of a fedkr command, with its child processes. For Linux."""

import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil


def measure(*words: object) -> tuple[float, float]:
    """Run a fedkr command, as `measure_command` does."""
    return measure_command([sys.executable, "-m", "simulations", *map(str, words)])


def measure_command(command: list[str]) -> tuple[float, float]:
    """Seconds, and bytes that no file backs. A page that processes share counts once."""
    started = time.perf_counter()
    process, peak = psutil.Popen(command, stdout=sys.stderr), 0
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            peak = max(peak, sum(map(_own_bytes, (process, *process.children()))))
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            process.wait(1)  # looking takes a core for some milliseconds
    if process.returncode:
        sys.exit("The run failed.")
    return time.perf_counter() - started, peak


def _own_bytes(process: psutil.Process) -> int:
    text = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
    return 1024 * sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): +([0-9]+)", text)))
