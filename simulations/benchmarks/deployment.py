"""Seconds a round on three real SuperNodes, against an empty Flower app. Give the data."""

import json
import sys

from fedkr.data.loading.sources import load_sites
from fedkr.settings import Settings
from simulations.engines.processes import start_node
from simulations.engines.superlink import SuperLinkProcess
from simulations.engines.workspace import Workspace
from simulations.reporting.formatting import print_table

_ROUNDS = 9
_EMPTY = {f"{side}app": f"simulations.benchmarks.empty_app:{side}" for side in ("server", "client")}


def main(data: str = "digits") -> None:
    settings = Settings(data=data, clients=3, rounds=_ROUNDS, scale="max")
    with Workspace() as space:
        link, record = SuperLinkProcess(space, simulation=False), space.folder / "times.json"
        for index, site in enumerate(load_sites(settings)):
            start_node(link, f"node-{index}", site, settings.min_cluster_size)
        ours = [row["seconds"] for row in link.run(settings, None)]
        link.submit({"clients": 3, "rounds": _ROUNDS, "out": str(record)}, "", _EMPTY).wait()
        link.check_run_completed()
        empty = json.loads(record.read_text())
    each = [(times[-1] - times[0]) / (_ROUNDS - 1) for times in (ours, empty)]
    print_table(
        ["fedkr", "Empty app", "Ratio"], [[f"{t:.2f}" for t in (*each, each[0] / each[1])]], 0
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
