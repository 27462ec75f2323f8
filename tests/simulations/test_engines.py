"""These start Flower's real programs."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from fedkr import load
from fedkr.data.loading.sources import load_sites
from fedkr.errors import FedkrError, FedkrWarning
from fedkr.settings import Settings
from simulations import simulate
from simulations.engines.guardian import session_processes
from simulations.engines.processes import start_node
from simulations.engines.superlink import SuperLinkProcess
from simulations.engines.workspace import Workspace
from tests.support import blobs

pytestmark = pytest.mark.servers
ROOT = Path(__file__).parents[2]
RUN = {"data": "rows.npz", "clients": 2, "sets": "3x2", "rounds": 2, "scale": "standard"}


@pytest.fixture(autouse=True)
def rows_and_no_process_left(tmp_path, monkeypatch):
    np.savez("rows.npz", **dict(zip("xy", blobs(), strict=True)))
    monkeypatch.setenv("FLWR_HOME", str(tmp_path / "own-flower-home"))
    monkeypatch.setenv("TEST_MARK", str(tmp_path))
    yield
    wait_until(lambda: not started_here(), 15)
    assert not (tmp_path / "own-flower-home").exists()


def started_here():
    everyone = psutil.process_iter(["environ", "cmdline", "status"])
    marked = [
        p for p in everyone if (p.info["environ"] or {}).get("TEST_MARK") == os.environ["TEST_MARK"]
    ]
    return [p for p in marked if p.pid != os.getpid() and p.info["status"] != psutil.STATUS_ZOMBIE]


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def launch(**options):
    flags = [word for key, value in options.items() for word in (f"--{key}", str(value))]
    return subprocess.Popen(
        [sys.executable, "-m", "simulations", "simulate", *flags],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background job ignores it
    )


def test_flwr_run_from_the_root(cli):
    pytest.importorskip("ray")
    config = f"data='{Path('rows.npz').absolute()}' out='{Path('run').absolute()}' sets=5 rounds=2"
    with Workspace() as space:
        link = SuperLinkProcess(space, simulation=True)
        nodes = "num-supernodes=3 init-args-num-cpus=1 client-resources-num-cpus=1"
        space.run_command(
            "flwr", "run", ROOT, "--stream", "--federation-config", nodes, "-c", config
        )
        link.check_run_completed()
    expected = simulate("rows.npz", clients=3, sets=5, rounds=2)
    np.testing.assert_allclose(pd.read_csv("run/rounds.csv").inertia, expected.inertia, rtol=1e-6)
    assert "Saved" in cli("plot run").out


def test_processes_give_the_local_run():
    options = RUN | {"aggregator": "product"}
    real, local = simulate(engine="processes", **options), simulate(**options)
    np.testing.assert_allclose(real[["inertia", "nmi"]], local[["inertia", "nmi"]], rtol=1e-6)
    np.testing.assert_allclose(real.bytes_down, local.bytes_down, rtol=0.1)


def test_ray_killed_and_resumed_gives_the_local_run():
    pytest.importorskip("ray")
    options = RUN | {"rounds": 60, "engine": "ray", "out": "run"}
    with launch(**options) as launcher:
        wait_until(Path("run/rounds.csv").exists)
        launcher.kill()
    wait_until(lambda: not started_here(), 15)
    assert len(pd.read_csv("run/rounds.csv")) < 60
    resumed, local = (
        simulate(resume=True, **options),
        simulate(**RUN | {"rounds": 60, "out": "local"}),
    )
    np.testing.assert_allclose(resumed.inertia, local.inertia, rtol=1e-6)
    np.testing.assert_allclose(
        load("run").cluster_centers_, load("local").cluster_centers_, atol=1e-6
    )


@pytest.mark.parametrize(("engine", "form"), [("processes", "file"), ("ray", "module")])
def test_a_plug_in_with_held_out_rows_in_memory_gives_the_local_run(engine, form):
    if engine == "ray":
        pytest.importorskip("ray")
    shutil.copy(ROOT / "examples/kmedians.py", f"by_{form}.py")
    strategy = {"file": "by_file.py:KMedians", "module": "by_module:KMedians"}[form]
    options = {"strategy": strategy, "step": 0.7, "sets": 4, "rounds": 2, "holdout": 0.2}
    options["profile"] = "off"  # each of its messages starts a process
    sites = np.split(blobs()[0], 2)
    real, local = simulate(sites, engine=engine, **options), simulate(sites, **options)
    columns = ["inertia", "holdout_inertia", "holdout_rows"]
    np.testing.assert_allclose(real[columns], local[columns], rtol=1e-6)


@pytest.mark.notes("has stopped", "covers only some", "did not answer", "logs of Flower")
def test_a_killed_node_is_named_and_an_unregistered_one_refused():
    settings = Settings(**RUN | {"clients": 3, "rounds": 3, "timeout": 40})
    sites = load_sites(settings)

    def kill_one(row):
        for process in session_processes({space.processes["node-2"].pid}):
            process.kill()

    with Workspace() as space:
        link = SuperLinkProcess(space, simulation=False)
        start_node(link, "stranger", replace(sites[0], name="stranger"), 2, register=False)
        for index, site in enumerate(sites):
            start_node(link, f"node-{index}", site, 2)
        with pytest.warns(FedkrWarning, match="covers only some clients: client-2"):
            rows = link.run(settings, kill_one)
        assert space.processes["stranger"].poll() is not None
    assert (rows[0]["clients"], rows[0]["rows"]) == (3, 300)
    assert (rows[-1]["round"], rows[-1]["clients"], rows[-1]["missing"]) == (3, 2, "client-2")


@pytest.mark.notes("logs of Flower")
def test_a_failing_server_app_gives_its_cause_and_exit_code(cli):
    printed = cli("simulate --data rows.npz --clients 1 --sets 200x200 --engine processes", 1)
    assert "300 rows" in printed.err
    assert "Traceback" not in printed.err
    kept = Path(re.search(r"are kept in (.*)\.", printed.err)[1])
    assert "300 rows" in (kept / "run.log").read_text()
    shutil.rmtree(kept)


def test_rays_folder_is_the_users_choice(monkeypatch):
    with tempfile.TemporaryDirectory(dir="/tmp") as chosen:
        monkeypatch.setenv("RAY_TMPDIR", chosen)
        with Workspace() as space:
            space.make_ray_folder()
            assert [str(own) for own in Path(chosen).iterdir()] == [space.environment["RAY_TMPDIR"]]
        assert not os.listdir(chosen)
    monkeypatch.setenv("RAY_TMPDIR", "/tmp/" + "long" * 20)
    with Workspace() as space, pytest.raises(FedkrError, match="RAY_TMPDIR is too long"):
        space.make_ray_folder()


def test_ctrl_c_leaves_no_process():
    with launch(engine="processes", **RUN) as launcher:
        wait_until(
            lambda: any("flower-supernode" in " ".join(p.info["cmdline"]) for p in started_here())
        )
        launcher.send_signal(signal.SIGINT)
        assert (launcher.wait(30), "Traceback" in launcher.stderr.read()) == (130, False)
    assert not started_here()


def test_partition_writes_the_sites_of_a_simulation(cli):
    cli("partition rows.npz --clients 2 --out sites")
    assert sorted(os.listdir("sites")) == ["client-0.npz", "client-1.npz"]
    assert simulate(**RUN | {"data": "sites"}).inertia.tolist() == simulate(**RUN).inertia.tolist()
    assert "not an empty folder" in cli("partition rows.npz --out sites", 1).err


@pytest.mark.parametrize("engine", ["processes", "ray"])
def test_masks_give_the_local_run(engine, tmp_path, monkeypatch):
    if engine == "ray":
        pytest.importorskip("ray")
    (long := tmp_path / ("long" * 30)).mkdir()  # too long for Ray's sockets
    monkeypatch.setenv("TMPDIR", str(long))
    monkeypatch.setattr(tempfile, "tempdir", None)
    options = RUN | {"clients": 3, "secure": True, "sets": "2x2", "aggregator": "product"}
    options |= {"score": "inertia", "scale": "none", "rounds": 1}
    if engine == "processes":  # where each message of the start would start a process
        simulate(out="first", **options)
        options["init"] = "first"
    assert simulate(engine=engine, **options).inertia.tolist() == pytest.approx(
        simulate(**options).inertia.tolist(), rel=1e-6
    )
