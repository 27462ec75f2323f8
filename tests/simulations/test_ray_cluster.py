"""--ray-address, on a head without cores and a worker that can't see the driver's folder."""

import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fedkr import FedkrError
from simulations import simulate
from simulations.engines.workspace import Workspace
from tests.support import blobs

pytest.importorskip("ray")
ROOT = Path(__file__).parents[2]
# `ray start --address` would need Ray to listen beyond loopback.
CLUSTER = """
import signal
from ray.cluster_utils import Cluster
cluster = Cluster()
cluster.add_node(num_cpus=0, include_dashboard=False)
cluster.add_node(num_cpus=2)
print("ready at", cluster.address, flush=True)
signal.pause()
"""


def hiding(folder):
    """The words that run a command with an empty `folder`, where this user may mount one."""
    words = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', folder]
    allowed = shutil.which("unshare") and not subprocess.run([*words, "true"]).returncode
    return words if allowed else []


def start_cluster(space, hidden):
    """Returns the head's address."""
    cluster = space.start_process("cluster", *hiding(hidden), sys.executable, "-c", CLUSTER)
    deadline = time.monotonic() + 120
    while not (found := re.search(r"ready at (\S+)\n", space.read_log("cluster"))):
        assert cluster.poll() is None and time.monotonic() < deadline, space.read_log("cluster")
        time.sleep(0.2)
    return found[1]


@pytest.mark.servers
def test_a_cluster_gives_the_local_run(tmp_path):
    np.savez("rows.npz", **dict(zip("xy", blobs(), strict=True)))
    shutil.copy(ROOT / "examples/kmedians.py", "own.py")
    runs = {
        "grid": {"sets": "3x2", "codec": "compact", "holdout": 0.2},
        "masked": {"sets": "3x2", "secure": True},
        "plug-in": {"strategy": f"{tmp_path}/own.py:KMedians", "step": 0.7, "sets": 4},
    }
    with Workspace() as space:  # it stops every process by its id
        space.make_ray_folder()
        address = start_cluster(space, tmp_path)
        for name, own in runs.items():
            options = {"data": tmp_path / "rows.npz", "clients": 5, "rounds": 3} | own
            flags = [f"--{k}" if v is True else f"--{k}={v}" for k, v in options.items()]
            flags += ["--engine=ray", f"--ray-address={address}", f"--out={tmp_path / name}"]
            space.run_command(sys.executable, "-m", "simulations", "simulate", *flags)
            columns = ["inertia", "nmi", "bytes_down", "bytes_up"]
            found = pd.read_csv(f"{name}/rounds.csv", float_precision="round_trip")[columns]
            pd.testing.assert_frame_equal(found, simulate(**options)[columns], check_exact=True)


def test_addresses_that_are_refused():
    with pytest.raises(FedkrError, match="needs --engine ray"):
        simulate(ray_address="127.0.0.1:6379")
    with pytest.raises(FedkrError, match="HOST:PORT"):
        simulate(engine="ray", ray_address="head")
    with socket.socket() as closed, pytest.raises(FedkrError, match="No Ray cluster answers"):
        closed.bind(("127.0.0.1", 0))
        simulate(engine="ray", ray_address=f"127.0.0.1:{closed.getsockname()[1]}")
