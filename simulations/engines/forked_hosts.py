"""Hosts for the local engine's nodes, forked so that they share the rows with this process."""

import os
import signal
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn

from fedkr.core.search.threads import take_over_blas_threads
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.options import Config
from simulations.engines.fork_safety import init_forked_child, suppress_fork_warning
from simulations.engines.grids import MAX_BATCHES_IN_FLIGHT, sites_by_host
from simulations.engines.nodes import HostedNodes


class _Channel:
    """One end of a link. Batches lie in files in memory, and only their lengths take the pipe.

    A pipe holds so little that each side would keep waiting for the other.
    """

    def __init__(self, pipe: Connection, files: list[int]) -> None:
        self.pipe, self._writing, self._reading = pipe, cycle(files), cycle(files)

    def send(self, messages: list[bytes]) -> None:
        """A batch's replies take its place in the same file."""
        with open(next(self._writing), "wb", closefd=False) as file:
            file.seek(0)
            file.writelines(messages)
        self.pipe.send_bytes(array("q", map(len, messages)))

    def receive(self) -> list[bytes]:
        lengths = array("q", self.pipe.recv_bytes())
        with open(next(self._reading), "rb", closefd=False) as file:
            file.seek(0)
            return [file.read(length) for length in lengths]


class ForkedHost:
    def __init__(self, sites: dict[int, Table], config: Config, others: list["ForkedHost"]) -> None:
        self.pipe, theirs = Pipe()
        self._files = [os.memfd_create("fedkr") for _ in range(MAX_BATCHES_IN_FLIGHT)]
        self._channel = _Channel(self.pipe, self._files)
        with suppress_fork_warning():
            self.pid = os.fork()
        if not self.pid:
            inherited = [host.pipe for host in (self, *others)]
            _serve(_Channel(theirs, self._files), inherited, sites, config)
        theirs.close()

    def send(self, messages: list[bytes]) -> None:
        with _alive():
            self._channel.send(messages)

    def receive(self, wait: float) -> list[bytes] | None:
        with _alive():
            return self._channel.receive() if self.pipe.poll(wait) else None

    def stop(self) -> None:
        self.pipe.close()
        for file in self._files:
            os.close(file)
        with suppress(ProcessLookupError, ChildProcessError):  # the caller may reap children
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)


@contextmanager
def fork_hosts(sites: list[Table], config: Config, count: int) -> Iterator[list[ForkedHost]]:
    hosts: list[ForkedHost] = []
    try:
        for share in sites_by_host(sites, count):
            hosts.append(ForkedHost(share, config, hosts))
        yield hosts
    finally:
        for host in hosts:
            host.stop()


def _serve(
    channel: _Channel, inherited: list[Connection], sites: dict[int, Table], config: Config
) -> NoReturn:
    """Until the parent's end closes, which it also does when the parent is killed."""
    try:
        init_forked_child()
        for other in inherited:
            other.close()
        nodes = HostedNodes(sites, config)
        with take_over_blas_threads():
            while True:
                channel.send(nodes.answer(channel.receive()))
    finally:
        os._exit(0)


@contextmanager
def _alive() -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError):
        raise FedkrError(
            "A process of the local engine has stopped, perhaps for lack of memory. Go on with "
            "--resume; with OMP_NUM_THREADS=1 the run keeps to one process."
        ) from None
