"""An existing Ray cluster. Its workers get their sites through Ray, and need no shared folder."""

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

CLIENTS_PER_GPU = 4  # at once; each process takes about half a GB of the card before any rows
_DIAL = 10.0  # seconds


def run(
    settings: Settings, sites: list[Table], on_round: loop.RoundCallback | None
) -> list[loop.RoundRecord]:
    with _connected(str(settings.ray_address)) as ray, ExitStack() as stack:
        count, needs = plan_workers(ray.cluster_resources(), settings.device, len(sites))
        actor = ray.remote(_Worker).options(scheduling_strategy="SPREAD", **needs)
        config, source = settings.to_config(), registry.source_code(settings.strategy)
        hosts = []
        for share in sites_by_host([replace(site, mapped=None) for site in sites], count):
            hosts.append(host := _RayHost(ray, actor.remote()))
            stack.callback(ray.kill, host.actor)
            host.jobs.append(host.actor.take.remote(__version__, share, config, source))
        for host in hosts:
            if host.receive(settings.connect_timeout) is None:
                raise FedkrError(
                    f"The cluster did not start {count} workers in {settings.connect_timeout:g} s. "
                    "Wait for its other jobs, or raise --connect-timeout."
                )
        with server_identity(RUN_ID):
            return loop.run(MultiHostGrid(hosts, len(sites), settings), settings, on_round)


def plan_workers(
    resources: dict[str, float], device: str, nodes: int
) -> tuple[int, dict[str, float]]:
    """How many workers, and what each needs."""
    cores, cards = int(resources.get("CPU", 0)), int(resources.get("GPU", 0))
    on_gpu = device == "cuda" or (device == "auto" and cards > 0)
    count = min(nodes, cores, cards * CLIENTS_PER_GPU if on_gpu else cores)
    if not count:
        lacking = "GPU. Use --device cpu" if cores else "node with a CPU. Start a worker"
        raise FedkrError(f"The Ray cluster has no {lacking}.")
    return count, {"num_cpus": 1, "num_gpus": on_gpu / CLIENTS_PER_GPU}


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:  # Ray itself would try for many minutes
        socket.create_connection((host.strip("[]"), int(port)), _DIAL).close()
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
    def __init__(self, ray: Any, actor: Any) -> None:
        self.ray, self.actor = ray, actor
        self.jobs: deque[Any] = deque()

    def send(self, messages: list[bytes]) -> None:
        self.jobs.append(self.actor.answer.remote(messages))

    def receive(self, wait: float) -> list[bytes] | None:
        try:
            replies: list[bytes] = self.ray.get(self.jobs[0], timeout=wait)
        except self.ray.exceptions.GetTimeoutError:
            return None
        except self.ray.exceptions.RayError as error:
            cause = str(getattr(error, "cause", None) or error).strip().splitlines()[-1]
            raise FedkrError(
                f"A Ray worker has failed: {cause} Every node needs fedkr {__version__} "
                "installed. A run that has begun goes on with --resume."
            ) from None
        self.jobs.popleft()
        return replies


class _Worker:
    def take(
        self, version: str, sites: dict[int, Table], config: Config, source: bytes | None
    ) -> list[bytes]:
        """`source` is that of a plug-in's file."""
        import fedkr  # the worker's own; this class itself comes from the driver

        if fedkr.__version__ != version:
            raise FedkrError(f"it has fedkr {fedkr.__version__}.")
        with tempfile.TemporaryDirectory(prefix="fedkr-") as folder:
            if source is not None:
                place, _, name = str(config["strategy"]).rpartition(":")
                (copy := Path(folder, Path(place).name)).write_bytes(source)
                strategy = registry.strategy_class(f"{copy}:{name}")
                config = config | {"strategy": registry.register_class(strategy)}
        self.nodes = HostedNodes(sites, config)
        return []

    def answer(self, messages: list[bytes]) -> list[bytes]:
        with server_identity(RUN_ID):
            return self.nodes.answer(messages)
