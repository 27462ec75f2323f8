"""Flower's Ray simulation."""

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
    require_extra("ray", "ray", "--engine ray")
    if settings.ray_address:
        return ray_cluster.run(settings, sites, on_round)
    with Workspace() as space:
        space.make_ray_folder()
        space.make_importable(settings.strategy)
        for index, site in enumerate(sites):
            write_site_file(space.folder / "sites" / f"{index}.npz", site)
        space.environment[SITES_VARIABLE] = str(space.folder / "sites")
        shares = federation_config(settings, len(sites))
        if settings.device.startswith("cuda:"):
            space.environment["CUDA_VISIBLE_DEVICES"] = cuda_visible_device(settings.device)
            settings = replace(settings, device="cuda")
        return SuperLinkProcess(space, simulation=True).run(settings, on_round, shares)


def federation_config(settings: Settings, nodes: int) -> str:
    """A core for each client at work, and a share of a GPU if they need one."""
    share = find_device(settings.device).startswith("cuda") / ray_cluster.CLIENTS_PER_GPU
    return f"num-supernodes={nodes} client-resources-num-cpus=1 client-resources-num-gpus={share}"


def cuda_visible_device(device: str) -> str:
    """Ray shows a worker its own card alone, as cuda:0. So Ray is shown only the one asked for."""
    index, visible = int(device.partition(":")[2]), os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[index].strip() if visible else str(index)
