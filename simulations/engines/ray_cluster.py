"""Run a simulation on an existing Ray cluster, with the server in this process.

The workers get their sites through Ray, and need no shared folder.
"""

import logging
import os
import socket
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedkr import __version__, registry
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.options import Config
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations.engines.grids import MultiHostGrid, sites_by_host
from simulations.engines.nodes import RUN_ID, HostedNodes
from strategies.server import loop

# The clients that share a GPU at once. Each process takes about half a GB of it before any rows.
CLIENTS_PER_GPU = 4

# How long the cluster's address may take to answer. Ray itself would try for many minutes.
_CONNECT_TIMEOUT_SECONDS = 10.0


def run(
    settings: Settings, sites: list[Table], on_round: loop.RoundCallback | None
) -> list[loop.RoundRecord]:
    """Share the sites among the cluster's workers, run, and return a record of each round."""
    with _connect_to_cluster(str(settings.ray_address)) as ray, ExitStack() as cleanup:
        n_workers, needs = plan_workers(ray.cluster_resources(), settings.device, len(sites))
        actor_class = ray.remote(_Worker).options(scheduling_strategy="SPREAD", **needs)
        config = settings.to_config()
        plug_in_source = registry.source_code(settings.strategy)
        sites_without_files = [replace(site, mapped=None) for site in sites]

        hosts = []
        for host_sites in sites_by_host(sites_without_files, n_workers):
            host = _RayHost(ray, actor_class.remote())
            hosts.append(host)
            cleanup.callback(ray.kill, host.actor)
            set_up_job = host.actor.set_up.remote(__version__, host_sites, config, plug_in_source)
            host.jobs.append(set_up_job)

        for host in hosts:
            if host.receive(settings.connect_timeout) is None:
                raise FedkrError(
                    f"The cluster did not start {n_workers} workers in "
                    f"{settings.connect_timeout:g} s. "
                    "Wait for its other jobs, or raise --connect-timeout."
                )

        with server_identity(RUN_ID):
            return loop.run(MultiHostGrid(hosts, len(sites), settings), settings, on_round)


def plan_workers(
    resources: dict[str, float], device: str, n_nodes: int
) -> tuple[int, dict[str, float]]:
    """Return how many workers to start on a cluster with these `resources`, and what each needs."""
    n_cores = int(resources.get("CPU", 0))
    n_gpus = int(resources.get("GPU", 0))
    on_gpu = device == "cuda" or (device == "auto" and n_gpus > 0)

    n_workers = min(n_nodes, n_cores)
    gpu_share = 0.0
    if on_gpu:
        n_workers = min(n_workers, n_gpus * CLIENTS_PER_GPU)
        gpu_share = 1 / CLIENTS_PER_GPU

    if not n_workers:
        if n_cores:
            raise FedkrError("The Ray cluster has no GPU. Use --device cpu.")
        raise FedkrError("The Ray cluster has no node with a CPU. Start a worker.")
    return n_workers, {"num_cpus": 1, "num_gpus": gpu_share}


@contextmanager
def _connect_to_cluster(address: str) -> Iterator[Any]:
    """Join the cluster at `address`, yield the module `ray`, and leave the cluster afterwards."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_TIMEOUT_SECONDS).close()
    except OSError as error:
        raise FedkrError(
            f"No Ray cluster answers at {address} ({error}). Give what `ray start --head` printed."
        ) from None

    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    if ray.is_initialized():
        raise FedkrError("This process already uses Ray. Call ray.shutdown() first.")
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise FedkrError(
            f"Ray could not join the cluster at {address}: {str(error).strip()} Run this on one "
            "of its nodes, with the same versions of Python and Ray."
        ) from None

    try:
        yield ray
    finally:
        ray.shutdown()


class _RayHost:
    """A Ray host is a `NodeHost` by which this process, Ray's "driver", reaches a `_Worker`."""

    def __init__(self, ray: Any, actor: Any) -> None:
        self.ray = ray
        self.actor = actor
        self.jobs: deque[Any] = deque()  # Ray's references to the awaited results, the oldest first

    def send(self, messages: list[bytes]) -> None:
        """Hand the worker a batch of serialised messages."""
        self.jobs.append(self.actor.answer.remote(messages))

    def receive(self, wait: float) -> list[bytes] | None:
        """Return the oldest job's replies, or None if they do not come in `wait` seconds."""
        try:
            replies: list[bytes] = self.ray.get(self.jobs[0], timeout=wait)
        except self.ray.exceptions.GetTimeoutError:
            return None
        except self.ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            last_line = str(cause).strip().splitlines()[-1]
            raise FedkrError(
                f"A Ray worker has failed: {last_line} Every node needs fedkr {__version__} "
                "installed. A run that has begun goes on with --resume."
            ) from None
        self.jobs.popleft()
        return replies


class _Worker:
    """A worker is the Ray actor that hosts a share of the nodes."""

    def set_up(
        self, version: str, sites: dict[int, Table], config: Config, plug_in_source: bytes | None
    ) -> list[bytes]:
        """Set up nodes for these sites, and return an empty batch to say that they are ready.

        `version` is the driver's fedkr. `plug_in_source` is the content of a plug-in's file.
        """
        import fedkr  # the worker's own; this class itself comes from the driver

        if fedkr.__version__ != version:
            raise FedkrError(f"it has fedkr {fedkr.__version__}.")

        with tempfile.TemporaryDirectory(prefix="fedkr-") as folder:
            if plug_in_source is not None:
                driver_path, _, class_name = str(config["strategy"]).rpartition(":")
                local_path = Path(folder, Path(driver_path).name)
                local_path.write_bytes(plug_in_source)
                strategy_class = registry.strategy_class(f"{local_path}:{class_name}")
                config = config | {"strategy": registry.register_class(strategy_class)}

        self.nodes = HostedNodes(sites, config)
        return []

    def answer(self, messages: list[bytes]) -> list[bytes]:
        """Return the serialised reply to each serialised message in a batch."""
        with server_identity(RUN_ID):
            return self.nodes.answer(messages)
