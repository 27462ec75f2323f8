"""The tutorial's commands run as they stand, and print what it shows, but for the numbers."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
STEP = re.compile(r"```sh\n(fedkr .*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
WAITING = ("fedkr serve", "fedkr join")  # each has a terminal of its own


def words(text):
    return " ".join(re.sub(r"-?\d[\d.,e]*( ?[kM]?B)?|[-:|]+", " ", text).split())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.servers
@pytest.mark.parametrize("walk", ["## A first comparison", "## A study across sites"])
def test_a_walk_of_the_tutorial(walk):
    shutil.copytree(ROOT / "examples", "examples")
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8").split(walk)[1].split("\n## ")[0]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    started = []

    def finish(processes):
        for process, log, shown in processes:
            assert process.wait(600) == 0, log.read_text()
            for line in shown.splitlines():
                assert all(words(part) in words(log.read_text()) for part in line.split("…"))

    with ExitStack() as stack:
        for commands, shown in STEP.findall(text):
            for command in commands.replace("\\\n", " ").splitlines():
                waits = command.startswith(WAITING) and "--dry-run" not in command
                if not waits and "--dry-run" not in command:
                    finish(started)
                if serves := command.startswith("fedkr serve"):
                    command += f" --port {free_port()}"
                log = Path(f"{len(started)}.log")
                process = subprocess.Popen(
                    ["bash", "-c", f"exec {command}"],
                    env=os.environ | {"PATH": path},
                    stdout=stack.enter_context(log.open("w")),
                    stderr=subprocess.STDOUT,
                )
                stack.callback(process.kill)
                started.append((process, log, shown))
                shown = ""  # it is the first command's
                while serves and process.poll() is None and "fedkr join" not in log.read_text():
                    time.sleep(0.1)
        finish(started)
    assert len(started) >= 4
