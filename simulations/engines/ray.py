"""Run a simulation on Flower's own simulation engine, which starts Ray on this machine."""

import os
from dataclasses import replace

from clients.site.node import SITES_VARIABLE
from fedkr.core.search.devices import find_device
from fedkr.data.site_file import write_site_file
from fedkr.data.table import Table
from fedkr.errors import require_extra
from fedkr.settings import Settings
from simulations.engines import ray_cluster
from simulations.engines.superlink import SuperLinkProcess
from simulations.engines.workspace import Workspace
from strategies.server.loop import RoundCallback, RoundRecord


def run(
    settings: Settings, sites: list[Table], on_round: RoundCallback | None
) -> list[RoundRecord]:
    """Run with a simulated node for each site, and return a record of each round.

    With `--ray-address`, an existing cluster does the work instead.
    """
    require_extra("ray", "ray", "--engine ray")
    if settings.ray_address:
        return ray_cluster.run(settings, sites, on_round)

    with Workspace() as workspace:
        workspace.make_ray_folder()
        workspace.make_importable(settings.strategy)

        sites_folder = workspace.folder / "sites"
        for index, site in enumerate(sites):
            write_site_file(sites_folder / f"{index}.npz", site)
        workspace.environment[SITES_VARIABLE] = str(sites_folder)

        federation = federation_config(settings, len(sites))
        if settings.device.startswith("cuda:"):
            workspace.environment["CUDA_VISIBLE_DEVICES"] = cuda_visible_device(settings.device)
            settings = replace(settings, device="cuda")

        link = SuperLinkProcess(workspace, simulation=True)
        return link.run(settings, on_round, federation)


def federation_config(settings: Settings, n_nodes: int) -> str:
    """Return Flower's `--federation-config` for so many nodes.

    It asks for a core for each client at work, and a share of a GPU if they need one.
    """
    on_gpu = find_device(settings.device).startswith("cuda")
    gpu_share = 1 / ray_cluster.CLIENTS_PER_GPU if on_gpu else 0.0
    return (
        f"num-supernodes={n_nodes} client-resources-num-cpus=1 "
        f"client-resources-num-gpus={gpu_share}"
    )


def cuda_visible_device(device: str) -> str:
    """Return the value of CUDA_VISIBLE_DEVICES that leaves only a `device` such as "cuda:1".

    Ray shows a worker its own card alone, as cuda:0. So Ray is shown only the one asked for.
    """
    index = int(device.partition(":")[2])
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if not visible:
        return str(index)
    return visible.split(",")[index].strip()
