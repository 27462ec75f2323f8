"""A Flower Grid on the SuperLink in this process."""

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
    """It has lost what it held, and a resume from the last round gives that back."""


class SuperLinkGrid(BaseGrid):
    def __init__(self, members: InvitedSites, settings: Settings) -> None:
        self._members, self._link, self._run = members, members.superlink, members.superlink.run
        # Where a round needs every site, a silent one is waited for until --timeout.
        self._patient = settings.needs_every_site
        self._resumes = self._patient and not settings.secure  # masks have their own way back
        self._starts: dict[InvitedSite, int] = {}
        self._waiting: dict[str, tuple[Message, InvitedSite]] = {}
        self.site_names: dict[int, str] = {}  # of every node that a message went to

    def get_node_ids(self) -> Iterable[int]:
        return list(self._online())

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        for id in list(self._waiting):  # what an earlier batch left over has timed out
            self._forget(id)
        ids = []
        with self._members.lock:
            online = self._online()
            for message in messages:
                if member := online.get(message.metadata.dst_node_id):
                    member.pending_message_id = self._link.send(message)
                    member.bytes_down += message_size(message)[0]
                    self._waiting[member.pending_message_id] = message, member
                    self._starts.setdefault(member, member.n_node_starts)
                    self.site_names[member.node_id] = member.name
                ids.append(member.pending_message_id if member else "")
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        online, replies = self._online(), []
        for id in (id for id in message_ids if id in self._waiting):
            sent, member = self._waiting[id]
            if reply := self._reply(sent, member, sent.metadata.dst_node_id in online):
                replies.append(reply)
                self._forget(id)
        return replies

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return list(exchange(self, list(messages), math.inf if timeout is None else timeout))

    def _online(self) -> dict[int, InvitedSite]:
        connected = self._members.connected()
        for member, starts in self._starts.items() if self._resumes else ():
            if starts != member.n_node_starts:
                self._starts.clear()
                raise SiteRestarted(f"{member.name} has restarted, so the round is done again.")
        return {m.node_id: m for m in connected if self._patient or not m.is_silent}

    def _reply(self, sent: Message, member: InvitedSite, online: bool) -> Message | None:
        """It is addressed anew, since a site could write anything inside its own message."""
        try:
            reply = self._link.get_reply(sent.metadata.message_id)
        except BadMessage as error:
            return Message(Error(ErrorCode.UNKNOWN, str(error)), reply_to=sent)
        if member.withdrawn:
            return Message(Error(ErrorCode.UNKNOWN, "its invite is withdrawn"), reply_to=sent)
        if reply is None:
            gone = Error(ErrorCode.NODE_UNAVAILABLE, "it is offline")
            return None if online else Message(gone, reply_to=sent)
        if reply.has_error():
            return Message(reply.error, reply_to=sent)
        if (
            sent.metadata.message_type == HELLO_MESSAGE
            and read_body(reply.content).get("name") != member.name
        ):
            return Message(Error(ErrorCode.UNKNOWN, "it gave another's name"), reply_to=sent)
        own = Message(reply.content, reply_to=sent)
        set_message_id(own, reply.metadata.message_id)
        return own

    def _forget(self, id: str) -> None:
        _, member = self._waiting.pop(id)
        member.pending_message_id = ""
        self._link.delete_message(id)
