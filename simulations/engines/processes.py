"""Run a real deployment on this machine: a SuperNode for each client, with TLS and node keys."""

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

# The most SuperNodes that one machine is asked to run. Each is three Python processes.
MAX_NODES = 64


def run(
    settings: Settings, sites: list[Table], on_round: RoundCallback | None
) -> list[RoundRecord]:
    """Start a SuperLink and a SuperNode for each site, run, and return a record of each round."""
    if len(sites) > MAX_NODES:
        raise FedkrError(f"--engine processes is limited to {MAX_NODES} clients. Use local or ray.")

    with Workspace() as workspace:
        workspace.make_importable(settings.strategy)
        link = SuperLinkProcess(workspace, simulation=False)

        node_options = settings.reading_options() | {"allow-strategies": settings.strategy}
        node_options["allow-profile"] = True
        for index, site in enumerate(sites):
            start_node(link, f"node-{index}", site, settings.min_cluster_size, node_options)

        # Its nodes are real sites, for which --scale auto would mean none.
        return link.run(replace(settings, scale=settings.resolved_scale), on_round)


def start_node(
    link: SuperLinkProcess,
    name: str,
    site: Table,
    min_cluster_size: int,
    node_options: Config | None = None,
    register: bool = True,
) -> None:
    """Start a SuperNode for a site, with its rows, key and config in a folder called `name`.

    `node_options` are added to its config. Without `register`, the SuperLink does not know its key.
    """
    workspace = link.workspace
    folder: Path = workspace.folder / name
    write_site_file(folder / "site.npz", site)

    private_key, public_key = write_node_key(folder)
    if register:
        workspace.run_command("flwr", "supernode", "register", public_key)

    node_config = {
        "data-path": str(folder / "site.npz"),
        "state-dir": str(folder / "state"),  # so that a rehearsal spends no real site's budget
        "min-cluster-size": min_cluster_size,
        **(node_options or {}),
    }
    config_path = folder / "node.toml"
    config_path.write_text(tomli_w.dumps(node_config), "utf-8")

    flags: list[object] = ["--superlink", link.address, "--root-certificates", link.certificate]
    flags += ["--auth-supernode-private-key", private_key, "--node-config", config_path]
    flags += ["--host", "127.0.0.1", "--port", workspace.free_port()]
    workspace.start_process(name, "flower-supernode", *flags, FLWR_HOME=str(folder / "flwr"))
