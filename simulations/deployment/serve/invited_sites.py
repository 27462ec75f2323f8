"""The invited sites, as the server sees them. The gate's thread and the run's share this."""

import threading
import time
from dataclasses import dataclass, field

from fedkr.errors import FedkrError
from simulations.deployment.flower.superlink import InProcessSuperLink
from simulations.deployment.invites import InviteRegister
from simulations.deployment.serve.listener import WireBytes

_SILENCE = 60.0  # seconds; a node's heartbeat comes about every 20


@dataclass(eq=False)
class InvitedSite:
    name: str
    key: str
    wire: WireBytes = field(default_factory=WireBytes)
    bytes_down: int = 0  # in messages
    node_id: int = 0  # Flower's id, which is new each time the site's node starts
    n_node_starts: int = 0
    last_seen: float = 0.0
    sessions: list[str] = field(default_factory=list)  # of `fedkr join`; the last one counts
    pending_message_id: str = ""  # the id of the message that it has yet to answer
    n_polls: int = 0
    reply_digest: bytes = b""  # the hash of the request that began its reply
    reply_bytes: int = 0  # the bytes of its reply so far
    withdrawn: bool = False
    has_model: bool = False
    knows_run_ended: bool = False

    @property
    def is_silent(self) -> bool:
        return time.monotonic() - self.last_seen > _SILENCE


class InvitedSites:
    def __init__(
        self, names: list[str], register: InviteRegister, link: InProcessSuperLink
    ) -> None:
        self.register, self.superlink, self.lock = register, link, threading.RLock()
        self._stamp, keys = self._changed_at(), register.public_keys()
        self.all = [InvitedSite(name, keys[name]) for name in names]
        self._by_key = {member.key: member for member in self.all}

    def find_by_key(self, key: str) -> InvitedSite | None:
        self.refresh()
        member = self._by_key.get(key)
        return None if member is None or member.withdrawn else member

    def connected(self) -> list[InvitedSite]:
        self.refresh()
        with self.lock:
            return [m for m in self.all if m.node_id and self.superlink.is_active(m.node_id)]

    def start_node(self, member: InvitedSite) -> None:
        """Flower would keep a site out for a minute after a crash, as its old node seems alive."""
        with self.lock:
            self._drop_node(member)
            member.node_id = self.superlink.register_node(member.key)
            member.n_node_starts += 1

    def refresh(self) -> None:
        """`fedkr withdraw` takes effect in a server that is running."""
        with self.lock:
            if (stamp := self._changed_at()) == self._stamp:
                return
            try:
                keys = self.register.public_keys()
            except FedkrError:  # then nobody is known to be invited
                keys = {}
            self._stamp = stamp
            for member in self.all:
                member.withdrawn = keys.get(member.name) != member.key
                if member.withdrawn:
                    self._drop_node(member)

    def _drop_node(self, member: InvitedSite) -> None:
        if member.node_id:
            self.superlink.unregister_node(member.node_id, member.key)
        member.node_id = 0

    def _changed_at(self) -> tuple[int, ...]:
        try:
            stat = self.register.path.stat()
        except OSError:
            return ()
        return stat.st_mtime_ns, stat.st_ino, stat.st_size
