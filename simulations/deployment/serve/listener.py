"""Open the public port, and count every byte that crosses it, TLS included."""

import errno
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from fedkr.errors import FedkrError

# Of the connections that have shown no site's key, only the newest so many are kept. Idle strangers
# must not use up the files that this process may open.
_MAX_STRANGERS = 64
# So many connections may wait in the system's queue to be accepted.
_BACKLOG = 1024

# The open files that the server needs: so many for each site, and so many for all else.
_SOCKETS_PER_SITE = 3
_OTHER_OPEN_FILES = 64
# On Windows, `select` can watch no more sockets.
_MAX_SOCKETS_ON_WINDOWS = 512


@dataclass
class WireBytes:
    """A count holds the bytes that the server has sent, `down`, and has received, `up`."""

    down: int = 0
    up: int = 0


class _CountingConnection(socket.socket):
    """This socket adds all that it sends and receives to its `wire`."""

    wire: WireBytes
    peer: tuple[str, int]
    listener: "CountingListener"
    has_site = False  # whether a request on it has shown whose it is

    def send(self, *args: Any) -> int:
        n_sent = super().send(*args)
        self.wire.down += n_sent
        return n_sent

    def sendmsg(self, *args: Any) -> int:
        n_sent = super().sendmsg(*args)
        self.wire.down += n_sent
        return n_sent

    def recv(self, *args: Any) -> bytes:
        data = super().recv(*args)
        self.wire.up += len(data)
        return data

    def recv_into(self, *args: Any, **kwargs: Any) -> int:
        n_received = super().recv_into(*args, **kwargs)
        self.wire.up += n_received
        return n_received

    def close(self) -> None:
        self.listener.connections.pop(self.peer, None)
        super().close()


class CountingListener(socket.socket):
    """This listening socket counts the bytes of each connection that it accepts.

    A connection counts for nobody until a request on it shows whose it is. `connections` holds the
    open ones, oldest first, by the peer's host and port.
    """

    connections: dict[tuple[str, int], _CountingConnection]

    def accept(self) -> tuple[socket.socket, Any]:
        """Accept a connection that counts its bytes, and hang up on the oldest strangers."""
        plain, address = super().accept()
        connection = _CountingConnection(
            plain.family, plain.type, socket.IPPROTO_TCP, plain.detach()
        )
        connection.wire = WireBytes()
        connection.peer = address[:2]
        connection.listener = self
        self.connections[connection.peer] = connection

        strangers = [other for other in self.connections.values() if not other.has_site]
        for stranger in strangers[:-_MAX_STRANGERS]:
            with suppress(OSError):
                stranger.shutdown(socket.SHUT_RDWR)
        return connection, address

    def listen(self, backlog: int = 0) -> None:
        """Listen with a long queue, whatever `backlog` the event loop asks for.

        The loop's own number is also how many it accepts at once, and so must be small.
        """
        super().listen(_BACKLOG)

    def count_for_site(self, peer: tuple[str, int], wire: WireBytes) -> None:
        """Count the connection with `peer` in a site's `wire`, so far and from now on."""
        connection = self.connections.get(peer)
        if connection is None or connection.wire is wire:
            return
        if not connection.has_site:
            wire.down += connection.wire.down
            wire.up += connection.wire.up
        connection.wire = wire
        connection.has_site = True


def open_listener(host: str, port: int, interface: str | None) -> CountingListener:
    """Open the public port, which the sites reach by the name `host`.

    Without an `interface` it listens on all of them, unless `host` is a loopback name, so that the
    sites are to reach the server on this machine itself.
    """
    if interface is None and _is_loopback(host):
        interface = "127.0.0.1" if host == "localhost" else host
    is_dual_stack = interface is None and socket.has_dualstack_ipv6()
    bind_address = interface or ""
    family = socket.AF_INET6 if is_dual_stack or ":" in bind_address else socket.AF_INET

    try:
        plain = socket.create_server(
            (bind_address, port), family=family, dualstack_ipv6=is_dual_stack
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        hint = "Stop what uses it, or give" if error.errno == errno.EADDRINUSE else "Give"
        raise FedkrError(
            f"Can't listen on port {port}: {cause}. {hint} another --port or --listen."
        ) from None

    listener = CountingListener(plain.family, plain.type, socket.IPPROTO_TCP, plain.detach())
    listener.connections = {}
    return listener


def raise_open_file_limit(n_sites: int) -> None:
    """Raise this process's limit of open files to what so many sites need, or refuse them."""
    n_reserved = _MAX_STRANGERS + _OTHER_OPEN_FILES
    n_needed = _SOCKETS_PER_SITE * n_sites + n_reserved

    limit = _MAX_SOCKETS_ON_WINDOWS
    if sys.platform != "win32":
        import resource

        soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        # Twice that, where it may: a site that restarts leaves sockets that take time to close.
        for n_wanted in (2 * n_needed, n_needed):
            with suppress(ValueError, OSError):
                if 0 <= soft_limit < n_wanted:  # a negative limit means none
                    resource.setrlimit(resource.RLIMIT_NOFILE, (n_wanted, hard_limit))
                return
        limit = hard_limit

    if n_needed > limit:
        max_sites = (limit - n_reserved) // _SOCKETS_PER_SITE
        raise FedkrError(
            f"{n_sites:,} sites need {n_needed:,} open files, and this machine allows {limit:,}. "
            f"Raise that (ulimit -Hn), or invite at most {max_sites:,}."
        )


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
