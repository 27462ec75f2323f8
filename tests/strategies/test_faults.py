import gc
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from fedkr import FedkrError, load
from fedkr.errors import FedkrWarning
from fedkr.protocol.body import read_body
from fedkr.settings import CODECS
from tests.support import SpyGrid, as_sites, blobs, federate, without_time

X = blobs(500)[0]
SITES = as_sites(*np.split(X[:300], 3))
QUICK = {"sets": "3x3", "n_init": 1}
pytestmark = pytest.mark.usefixtures("shared_searches")


def silent(sites, rounds):
    def tamper(reply, site):
        return None if site in sites and int(reply.metadata.group_id) in rounds else reply

    return tamper


@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_a_silent_client_is_named_and_joins_in_again(aggregator):
    with pytest.warns(FedkrWarning, match="site-2 did not answer in time"):
        federate(
            SITES,
            silent({2}, {2, 3}),
            rounds=5,
            timeout=0.3,
            out="run",
            aggregator=aggregator,
            **QUICK,
        )
    rounds = pd.read_csv("run/rounds.csv")
    assert rounds.clients.tolist() == [3, 2, 2, 3, 3]
    assert (3 * rounds.coverage).round().tolist() == [3, 2, 2, 3, 3]
    assert "Round 3 covers only some clients" in Path("run/notes.txt").read_text()
    assert rounds.inertia.iloc[-1] == pytest.approx(-load("run").score(X[:300]))


def test_without_a_quorum_the_run_stops_with_a_checkpoint():
    with pytest.raises(FedkrError, match="Round 3 lost its quorum: 1 of 3 .* site-0, site-2"):
        federate(SITES, silent({0, 2}, {3}), rounds=5, timeout=0.3, out="run", **QUICK)
    assert len(pd.read_csv("run/rounds.csv")) == 2
    resumed, _ = federate(SITES, rounds=5, out="run", resume=True, **QUICK)
    assert without_time(resumed) == without_time(federate(SITES, rounds=5, **QUICK)[0])


def late_grid(is_there):
    class Late(SpyGrid):
        looks = 0

        def get_node_ids(self):
            self.looks += 1
            return self.nodes if is_there(self) else self.nodes[:3]

    return Late


def test_round_one_waits_for_nodes_that_connect_late():
    sites = as_sites(*np.split(X, 5))
    rows, _ = federate(sites, grid=late_grid(lambda grid: grid.looks > 3), rounds=2, **QUICK)
    assert without_time(rows) == without_time(federate(sites, rounds=2, **QUICK)[0])


def test_nodes_that_miss_the_time_limit_join_later():
    sites, grid = as_sites(*np.split(X, 5)), late_grid(lambda grid: len(grid.log) >= 12)
    with pytest.warns(FedkrWarning) as notes:
        rows, _ = federate(
            sites, grid=grid, rounds=4, connect_timeout=0.2, scale="max", out="run", **QUICK
        )
    assert "Only 3 of 5 nodes" in str(notes[0].message)
    assert [row["clients"] for row in rows] == [3, 3, 5, 5]
    assert [row["missing"] for row in rows] == ["2 not yet connected"] * 2 + [""] * 2
    assert rows[-1]["inertia"] == pytest.approx(-load("run").score(X))
    with pytest.raises(FedkrError, match="Only 3 of 5 nodes answered"):
        federate(sites, grid=grid, connect_timeout=0.2, quorum=1, **QUICK)


def test_a_client_that_lost_its_state_gets_it_again():
    class Forgetful(SpyGrid):
        def deliver(self, sent):
            if sent.metadata.group_id == "2":
                self._contexts[self.nodes[0]].state.clear()
            return super().deliver(sent)

    with pytest.warns(FedkrWarning, match="Round 2 .* site-0 failed"):
        rows, _ = federate(
            SITES, grid=Forgetful, rounds=3, aggregator="product", scale="max", **QUICK
        )
    assert [row["clients"] for row in rows] == [3, 2, 3]


