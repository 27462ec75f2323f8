"""Keep what the server knows of each invited site. The gateway's thread and the run's share it."""

import threading
import time
from dataclasses import dataclass, field

from fedkr.errors import FedkrError
from simulations.deployment.flower.superlink import InProcessSuperLink
from simulations.deployment.invites import InviteRegister
from simulations.deployment.serve.listener import WireBytes

# A site that is not heard from for longer counts as silent. A node's heartbeat comes about every 20
# seconds.
_MAX_SILENCE_SECONDS = 60.0


@dataclass(eq=False)
class InvitedSite:
    """An invited site has a name, a public key as PEM text, and the state of its connection."""

    name: str
    key: str
    wire: WireBytes = field(default_factory=WireBytes)  # all that has crossed its connections
    bytes_down: int = 0  # in messages

    node_id: int = 0  # Flower's id, which is new each time the site's node starts; 0 for no node
    n_node_starts: int = 0
    last_seen: float = 0.0  # by `time.monotonic`
    # An id for each `fedkr join` that has come with its invite. Only the last one counts.
    sessions: list[str] = field(default_factory=list)

    pending_message_id: str = ""  # of the message that it has yet to answer
    n_polls: int = 0
    reply_digest: bytes = b""  # the hash of the request that began its reply
    reply_bytes: int = 0  # the bytes of its reply so far

    withdrawn: bool = False
    has_model: bool = False
    knows_run_ended: bool = False

    @property
    def is_silent(self) -> bool:
        """Say whether the site has not been heard from for several heartbeats."""
        return time.monotonic() - self.last_seen > _MAX_SILENCE_SECONDS


class InvitedSites:
    """This class keeps the run's sites in step with the register, and their nodes in the SuperLink.

    `all` lists the sites in the order of `names`, withdrawn ones too. While `lock` is held, no
    other thread changes a site's node.
    """

    def __init__(
        self, names: list[str], register: InviteRegister, superlink: InProcessSuperLink
    ) -> None:
        self.register = register
        self.superlink = superlink
        self.lock = threading.RLock()

        self._register_stamp = self._read_register_stamp()
        public_keys = register.public_keys()
        self.all = [InvitedSite(name, public_keys[name]) for name in names]
        self._by_key = {site.key: site for site in self.all}

    def find_by_key(self, key: str) -> InvitedSite | None:
        """Return the site with this public key, or None if there is none or it is withdrawn."""
        self.refresh()
        site = self._by_key.get(key)
        return None if site is None or site.withdrawn else site

    def connected(self) -> list[InvitedSite]:
        """Return the sites that have an active node, even if it has since gone silent."""
        self.refresh()
        with self.lock:
            return [
                site for site in self.all if site.node_id and self.superlink.is_active(site.node_id)
            ]

    def start_node(self, site: InvitedSite) -> None:
        """Register a new node for a site, in the place of any that it had.

        Flower would keep a site out for a minute after a crash, as its old node seems alive.
        """
        with self.lock:
            self._drop_node(site)
            site.node_id = self.superlink.register_node(site.key)
            site.n_node_starts += 1

    def refresh(self) -> None:
        """Read the register again if it has changed, so that `fedkr withdraw` acts at once."""
        with self.lock:
            stamp = self._read_register_stamp()
            if stamp == self._register_stamp:
                return
            try:
                public_keys = self.register.public_keys()
            except FedkrError:  # then nobody is known to be invited
                public_keys = {}
            self._register_stamp = stamp

            for site in self.all:
                site.withdrawn = public_keys.get(site.name) != site.key
                if site.withdrawn:
                    self._drop_node(site)

    def _drop_node(self, site: InvitedSite) -> None:
        if site.node_id:
            self.superlink.unregister_node(site.node_id, site.key)
        site.node_id = 0

    def _read_register_stamp(self) -> tuple[int, ...]:
        """Return numbers that change when the register's file does."""
        try:
            stat = self.register.path.stat()
        except OSError:
            return ()
        return stat.st_mtime_ns, stat.st_ino, stat.st_size
