"""Pass the run's messages to the sites, through the SuperLink in this process."""

import math
from collections.abc import Iterable

from flwr.app import Error, Message

from fedkr.errors import FedkrError
from fedkr.protocol.body import HELLO_MESSAGE, BadMessage, read_body
from fedkr.protocol.flower_internals import ErrorCode, set_message_id
from fedkr.protocol.serialising import message_size
from fedkr.settings import Settings
from simulations.deployment.flower.base_grid import BaseGrid
from simulations.deployment.serve.invited_sites import InvitedSite, InvitedSites
from strategies.server.transport import exchange


class SiteRestarted(FedkrError):
    """A site has restarted and lost what it held. A resume from the last round gives that back."""


class SuperLinkGrid(BaseGrid):
    """This Flower Grid has the invited sites as its nodes.

    `site_names` names every node that a message has gone to, by the node's id.
    """

    def __init__(self, sites: InvitedSites, settings: Settings) -> None:
        self._sites = sites
        self._superlink = sites.superlink
        self._run = sites.superlink.run
        self.site_names: dict[int, str] = {}

        # Where a round needs every site, a silent one is waited for until --timeout.
        self._waits_for_silent_sites = settings.needs_every_site
        # Masks have their own way to bring a restarted site back.
        self._resumes_after_restart = self._waits_for_silent_sites and not settings.secure
        # How often each site's node had started when it was first sent a message.
        self._known_node_starts: dict[InvitedSite, int] = {}
        # Each message that has no reply yet, and its site, by the message's id.
        self._unanswered: dict[str, tuple[Message, InvitedSite]] = {}

    def get_node_ids(self) -> Iterable[int]:
        """Return the ids of the nodes that are online."""
        return list(self._online_sites())

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Send messages, and return their ids, with "" for one whose node is not online."""
        # What an earlier batch has left over has timed out.
        for message_id in list(self._unanswered):
            self._forget(message_id)

        message_ids = []
        with self._sites.lock:
            online = self._online_sites()
            for message in messages:
                site = online.get(message.metadata.dst_node_id)
                message_ids.append(self._send(message, site) if site else "")
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Return the replies that have come to these messages, without waiting for the rest."""
        online = self._online_sites()
        replies = []
        for message_id in message_ids:
            if message_id not in self._unanswered:
                continue
            sent, site = self._unanswered[message_id]
            is_online = sent.metadata.dst_node_id in online
            if reply := self._checked_reply(sent, site, is_online):
                replies.append(reply)
                self._forget(message_id)
        return replies

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Send messages, and return the replies that come within `timeout` seconds, if given."""
        return list(exchange(self, list(messages), math.inf if timeout is None else timeout))

    def _online_sites(self) -> dict[int, InvitedSite]:
        """Return the sites that can be asked, by their nodes' ids, or raise SiteRestarted."""
        connected = self._sites.connected()
        if self._resumes_after_restart:
            self._check_no_site_restarted()
        return {
            site.node_id: site
            for site in connected
            if self._waits_for_silent_sites or not site.is_silent
        }

    def _check_no_site_restarted(self) -> None:
        for site, n_node_starts in self._known_node_starts.items():
            if n_node_starts != site.n_node_starts:
                self._known_node_starts.clear()
                raise SiteRestarted(f"{site.name} has restarted, so the round is done again.")

    def _send(self, message: Message, site: InvitedSite) -> str:
        """Send a site its message, note that it owes a reply, and return the message's id."""
        site.pending_message_id = self._superlink.send(message)
        n_bytes, _ = message_size(message)
        site.bytes_down += n_bytes
        self._unanswered[site.pending_message_id] = message, site
        self._known_node_starts.setdefault(site, site.n_node_starts)
        self.site_names[site.node_id] = site.name
        return site.pending_message_id

    def _checked_reply(self, sent: Message, site: InvitedSite, is_online: bool) -> Message | None:
        """Return a site's reply to `sent`, or an error in its place, or None while it may come.

        The reply is addressed anew, since a site could write anything inside its own message.
        """
        try:
            reply = self._superlink.get_reply(sent.metadata.message_id)
        except BadMessage as error:
            return Message(Error(ErrorCode.UNKNOWN, str(error)), reply_to=sent)
        if site.withdrawn:
            return Message(Error(ErrorCode.UNKNOWN, "its invite is withdrawn"), reply_to=sent)
        if reply is None:
            if is_online:
                return None
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, "it is offline"), reply_to=sent)
        if reply.has_error():
            return Message(reply.error, reply_to=sent)

        is_greeting = sent.metadata.message_type == HELLO_MESSAGE
        if is_greeting and read_body(reply.content).get("name") != site.name:
            return Message(Error(ErrorCode.UNKNOWN, "it gave another's name"), reply_to=sent)

        readdressed = Message(reply.content, reply_to=sent)
        set_message_id(readdressed, reply.metadata.message_id)
        return readdressed

    def _forget(self, message_id: str) -> None:
        """Stop waiting for the reply to a message, and delete the message."""
        _, site = self._unanswered.pop(message_id)
        site.pending_message_id = ""
        self._superlink.delete_message(message_id)
