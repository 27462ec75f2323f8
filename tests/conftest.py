import logging
import os
import re
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from fedkr.core.search import small_data
from fedkr.core.starts.refinement import refine_fit
from fedkr.notes import note
from simulations.cli import main

pytest_plugins = ["tests.expected_notes", "tests.sampling"]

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
def rng():
    """Each test's own, so that its draws do not depend on which tests ran before it."""
    return np.random.default_rng(1)


@pytest.fixture(scope="session")
def past_searches():
    return {}


@pytest.fixture
def shared_searches(past_searches, monkeypatch):
    """Runs that set the server the same search share its result.

    That search takes most of a small run's time, and follows from its arguments alone.
    """

    def search(rows, fit, within, rng):
        arrays = rows.raw, rows.weights, fit.model.vectors
        key = *(array.tobytes() for array in arrays), fit.model.sizes, fit.model.aggregator
        key += (within, str(rng.bit_generator.state))
        if key not in past_searches:
            past_searches[key] = refine_fit(rows, fit, within, rng), rng.bit_generator.state
        found, rng.bit_generator.state = deepcopy(past_searches[key])
        return found

    monkeypatch.setattr("strategies.starts.summaries.refine_fit", search)
    monkeypatch.setattr("strategies.survey.refine_fit", search)


@pytest.fixture
def narrow_trials(monkeypatch):
    """Two candidates side by side, and not twelve, for a test that is not of the search's gain."""
    monkeypatch.setattr("fedkr.core.em.model_search._MAX_WIDTH", 2)


@pytest.fixture
def as_large_data(monkeypatch):
    """Small data has a compiled loop of its own, which would hide the general one from a test."""
    monkeypatch.setattr(small_data, "_MAX_ROWS", 0)


@pytest.fixture
def cli(capsys):
    """Runs a command, checks its exit code, and returns what it printed."""

    def run(command, code=0):
        returned = main(command.split() if isinstance(command, str) else [*map(str, command)])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        # Old libraries say that of each other, in whichever test first imports them.
        err = re.sub(r"^note: '[\w.]+' (is )?deprecated.*\n", "", printed.err, flags=re.MULTILINE)
        for printed_note in re.findall("^note: (.*)", err, re.MULTILINE):
            if "deprecated" not in printed_note:
                note(printed_note)  # so that the test must expect it
        return printed._replace(err=err)

    return run
