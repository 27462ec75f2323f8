"""Counting what really crosses the public port: every byte of every connection, TLS included."""

import errno
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from fedkr.errors import FedkrError

_MOST_STRANGERS, _BACKLOG = 64, 1024
_SOCKETS_A_SITE, _OTHER_FILES = 3, 64
_MOST_ON_WINDOWS = 512  # sockets that select can watch


@dataclass
class WireBytes:
    down: int = 0
    up: int = 0


class _Connection(socket.socket):
    wire: WireBytes
    peer: tuple[str, int]
    listener: "CountingListener"
    charged = False

    def send(self, *args: Any) -> int:
        self.wire.down += (sent := super().send(*args))
        return sent

    def sendmsg(self, *args: Any) -> int:
        self.wire.down += (sent := super().sendmsg(*args))
        return sent

    def recv(self, *args: Any) -> bytes:
        self.wire.up += len(data := super().recv(*args))
        return data

    def recv_into(self, *args: Any, **more: Any) -> int:
        self.wire.up += (received := super().recv_into(*args, **more))
        return received

    def close(self) -> None:
        self.listener.connections.pop(self.peer, None)
        super().close()


class CountingListener(socket.socket):
    """A connection counts for nobody until a request on it shows whose it is."""

    connections: dict[tuple[str, int], _Connection]

    def accept(self) -> tuple[socket.socket, Any]:
        plain, address = super().accept()
        own = _Connection(plain.family, plain.type, socket.IPPROTO_TCP, plain.detach())
        own.wire, own.peer, own.listener = WireBytes(), address[:2], self
        self.connections[own.peer] = own
        # Idle strangers must not use up the files that this process may open.
        for oldest in [c for c in self.connections.values() if not c.charged][:-_MOST_STRANGERS]:
            with suppress(OSError):
                oldest.shutdown(socket.SHUT_RDWR)
        return own, address

    def listen(self, backlog: int = 0) -> None:
        """The loop's own number is also how many it accepts at once, and so must be small."""
        super().listen(_BACKLOG)

    def count_for_site(self, peer: tuple[str, int], wire: WireBytes) -> None:
        """Put that connection's bytes, so far and from now on, to a site's count."""
        if (own := self.connections.get(peer)) and own.wire is not wire:
            if not own.charged:
                wire.down, wire.up = wire.down + own.wire.down, wire.up + own.wire.up
            own.wire, own.charged = wire, True


def open_listener(host: str, port: int, interface: str | None) -> CountingListener:
    """On every interface, unless the sites are to reach the server on this machine itself."""
    if interface is None and _is_loopback(host):
        interface = "127.0.0.1" if host == "localhost" else host
    both = interface is None and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in (interface or "") else socket.AF_INET
    try:
        plain = socket.create_server((interface or "", port), family=family, dualstack_ipv6=both)
    except OSError as error:
        mend = "Stop what uses it, or give" if error.errno == errno.EADDRINUSE else "Give"
        raise FedkrError(
            f"Can't listen on port {port}: {str(error.strerror).partition(' (')[0]}. "
            f"{mend} another --port or --listen."
        ) from None
    listener = CountingListener(plain.family, plain.type, socket.IPPROTO_TCP, plain.detach())
    listener.connections = {}
    return listener


def raise_open_file_limit(sites: int) -> None:
    """Raise this process's limit of open files to what so many sites need, or refuse them."""
    besides, limit = _MOST_STRANGERS + _OTHER_FILES, _MOST_ON_WINDOWS
    needed = _SOCKETS_A_SITE * sites + besides
    if sys.platform != "win32":
        import resource

        limit, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        # Twice that, where it may: a site that restarts leaves sockets that take time to close.
        for wanted in (2 * needed, needed):
            with suppress(ValueError, OSError):
                if 0 <= limit < wanted:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return
        limit = hard
    if needed > limit:
        raise FedkrError(
            f"{sites:,} sites need {needed:,} open files, and this machine allows {limit:,}. Raise "
            f"that (ulimit -Hn), or invite at most {(limit - besides) // _SOCKETS_A_SITE:,}."
        )


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
