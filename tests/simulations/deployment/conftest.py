import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

NAMES = ("north", "south", "west")


class Commands:
    """Starts fedkr's commands, each with a log and a process group of its own."""

    def __init__(self):
        self.started = []
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def start(self, log, command, prefix=(), program=("-m", "simulations")):
        with open(f"{log}.log", "a") as file:
            process = subprocess.Popen(
                [*prefix, sys.executable, *program, *command.split()],
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self.started.append(process)
        return process

    def wait_until(self, condition, seconds=180):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, self.logs()
            time.sleep(0.02)

    def log(self, name):
        return Path(f"{name}.log").read_text()

    def logs(self):
        return "".join(f"\n{path}:\n{path.read_text()[-1500:]}" for path in Path().glob("*.log"))

    def rounds(self):
        return self.log("server").count("\nround ")

    def after_rounds(self, more):
        wanted = self.rounds() + more
        self.wait_until(lambda: self.rounds() >= wanted)

    def exit_codes(self, *processes):
        self.wait_until(lambda: all(process.poll() is not None for process in processes))
        assert "Traceback" not in self.logs(), self.logs()
        return [process.returncode for process in processes]


@pytest.fixture
def commands():
    yield (own := Commands())
    for process in own.started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.fixture
def site_files():
    """sites/NAME.csv, with a column of names that must stay home."""
    rng = np.random.default_rng(0)
    y = rng.integers(6, size=900)
    # A true grid has one best model, in which masked runs end whatever their dither.
    first, second = 3 * rng.normal(size=(3, 6)), 3 * rng.normal(size=(2, 6))
    x = first[y // 2] + second[y % 2] + rng.normal(size=(900, 6))
    Path("sites").mkdir()
    for at, name in enumerate(NAMES):
        frame = pd.DataFrame(x[at::3].round(4), columns=list("abcdef"))
        frame = frame.assign(patient=[f"Patient {name} {n}" for n in range(300)], kind=y[at::3])
        frame.to_csv(f"sites/{name}.csv", index=False)
    return NAMES
