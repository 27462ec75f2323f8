"""Time a round on three real SuperNodes, against an empty Flower app. Give the data."""

import json
import sys

from fedkr.data.loading.sources import load_sites
from fedkr.settings import Settings
from simulations.engines.processes import start_node
from simulations.engines.superlink import SuperLinkProcess
from simulations.engines.workspace import Workspace
from simulations.reporting.formatting import print_table

_N_CLIENTS = 3
_N_ROUNDS = 9
_EMPTY_APP_COMPONENTS = {
    "serverapp": "simulations.benchmarks.empty_app:server",
    "clientapp": "simulations.benchmarks.empty_app:client",
}


def main(data: str = "digits") -> None:
    """Run fedkr and then the empty app on the same nodes, and print their seconds a round."""
    settings = Settings(data=data, clients=_N_CLIENTS, rounds=_N_ROUNDS, scale="max")
    with Workspace() as workspace:
        superlink = SuperLinkProcess(workspace, simulation=False)
        for index, site in enumerate(load_sites(settings)):
            start_node(superlink, f"node-{index}", site, settings.min_cluster_size)
        our_ends = [record["seconds"] for record in superlink.run(settings, None)]

        times_file = workspace.folder / "times.json"
        superlink.submit(
            {"clients": _N_CLIENTS, "rounds": _N_ROUNDS, "out": str(times_file)},
            components=_EMPTY_APP_COMPONENTS,
        ).wait()
        superlink.check_run_completed()
        empty_ends = json.loads(times_file.read_text())

    ours = _seconds_per_round(our_ends)
    empty = _seconds_per_round(empty_ends)
    row = [f"{ours:.2f}", f"{empty:.2f}", f"{ours / empty:.2f}"]
    print_table(["fedkr", "Empty app", "Ratio"], [row], n_text_columns=0)


def _seconds_per_round(ends: list[float]) -> float:
    """Return the mean length of the rounds after the first, from the times at which all ended."""
    return (ends[-1] - ends[0]) / (_N_ROUNDS - 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
