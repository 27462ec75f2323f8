"""Bytes on the wire and seconds a round under `serve`, with three sites. Give femnist100.npz."""

import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from simulations.reporting.formatting import print_table, readable_bytes

_SITES = [f"client-{at}" for at in range(3)]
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


def deployed(flags: str, sites: Path, folder: Path) -> list[str]:
    """The most that any site got and sent."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def start(line: str, *more: object) -> subprocess.Popen[bytes]:
        command, quiet = [*_FEDKR, *line.split(), *map(str, more)], subprocess.DEVNULL
        return subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)

    folder.mkdir()
    usual = f"--sites {','.join(_SITES)} --out run --scale max --rounds 10"
    started = [start(f"serve --port {port} {usual} {flags}")]
    try:
        while not (folder / f"invites/{_SITES[-1]}.invite").exists() and started[0].poll() is None:
            time.sleep(0.1)
        for site in _SITES:
            line = f"join invites/{site}.invite --out {site}.csv --state-dir {site}"
            started.append(start(line, sites / f"{site}.npz"))
        if any(process.wait() for process in started):
            sys.exit(f"The run with {flags} failed.")
    finally:
        for process in started:
            process.kill()
    clients, rounds = (pd.read_csv(folder / f"run/{name}.csv") for name in ("clients", "rounds"))
    counts = [clients[name].max() for name in ("bytes_down", "wire_down", "bytes_up", "wire_up")]
    inertia = rounds.inertia.iloc[-1] / rounds.rows.iloc[-1]
    return [
        flags,
        f"{inertia:.2f}",
        *map(readable_bytes, counts),
        f"{rounds.seconds.diff().mean():.2f}",
    ]


def main(data: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        sites = Path(scratch, "sites")
        with np.load(data) as file:
            np.savez(unlabelled := Path(scratch, "rows.npz"), x=file["x"], writer=file["writer"])
        split = [*_FEDKR, "partition", str(unlabelled), "--clients", "3", "--out", str(sites)]
        subprocess.run(split, check=True, stdout=subprocess.DEVNULL)
        lines = [deployed(flags, sites, Path(scratch, str(at))) for at, flags in enumerate(_RUNS)]
    header = ["Inertia a row", "Messages down", "Wire down", "Messages up", "Wire up", "s a round"]
    print_table(["Options", *header], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
