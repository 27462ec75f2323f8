"""Run a simulation with its nodes in this process, or if they are many, in a few forked ones."""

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

# Fewer nodes than this have the rows to keep the kernels' threads busy, or are soon done.
_MIN_NODES_TO_FORK = 64

# The server could not keep up with more forked hosts than this.
_MAX_HOSTS = 8


def run(
    settings: Settings, sites: list[Table], on_round: loop.RoundCallback | None
) -> list[loop.RoundRecord]:
    """Run the server loop with a node for each site, and return a record of each round."""
    n_nodes = len(sites)
    with server_identity(RUN_ID):
        n_hosts = _count_hosts(settings, n_nodes)
        if n_hosts < 2:
            grid = LocalGrid(make_client_app(sites), n_nodes, settings)
            return loop.run(grid, settings, on_round)

        _load_kernels(sites[0].x.dtype)
        with fork_hosts(sites, settings.to_config(), n_hosts) as hosts:
            return loop.run(MultiHostGrid(hosts, n_nodes, settings), settings, on_round)


def _count_hosts(settings: Settings, n_nodes: int) -> int:
    """Return how many hosts to fork: one for each thread, or 0 if the run should not fork."""
    if n_nodes < _MIN_NODES_TO_FORK:
        return 0
    if not is_fork_safe(settings) or not hasattr(os, "memfd_create"):
        return 0
    with take_over_blas_threads() as n_threads:
        return min(n_threads, _MAX_HOSTS)


def _load_kernels(dtype: np.dtype) -> None:
    """Load the compiled kernels by a tiny fit, so that no host has to load them again."""
    rows = make_rows(np.eye(2, dtype=dtype))
    model = Model.from_sets([np.eye(2)])
    lloyd(rows, model, max_iter=1, tol=0)
