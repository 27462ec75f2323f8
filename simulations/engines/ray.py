"""Flower's Ray simulation."""

import os
from dataclasses import replace

from clients.site.node import SITES_VARIABLE
from fedkr.core.search.devices import find_device
from fedkr.data.site_files import write_site
from fedkr.data.table import Table
from fedkr.errors import require
from fedkr.settings import Settings
from simulations.engines import ray_cluster
from simulations.engines.superlink import SuperLink
from simulations.engines.workspace import Workspace
from strategies.server.loop import OnRound, Row


def run(settings: Settings, sites: list[Table], on_round: OnRound | None) -> list[Row]:
    require("ray", "ray", "--engine ray")
    if settings.ray_address:
        return ray_cluster.run(settings, sites, on_round)
    with Workspace() as space:
        space.make_room_for_ray()
        space.make_importable(settings.strategy)
        for index, site in enumerate(sites):
            write_site(space.folder / "sites" / f"{index}.npz", site)
        space.environment[SITES_VARIABLE] = str(space.folder / "sites")
        shares = federation(settings, len(sites))
        if settings.device.startswith("cuda:"):
            space.environment["CUDA_VISIBLE_DEVICES"] = visible_card(settings.device)
            settings = replace(settings, device="cuda")
        return SuperLink(space, simulation=True).run(settings, on_round, shares)


def federation(settings: Settings, nodes: int) -> str:
    """A core for each client at work, and a share of a GPU if they need one."""
    share = find_device(settings.device).startswith("cuda") / ray_cluster.CLIENTS_A_GPU
    return f"num-supernodes={nodes} client-resources-num-cpus=1 client-resources-num-gpus={share}"


def visible_card(device: str) -> str:
    """Ray shows a worker its own card alone, as cuda:0. So Ray is shown only the one asked for."""
    index, visible = int(device.partition(":")[2]), os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[index].strip() if visible else str(index)
