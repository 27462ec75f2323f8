"""Fork hosts for the local engine's nodes, so that they share the rows with this process."""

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


class ForkedHost:
    """A forked host is the parent's handle on a child process that answers for some sites.

    It is a `NodeHost`, and making one forks the child. `sites` has the tables by their indices.
    The child closes its copies of the pipes to the `earlier_hosts`.
    """

    def __init__(
        self, sites: dict[int, Table], config: Config, earlier_hosts: list["ForkedHost"]
    ) -> None:
        self.pipe, child_pipe = Pipe()
        self._files = [os.memfd_create("fedkr") for _ in range(MAX_BATCHES_IN_FLIGHT)]
        self._channel = _Channel(self.pipe, self._files)

        with suppress_fork_warning():
            self.pid = os.fork()
        if self.pid == 0:
            parent_pipes = [host.pipe for host in (self, *earlier_hosts)]
            _serve(_Channel(child_pipe, self._files), parent_pipes, sites, config)
        child_pipe.close()

    def send(self, messages: list[bytes]) -> None:
        """Hand the child a batch of serialised messages."""
        with _explain_stopped_host():
            self._channel.send(messages)

    def receive(self, wait: float) -> list[bytes] | None:
        """Return the oldest batch's replies, or None if they do not come in `wait` seconds."""
        with _explain_stopped_host():
            return self._channel.receive() if self.pipe.poll(wait) else None

    def stop(self) -> None:
        """Close the link to the child, and kill it."""
        self.pipe.close()
        for descriptor in self._files:
            os.close(descriptor)
        with suppress(ProcessLookupError, ChildProcessError):  # the caller may reap children
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)


@contextmanager
def fork_hosts(sites: list[Table], config: Config, n_hosts: int) -> Iterator[list[ForkedHost]]:
    """Share the sites among `n_hosts` forked hosts, and stop those on leaving."""
    hosts: list[ForkedHost] = []
    try:
        for host_sites in sites_by_host(sites, n_hosts):
            hosts.append(ForkedHost(host_sites, config, hosts))
        yield hosts
    finally:
        for host in hosts:
            host.stop()


class _Channel:
    """A channel is one end of the link between the parent and a child.

    Batches lie in files in memory, and only their messages' lengths take the pipe. A pipe holds so
    little that each side would keep waiting for the other. Both ends go through the `files` in
    turn, so a batch's replies take its place in the same file.
    """

    def __init__(self, pipe: Connection, files: list[int]) -> None:
        self.pipe = pipe
        self._files_to_write = cycle(files)
        self._files_to_read = cycle(files)

    def send(self, messages: list[bytes]) -> None:
        """Write a batch to the next file, and tell the other end its messages' lengths."""
        with open(next(self._files_to_write), "wb", closefd=False) as file:
            file.seek(0)
            file.writelines(messages)
        self.pipe.send_bytes(array("q", map(len, messages)))

    def receive(self) -> list[bytes]:
        """Wait for the other end's next batch, and read it."""
        lengths = array("q", self.pipe.recv_bytes())
        with open(next(self._files_to_read), "rb", closefd=False) as file:
            file.seek(0)
            return [file.read(length) for length in lengths]


def _serve(
    channel: _Channel, parent_pipes: list[Connection], sites: dict[int, Table], config: Config
) -> NoReturn:
    """Answer batches in the child until the parent's end closes, as it also does on a kill."""
    try:
        init_forked_child()
        for pipe in parent_pipes:
            pipe.close()

        nodes = HostedNodes(sites, config)
        with take_over_blas_threads():
            while True:
                channel.send(nodes.answer(channel.receive()))
    finally:
        os._exit(0)


@contextmanager
def _explain_stopped_host() -> Iterator[None]:
    """Turn a broken link to a child into an error that tells the user what to do."""
    try:
        yield
    except (EOFError, OSError):
        raise FedkrError(
            "A process of the local engine has stopped, perhaps for lack of memory. Go on with "
            "--resume; with OMP_NUM_THREADS=1 the run keeps to one process."
        ) from None
