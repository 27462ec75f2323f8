"""A real deployment on this machine: a SuperNode for each client, with TLS and node keys."""

from dataclasses import replace
from pathlib import Path

import tomli_w

from fedkr.data.site_file import write_site_file
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.options import Config
from fedkr.settings import Settings
from simulations.deployment.credentials import write_node_key
from simulations.engines.superlink import SuperLinkProcess
from simulations.engines.workspace import Workspace
from strategies.server.loop import RoundCallback, RoundRecord

MAX_NODES = 64  # each is three Python processes


def run(
    settings: Settings, sites: list[Table], on_round: RoundCallback | None
) -> list[RoundRecord]:
    if len(sites) > MAX_NODES:
        raise FedkrError(f"--engine processes is limited to {MAX_NODES} clients. Use local or ray.")
    with Workspace() as space:
        space.make_importable(settings.strategy)
        link = SuperLinkProcess(space, simulation=False)
        own = settings.reading_options() | {"allow-strategies": settings.strategy}
        own["allow-profile"] = True
        for index, site in enumerate(sites):
            start_node(link, f"node-{index}", site, settings.min_cluster_size, own)
        # Its nodes are real sites, for which --scale auto would mean none.
        return link.run(replace(settings, scale=settings.resolved_scale), on_round)


def start_node(
    link: SuperLinkProcess,
    name: str,
    site: Table,
    floor: int,
    more: Config | None = None,
    register: bool = True,
) -> None:
    space = link.workspace
    folder: Path = space.folder / name
    write_site_file(folder / "site.npz", site)
    private, public = write_node_key(folder)
    if register:
        space.run_command("flwr", "supernode", "register", public)
    # A rehearsal spends no real site's budget.
    own = {"data-path": str(folder / "site.npz"), "state-dir": str(folder / "state")}
    config = folder / "node.toml"
    config.write_text(tomli_w.dumps(own | {"min-cluster-size": floor} | (more or {})), "utf-8")
    space.start_process(
        name,
        *("flower-supernode", "--superlink", link.address, "--root-certificates", link.certificate),
        *("--auth-supernode-private-key", private, "--node-config", config),
        *("--host", "127.0.0.1", "--port", space.free_port()),
        FLWR_HOME=str(folder / "flwr"),
    )
