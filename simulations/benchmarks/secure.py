"""What --secure costs. Give femnist100.npz."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flwr.app import Message
from threadpoolctl import threadpool_limits

from simulations import simulate
from simulations.engines.grids import LocalGrid
from simulations.reporting.formatting import print_table

_MODELS = (("10x10", "sum"), ("10x10", "product"), ("4x4x4x4x4x4", "sum"), ("100", "sum"))
_SEEDS = 3


def beside_the_open_run(path: str) -> None:
    lines = []
    for sets, aggregator in _MODELS:
        figures = np.zeros((2, _SEEDS, 4))
        for seed, secure in np.ndindex(_SEEDS, 2):
            options = {"sets": sets, "aggregator": aggregator, "secure": bool(secure)}
            started = time.perf_counter()
            end = simulate(path, scale="max", seed=seed, **options).iloc[-1]
            seconds = time.perf_counter() - started
            figures[secure, seed] = end.inertia, end.bytes_up, end.bytes_down, seconds
        ratios = (figures[1] / figures[0]).max(axis=0)
        lines.append([f"{sets} {aggregator}", *(f"{ratio:.3f}" for ratio in ratios)])
    print(f"Secure over open, the worst of {_SEEDS} seeds:\n")
    print_table(["Model", "Inertia", "Bytes up", "Bytes down", "Time"], lines)


def by_number_of_clients() -> None:
    lines = []
    for clients in (10, 30, 100, 300, 1000):
        sites = list(np.random.default_rng(0).normal(size=(clients, 50, 200)))
        started = time.perf_counter()
        with threadpool_limits(1), _client_time() as seconds:  # so that all are in this process
            simulate(sites, sets="4x4", secure=True, rounds=10)
        each = [1000 * total / clients for total in (sum(seconds), time.perf_counter() - started)]
        lines.append([f"{clients:,}", *(f"{ms:.0f}" for ms in each)])
    print("\nA whole run of 10 rounds, with 50 rows of 200 features at each client:\n")
    print_table(["Clients", "A client's own ms", "With the server's share"], lines)


@contextmanager
def _client_time() -> Iterator[list[float]]:
    seconds, deliver = [], LocalGrid.deliver

    def timed(self: LocalGrid, sent: Message) -> Message:
        started = time.perf_counter()
        reply = deliver(self, sent)
        seconds.append(time.perf_counter() - started)
        return reply

    LocalGrid.deliver = timed  # type: ignore[method-assign]
    try:
        yield seconds
    finally:
        LocalGrid.deliver = deliver  # type: ignore[method-assign]


def main(path: str) -> None:
    warnings.simplefilter("ignore")
    for secure in (False, True):  # loads the kernels
        simulate(sets="3x3", rounds=1, secure=secure)
    beside_the_open_run(path)
    by_number_of_clients()


if __name__ == "__main__":
    main(*sys.argv[1:])
