"""The public port. It passes invited nodes on to the SuperLink's Fleet API, and nothing else."""

import asyncio
import hashlib
import json
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import uvicorn

from fedkr.options import Config
from fedkr.protocol.body import BadMessage
from fedkr.stages import Stage
from simulations.deployment.flower import parcels
from simulations.deployment.flower.signatures import (
    claimed_key,
    describe_clock_error,
    verified_clock_skew,
)
from simulations.deployment.flower.superlink import is_expected_reply
from simulations.deployment.serve.invited_sites import InvitedSite, InvitedSites
from simulations.deployment.serve.listener import CountingListener
from simulations.deployment.terms import (
    DONE_PATH,
    JOIN_PATH,
    MODEL_PATH,
    STAGE_PATH,
    TRIP_PATH,
    describe_version_mismatch,
)

MAX_REQUEST_BYTES, _MOST_REPLY = 2**24, 2**31  # bytes
_SMALL_REQUEST = 2**12  # all but a reply's
_HOLD, _GLANCE = 25.0, 0.01  # seconds that a poll is held open; a node waits 30 for an answer
_HOLD_STAGE = 15.0  # the same for `join`, which waits 20
_FLEET = "/v1/fleet/"
_PASSED_ON = ("send-node-heartbeat", "get-run", "get-fab", "pull-object")
_OF_A_NODE = ("activate-node", "pull-messages", "push-messages", "push-object", *_PASSED_ON)
# A message is kept until it is answered, and a node until another takes its place.
_ONLY_NODDED_AT = ("confirm-message-received", "deactivate-node")
_PATHS = {
    JOIN_PATH,
    STAGE_PATH,
    TRIP_PATH,
    MODEL_PATH,
    DONE_PATH,
    *(_FLEET + name for name in (*_OF_A_NODE, *_ONLY_NODDED_AT)),
}
_NOT_INVITED = (
    "This server does not know that invite: it is withdrawn, or its site is not in --sites."
)
HttpResponse = tuple[int, bytes]


@dataclass
class ServedRunStatus:
    """What sites are told."""

    terms: Config
    token: str  # the same through every resume of a run
    begun: bool = False
    failure: str = ""
    packed_model: bytes = b""
    stage: Stage = Stage("sites")  # noqa: RUF009

    @property
    def ended(self) -> bool:
        return bool(self.failure or self.packed_model)


