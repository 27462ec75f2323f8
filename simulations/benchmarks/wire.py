"""Measure the bytes on the wire and the seconds a round under `serve`, with three sites.

Give femnist100.npz.
"""

import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from simulations.reporting.formatting import print_table, readable_bytes

# These are the names that `fedkr partition` gives its files.
_SITES = [f"client-{index}" for index in range(3)]
# Each run's own options to `serve`.
_RUNS = (
    "--sets 4x4x4x4x4x4 --codec compact --no-secure",
    "--sets 105 --codec compact --no-secure",
    "--sets 100 --codec compact --no-secure --strategy fkm",
    "--sets 100 --codec float32 --no-secure --strategy fkm",
    "--sets 4x4x4x4x4x4 --codec compact",
    "--sets 4x4x4x4x4x4 --codec compact --score inertia",
    "--sets 110 --codec compact --score inertia",
)
_FEDKR = [sys.executable, "-m", "simulations"]


def main(data: str) -> None:
    """Split the data among the sites, deploy each run on this machine, and print their table."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        sites_folder = _write_site_files(data, Path(scratch))
        for index, flags in enumerate(_RUNS):
            folder = Path(scratch, str(index))
            _serve_and_join(flags, sites_folder, folder)
            rows.append([flags, *_read_figures(folder / "run")])

    header = ["Inertia a row", "Messages down", "Wire down", "Messages up", "Wire up", "s a round"]
    print_table(["Options", *header], rows)


def _write_site_files(data: str, scratch: Path) -> Path:
    """Write each site's rows without their labels, and return the folder that has them."""
    unlabelled = scratch / "rows.npz"
    with np.load(data) as file:
        np.savez(unlabelled, x=file["x"], writer=file["writer"])

    sites_folder = scratch / "sites"
    options = ["--clients", str(len(_SITES)), "--out", str(sites_folder)]
    command = [*_FEDKR, "partition", str(unlabelled), *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return sites_folder


def _serve_and_join(flags: str, sites_folder: Path, folder: Path) -> None:
    """Run a server and its sites to the end, in a new `folder`. Exit if any of them fails."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    folder.mkdir()
    common_flags = f"--sites {','.join(_SITES)} --out run --scale max --rounds 10"
    server = _start_fedkr(folder, f"serve --port {port} {common_flags} {flags}")
    processes = [server]
    try:
        last_invite = folder / f"invites/{_SITES[-1]}.invite"
        while not last_invite.exists() and server.poll() is None:
            time.sleep(0.1)

        for site in _SITES:
            arguments = f"join invites/{site}.invite --out {site}.csv --state-dir {site}"
            processes.append(_start_fedkr(folder, arguments, sites_folder / f"{site}.npz"))
        if any(process.wait() for process in processes):
            sys.exit(f"The run with {flags} failed.")
    finally:
        for process in processes:
            process.kill()


def _start_fedkr(folder: Path, arguments: str, *paths: Path) -> subprocess.Popen[bytes]:
    """Start a silent `fedkr` in the `folder`. The `arguments` are split at spaces; no path is."""
    command = [*_FEDKR, *arguments.split(), *map(str, paths)]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)


def _read_figures(run_folder: Path) -> list[str]:
    """Return a run's inertia a row, the most that any site got and sent, and a round's seconds."""
    clients = pd.read_csv(run_folder / "clients.csv")
    rounds = pd.read_csv(run_folder / "rounds.csv")
    mean_inertia = rounds.inertia.iloc[-1] / rounds.rows.iloc[-1]
    byte_columns = ("bytes_down", "wire_down", "bytes_up", "wire_up")
    max_bytes = [readable_bytes(clients[column].max()) for column in byte_columns]
    return [f"{mean_inertia:.2f}", *max_bytes, f"{rounds.seconds.diff().mean():.2f}"]


if __name__ == "__main__":
    main(*sys.argv[1:])
