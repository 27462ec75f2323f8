"""The embedded engine: nodes in this process, or where they are many, in a few forked ones."""

import os

import numpy as np

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.data.table import Table
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations.engines.fork_safety import is_fork_safe
from simulations.engines.forked_hosts import fork_hosts
from simulations.engines.grids import LocalGrid, MultiHostGrid
from simulations.engines.nodes import RUN_ID, make_client_app
from strategies.server import loop

_MANY_NODES = 64  # fewer have the rows to keep the kernels' threads busy, or are soon done
_MOST_HOSTS = 8  # the server could not keep up with more


def run(
    settings: Settings, sites: list[Table], on_round: loop.RoundCallback | None
) -> list[loop.RoundRecord]:
    with server_identity(RUN_ID):
        if (count := _hosts_for(settings, len(sites))) < 2:
            return loop.run(
                LocalGrid(make_client_app(sites), len(sites), settings), settings, on_round
            )
        _load_kernels(sites[0].x.dtype)
        with fork_hosts(sites, settings.to_config(), count) as hosts:
            return loop.run(MultiHostGrid(hosts, len(sites), settings), settings, on_round)


def _hosts_for(settings: Settings, nodes: int) -> int:
    if nodes < _MANY_NODES or not is_fork_safe(settings) or not hasattr(os, "memfd_create"):
        return 0
    with take_over_blas_threads() as threads:
        return min(threads, _MOST_HOSTS)


def _load_kernels(dtype: np.dtype) -> None:
    """Once, instead of in every host."""
    lloyd(make_rows(np.eye(2, dtype=dtype)), Model.from_sets([np.eye(2)]), 1, 0)