class FleetGateway:
    """An ASGI app. No body is read before its sender is known."""

    def __init__(
        self,
        members: InvitedSites,
        listener: CountingListener,
        status: ServedRunStatus,
        say: Callable[[str], None],
    ) -> None:
        self.members, self.listener, self.status, self.say = members, listener, status, say

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        code, body = await self._answer(scope, receive)
        headers = [(b"content-length", b"%d" % len(body))]
        headers += [(b"connection", b"close")] * (code in (401, 404, 413))
        await send({"type": "http.response.start", "status": code, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _answer(self, scope: dict[str, Any], receive: Any) -> HttpResponse:
        path = scope["path"]
        if scope["method"] != "POST" or path not in _PATHS:
            return 404, b""
        headers = {
            key.decode("latin-1"): value.decode("latin-1") for key, value in scope["headers"]
        }
        member = self.members.find_by_key(claimed_key(headers))
        if member is None or (ahead := verified_clock_skew(headers)) is None:
            return 401, _NOT_INVITED.encode()
        self.listener.count_for_site(tuple(scope["client"]), member.wire)
        if fault := describe_clock_error(ahead):
            self.say(f"{member.name} is turned away: its clock is off by {ahead:+,.0f} s.")
            return 401, fault.encode()
        most = MAX_REQUEST_BYTES if path.startswith(_FLEET + "push") else _SMALL_REQUEST
        most = parcels.MAX_PARCEL_BYTES if path == TRIP_PATH else most
        if (body := await _read(receive, headers.get("content-length", "0"), most)) is None:
            return 413, b"The request is past the limit of %d bytes." % most
        if path == STAGE_PATH:  # `join` asks that, so it is no sign of life of the node
            return 200, await self._news(member, body)
        member.last_seen = time.monotonic()
        if path == TRIP_PATH:
            return await self._trip(member, scope, body)
        if not path.startswith(_FLEET):
            return self._about_the_run(path, member, body)
        return await self._call(member, scope, path.removeprefix(_FLEET), body)

    async def _call(
        self, member: InvitedSite, scope: dict[str, Any], call: str, body: bytes
    ) -> HttpResponse:
        """One call of the Fleet API."""
        scope = scope | {"path": _FLEET + call, "raw_path": (_FLEET + call).encode()}
        own = await self._for_a_node(call, member, body)
        return own or await _passed_on(self.members.superlink.app, scope, body)

    async def _trip(
        self, member: InvitedSite, scope: dict[str, Any], parcel: bytes
    ) -> HttpResponse:
        """The calls in a parcel. A reply that is refused is dropped, as a repeated one must be."""
        call = partial(self._call, member, scope)
        try:
            poll, *reply = parcels.unpack(parcel)
        except BadMessage:
            return 400, b"That is no request of a node."
        if reply and (taken := await call("push-messages", reply[0]))[0] == 200:
            for push in parcels.object_pushes(reply[0], taken[1], reply[1:]):
                await call("push-object", push)
        code, answer = await call("pull-messages", poll)
        if code != 200:
            return code, answer
        objects = list(
            (
                answer and self.members.superlink.message_objects(member.pending_message_id) or {}
            ).values()
        )
        return 200, parcels.pack(
            [answer, *(objects if parcels.fits_in_parcel(objects) else ())]
        ).SerializeToString()

    async def _news(self, member: InvitedSite, known: bytes) -> bytes:
        """The run's stage, once it differs from the `known`, for a site whose node is there."""
        deadline = time.monotonic() + _HOLD_STAGE
        while True:
            there = member in self.members.connected()
            told = json.dumps(self.status.stage if there else None).encode()
            if told != known or self.status.ended or time.monotonic() > deadline:
                return told
            await asyncio.sleep(20 * _GLANCE)

    def _about_the_run(self, path: str, member: InvitedSite, body: bytes) -> HttpResponse:
        status = self.status
        if path == MODEL_PATH:
            return (
                (200, status.packed_model)
                if status.packed_model
                else (409, b"The run has not ended.")
            )
        if path == DONE_PATH:
            member.has_model |= bool(status.packed_model)
            return 200, b""
        try:
            about = json.loads(body)
            session, clash = str(about["session"]), describe_version_mismatch(about["versions"])
        except (ValueError, KeyError, TypeError, RecursionError):
            return 400, b"That is no request of `fedkr join`."
        if clash:
            self.say(f"{member.name} is turned away. {clash.replace('this site', 'it')}")
            return 409, clash.encode()
        if session in member.sessions[:-1]:
            return 409, b"Another `fedkr join` has taken this one's place, with the same invite."
        if session not in member.sessions:
            member.sessions = [*member.sessions[-99:], session]
        member.knows_run_ended = status.ended
        told = {"run": status.terms, "token": status.token, "begun": status.begun}
        told |= {"failure": status.failure, "finished": bool(status.packed_model)}
        return 200, json.dumps(told, separators=(",", ":")).encode()

    async def _for_a_node(self, call: str, member: InvitedSite, body: bytes) -> HttpResponse | None:
        """None to pass the call on."""
        if call in _ONLY_NODDED_AT:
            return 200, b""
        if call == "pull-messages" and not await self._has_work(member) and not self.status.ended:
            return 200, b""
        if self.status.ended or not member.sessions:  # the node stops, and `join` asks why
            return 401, b""
        if call == "activate-node":
            self.members.start_node(member)
            self.say(f"{member.name} has joined{' again' * (member.n_node_starts > 1)}.")
        elif call == "push-messages":
            # One reply for each delivery, though the request may be repeated.
            digest = hashlib.sha256(body).digest()
            if member.reply_digest not in (b"", digest) or not is_expected_reply(
                body, member.node_id, member.pending_message_id
            ):
                return 403, b""
            member.reply_digest = digest
        elif call == "push-object":
            member.reply_bytes += len(body)
            return (413, b"The reply is too large.") if member.reply_bytes > _MOST_REPLY else None
        return None

    async def _has_work(self, member: InvitedSite) -> bool:
        """Hold the poll until there is some. Flower's node would sleep 3 s between empty ones."""
        member.n_polls += 1
        poll, node, deadline = member.n_polls, member.node_id, time.monotonic() + _HOLD
        # An older poll may be from a connection that is cut, and must not take the message.
        while member.n_polls == poll and time.monotonic() < deadline and not self.status.ended:
            if member.node_id != node or not node:
                return True  # the SuperLink turns it away
            if member.pending_message_id and self.members.superlink.offer_again(
                member.pending_message_id
            ):
                member.reply_digest, member.reply_bytes = b"", 0
                return True
            await asyncio.sleep(_GLANCE)
        return False


async def _read(receive: Any, stated: str, most: int) -> bytes | None:
    """None if it is too long."""
    body, more = bytearray(), int(stated) <= most
    while more and len(body) <= most:
        part = await receive()
        body += part.get("body", b"")
        if not (more := part.get("more_body", False)) and len(body) <= most:
            return bytes(body)
    return None


async def _passed_on(app: Any, scope: dict[str, Any], body: bytes) -> HttpResponse:
    """The answer comes back without its headers, which nodes don't read and which cost bytes."""
    waiting, code, parts = [{"type": "http.request", "body": body}], 500, list[bytes]()

    async def receive() -> Any:
        return waiting.pop() if waiting else await asyncio.Future()

    async def send(event: dict[str, Any]) -> None:
        nonlocal code
        code = event.get("status", code)
        parts.append(event.get("body", b""))

    try:
        await app(scope, receive, send)
    except Exception:  # a site's damaged request must not print a traceback at the server
        return 500, b""
    return code, b"".join(parts)


# TODO37 joined: Serving the gate over TLS, in a thread beside the run.

_KEEP_ALIVE, _MOST_HEADER_BYTES = 75, 2**14


@contextmanager
def serve_in_thread(gate: FleetGateway, certificate: Path, key: Path) -> Iterator[None]:
    config = uvicorn.Config(
        gate,
        interface="asgi3",
        http="h11",
        ws="none",
        lifespan="off",
        ssl_certfile=certificate,
        ssl_keyfile=key,
        log_config=None,
        log_level="critical",
        server_header=False,
        date_header=False,
        proxy_headers=False,
        backlog=8,
        timeout_keep_alive=_KEEP_ALIVE,
        timeout_graceful_shutdown=1,
        h11_max_incomplete_event_size=_MOST_HEADER_BYTES,
    )
    config.load()
    assert config.ssl is not None
    config.ssl.minimum_version, config.ssl.num_tickets = ssl.TLSVersion.TLSv1_3, 0
    server = uvicorn.Server(config)

    def serve() -> None:
        # This kind of loop reads and writes through the sockets' own methods, which count.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(server.serve([gate.listener]))

    (thread := threading.Thread(target=serve, daemon=True)).start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
