import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from fedkr import FedkrError
from fedkr.storage.run_folder import RunFolder
from simulations import compare, simulate
from simulations.experiments.comparison import parallel
from tests.support import blobs

SITES = np.split(blobs(400)[0], 4)
OPTIONS = {"methods": "fkm,kr-two", "budgets": 4, "seeds": 1, "n_init": 1}
forks = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
pytestmark = pytest.mark.usefixtures("shared_searches")


@pytest.mark.slow
@pytest.mark.parametrize("forked", [pytest.param(True, marks=forks), False])
def test_workers_give_what_one_process_does(monkeypatch, forked):
    alone = compare(SITES, **OPTIONS)
    monkeypatch.setattr(parallel, "_count_workers", lambda *_: 2)
    monkeypatch.setattr(parallel, "is_fork_safe", lambda _: forked)
    shared = compare(SITES, **OPTIONS)
    pd.testing.assert_frame_equal(*(own.drop(columns="seconds") for own in (alone, shared)))


@forks
@pytest.mark.parametrize("killed", [True, False])
def test_a_workers_fault_is_told_and_no_worker_is_left(monkeypatch, killed):
    def fail(*_, **__):
        if killed:
            os.kill(os.getpid(), signal.SIGKILL)
        raise FedkrError("its own words")

    before = set(psutil.Process().children())
    monkeypatch.setattr(parallel, "_count_workers", lambda *_: 2)
    monkeypatch.setattr(parallel, "execute_run", fail)
    with pytest.raises(FedkrError, match="worker has stopped" if killed else "its own words"):
        compare(SITES, **OPTIONS)
    assert set(psutil.Process().children()) <= before


@pytest.mark.slow
def test_a_comparisons_run_folder_is_the_one_that_simulate_writes():
    compare(SITES, **OPTIONS, out="all")
    simulate(SITES, sets="2x2", codec="compact", n_init=1, rounds=4, out="one")
    folders = Path("all/runs/kr-two-2x2-compact-seed0"), Path("one")
    for name in ("clients.csv", "clusters.csv"):
        assert len({(folder / name).read_text() for folder in folders}) == 1
    assert [len(RunFolder(folder).read_checkpoint()[0]["rows"]) for folder in folders] == [4, 4]