@pytest.mark.sampled(4)
@pytest.mark.notes("covers only some", "search is approximate")
@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"aggregator": "product", "scale": "standard"},
        {"strategy": "fkm"},
        {"dropout": 0.2, "quorum": 0, "aggregator": "product"},
        {"fraction": 0.5, "scale": "max"},
        {"sets": "x".join(["3"] * 12)},
    ],
    ids=str,
)
def test_a_kill_in_round_3_and_a_resume_give_the_unbroken_run(options, codec):
    def kill(reply, site):
        if reply.metadata.group_id == "3":
            raise KeyboardInterrupt
        return reply

    options = QUICK | {"rounds": 6, "codec": codec} | options
    unbroken, _ = federate(SITES, out="whole", **options)
    with pytest.raises(KeyboardInterrupt):
        federate(SITES, kill, out="run", **options)
    resumed, _ = federate(SITES, out="run", resume=True, **options)
    assert without_time(resumed) == without_time(unbroken)
    for name in ("model.npz", "clients.csv", "clusters.csv"):
        assert Path("run", name).read_bytes() == Path("whole", name).read_bytes()


def test_a_resume_after_any_write(monkeypatch):
    options, replace = QUICK | {"rounds": 2}, os.replace
    unbroken = without_time(federate(SITES, out="whole", **options)[0])
    for allowed in range(13):
        writes = iter(range(allowed))
        monkeypatch.setattr(
            os, "replace", lambda *paths, left=writes: (next(left), replace(*paths))
        )
        with pytest.raises((StopIteration, RuntimeError)):
            federate(SITES, out=f"run{allowed}", **options)
        monkeypatch.setattr(os, "replace", replace)
        assert (
            without_time(federate(SITES, out=f"run{allowed}", resume=True, **options)[0])
            == unbroken
        )
        assert Path(f"run{allowed}/model.npz").read_bytes() == Path("whole/model.npz").read_bytes()


def test_a_run_is_not_overwritten_or_resumed_with_changes():
    federate(SITES, rounds=2, out="run", **QUICK)
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    other = [*SITES[:2], *as_sites([], [], X[400:])[2:]]
    refusals = [
        (SITES, {}, "already holds a run"),
        (SITES, {"resume": True, "seed": 1}, "--seed was 0 and is 1"),
        (other, {"resume": True}, "data of site-2 has changed"),
        (SITES[:2], {"resume": True}, "site-2 is not connected"),
        (as_sites(X[:2]), {"overwrite": True}, "fewer than the 6"),
    ]
    for sites, options, message in refusals:
        with pytest.raises(FedkrError, match=message):
            federate(sites, rounds=3, out="run", **QUICK | options)
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before
    assert len(federate(SITES, rounds=1, out="run", overwrite=True, **QUICK)[0]) == 1


def test_overwrite_spares_files_that_are_no_runs():
    Path("clients.csv").write_text("mine")
    with pytest.raises(FedkrError, match="no run's"):
        federate(SITES, out=".", overwrite=True, **QUICK)
    assert Path("clients.csv").read_text() == "mine"


def test_an_early_stop_on_request():
    rows, _ = federate(SITES, rounds=50, tol=1e-6, **QUICK)
    assert 2 <= len(rows) < 50
    assert rows[-1]["inertia"] == pytest.approx(rows[-2]["inertia"], rel=1e-6)


def test_injected_dropouts_follow_the_seed():
    with pytest.warns(FedkrWarning, match="dropped out"):
        runs = [
            federate(as_sites(*np.split(X, 10)), rounds=10, dropout=0.3, quorum=0, **QUICK)[0]
            for _ in "ab"
        ]
    assert without_time(runs[0]) == without_time(runs[1])
    assert 55 < sum(row["clients"] for row in runs[0]) < 85


@pytest.mark.slow
def test_twenty_runs_leave_memory_and_open_files_flat():
    sites, usage = as_sites(*np.split(blobs(600, 100)[0], 3)), []
    tracemalloc.start()
    for run in range(20):
        federate(sites, rounds=2, out=f"run{run}", seed=run, moves="off", **QUICK | {"sets": 3})
        if run in (4, 19):
            gc.collect()
            usage.append((tracemalloc.get_traced_memory()[0], psutil.Process().num_fds()))
    tracemalloc.stop()
    assert usage[1][0] - usage[0][0] < 200_000  # one run's rows alone are 480,000 bytes
    assert usage[1][1] == usage[0][1]


def test_tol_stops_a_run_that_a_site_has_left():
    def leaves(reply, site):
        return None if site == 2 and read_body(reply.content).get("round", 0) > 1 else reply

    sites = as_sites(*np.split(blobs()[0], 3))
    with pytest.warns(FedkrWarning):
        rows, _ = federate(sites, leaves, sets=6, rounds=60, tol=1e-4, quorum=0.5, timeout=0.01)
    assert rows[-1]["clients"] == 2 and len(rows) < 20
