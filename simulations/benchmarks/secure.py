"""Measure what --secure costs in inertia, bytes and time. Give femnist100.npz."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.app import Message
from threadpoolctl import threadpool_limits

from fedkr.core.model import Array
from simulations import simulate
from simulations.engines.grids import LocalGrid
from simulations.reporting.formatting import print_table

# Each is the sets and the aggregator.
_MODELS = (("10x10", "sum"), ("10x10", "product"), ("4x4x4x4x4x4", "sum"), ("100", "sum"))
_N_SEEDS = 3


def main(path: str) -> None:
    """Print masked runs over open ones, and then a client's time among more and more clients."""
    warnings.simplefilter("ignore")
    for secure in (False, True):  # loads the kernels
        simulate(sets="3x3", rounds=1, secure=secure)
    _compare_with_open_runs(path)
    _time_by_number_of_clients()


def _compare_with_open_runs(path: str) -> None:
    rows = []
    for sets, aggregator in _MODELS:
        ratios_by_seed = []
        for seed in range(_N_SEEDS):
            options = {"sets": sets, "aggregator": aggregator, "seed": seed}
            open_costs = _measure_run(path, secure=False, **options)
            masked_costs = _measure_run(path, secure=True, **options)
            ratios_by_seed.append(masked_costs / open_costs)
        worst_ratios = np.max(ratios_by_seed, axis=0)
        rows.append([f"{sets} {aggregator}", *(f"{ratio:.3f}" for ratio in worst_ratios)])
    print(f"Secure over open, the worst of {_N_SEEDS} seeds:\n")
    print_table(["Model", "Inertia", "Bytes up", "Bytes down", "Time"], rows)


def _measure_run(path: str, **options: Any) -> Array:
    """Return a run's last inertia, its bytes up, its bytes down and its seconds."""
    started = time.perf_counter()
    last_round = simulate(path, scale="max", **options).iloc[-1]
    seconds = time.perf_counter() - started
    return np.array([last_round.inertia, last_round.bytes_up, last_round.bytes_down, seconds])


def _time_by_number_of_clients() -> None:
    rows = []
    for n_clients in (10, 30, 100, 300, 1000):
        sites = list(np.random.default_rng(0).normal(size=(n_clients, 50, 200)))
        started = time.perf_counter()
        # With one thread, all the clients run in this process.
        with threadpool_limits(1), _record_client_times() as client_seconds:
            simulate(sites, sets="4x4", secure=True, rounds=10)

        client_ms = 1000 * sum(client_seconds) / n_clients
        overall_ms = 1000 * (time.perf_counter() - started) / n_clients
        rows.append([f"{n_clients:,}", f"{client_ms:.0f}", f"{overall_ms:.0f}"])
    print("\nA whole run of 10 rounds, with 50 rows of 200 features at each client:\n")
    print_table(["Clients", "A client's own ms", "With the server's share"], rows)


@contextmanager
def _record_client_times() -> Iterator[list[float]]:
    """Give a list that gains the seconds of each message that a client in this process answers."""
    seconds = []
    deliver = LocalGrid.deliver

    def timed_deliver(self: LocalGrid, message: Message, /) -> Message:
        started = time.perf_counter()
        reply = deliver(self, message)
        seconds.append(time.perf_counter() - started)
        return reply

    LocalGrid.deliver = timed_deliver  # type: ignore[method-assign, assignment]
    try:
        yield seconds
    finally:
        LocalGrid.deliver = deliver  # type: ignore[method-assign]


if __name__ == "__main__":
    main(*sys.argv[1:])
