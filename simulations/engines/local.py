"""The embedded engine: nodes in this process, or where they are many, in a few forked ones."""

import os

import numpy as np

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.devices import place
from fedkr.core.search.threads import own_threads
from fedkr.data.table import Table
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations.engines.forked import forked_hosts
from simulations.engines.forking import survives_a_fork
from simulations.engines.grids import LocalGrid, SpreadGrid
from simulations.engines.nodes import RUN_ID, local_app
from strategies.server import loop

_MANY_NODES = 64  # fewer have the rows to keep the kernels' threads busy, or are soon done
_MOST_HOSTS = 8  # the server could not keep up with more


def run(settings: Settings, sites: list[Table], on_round: loop.OnRound | None) -> list[loop.Row]:
    with server_identity(RUN_ID):
        if (count := _hosts_for(settings, len(sites))) < 2:
            return loop.run(LocalGrid(local_app(sites), len(sites), settings), settings, on_round)
        _load_kernels(sites[0].x.dtype)
        with forked_hosts(sites, settings.to_config(), count) as hosts:
            return loop.run(SpreadGrid(hosts, len(sites), settings), settings, on_round)


def _hosts_for(settings: Settings, nodes: int) -> int:
    if nodes < _MANY_NODES or not survives_a_fork(settings) or not hasattr(os, "memfd_create"):
        return 0
    with own_threads() as threads:
        return min(threads, _MOST_HOSTS)


def _load_kernels(dtype: np.dtype) -> None:
    """Once, instead of in every host."""
    lloyd(place(np.eye(2, dtype=dtype)), Model.of([np.eye(2)]), 1, 0)
