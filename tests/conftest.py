import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

from fedkr.core.search import small_data
from simulations.cli import main

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FEDKR_CACHE", str(tmp_path / ".cache"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / ".state"))
    logging.getLogger("flwr").setLevel(logging.DEBUG)  # Flower's own, which `serve` raises


@pytest.fixture
def outside_data():
    """The folder of real data sets, which are not part of the project."""
    if not os.environ.get("FEDKR_DATA"):
        pytest.skip("set FEDKR_DATA to the folder of the paper's data sets")
    return Path(os.environ["FEDKR_DATA"])


@pytest.fixture
def as_large_data(monkeypatch):
    """Small data has a compiled loop of its own, which would hide the general one from a test."""
    monkeypatch.setattr(small_data, "_FEW_ROWS", 0)


@pytest.fixture
def cli(capsys):
    """Runs a command, checks its exit code, and returns what it printed."""

    def run(command, code=0):
        returned = main(command.split() if isinstance(command, str) else [*map(str, command)])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run
