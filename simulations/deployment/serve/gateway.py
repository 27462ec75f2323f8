"""Answer the public port, and pass invited nodes on to the SuperLink's Fleet API.

Nothing else of the SuperLink can be reached. The gateway answers fedkr's own calls itself; `terms`
lists them. `serve_in_thread` serves it over TLS, beside the run.
"""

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

# The limit of a request that carries a part of a large reply.
MAX_REQUEST_BYTES = 2**24
# The limit of a request that carries no reply.
_MAX_SMALL_REQUEST_BYTES = 2**12
# The limit of all the parts of one reply.
_MAX_REPLY_BYTES = 2**31
# The limit of a request's headers, which are read before its sender is known.
_MAX_HEADER_BYTES = 2**14

# A node's poll is held open for this long. A node waits 30 seconds for an answer.
_HOLD_POLL_SECONDS = 25.0
# A question about the run's stage is held open for this long. `join` waits 20 seconds.
_HOLD_STAGE_SECONDS = 15.0
# The pauses between two looks at what a held request waits for. Shorter is prompter, and busier.
_WORK_CHECK_SECONDS = 0.01
_STAGE_CHECK_SECONDS = 0.2
# An idle connection is kept for this long, which is longer than a node keeps it.
_KEEP_ALIVE_SECONDS = 75
# At the end, the gateway's thread is awaited for this long.
_SHUTDOWN_SECONDS = 5
# So many of a site's `fedkr join`s are remembered, to turn away those that a later one replaced.
_MAX_SESSIONS = 100

_FLEET_PREFIX = "/v1/fleet/"
# These calls of the Fleet API reach the SuperLink, if `_screen_fleet_call` lets them.
_FORWARDED_CALLS = (
    "activate-node",
    "pull-messages",
    "push-messages",
    "push-object",
    "send-node-heartbeat",
    "get-run",
    "get-fab",
    "pull-object",
)
# These succeed, but do nothing. A message is kept until it is answered, and a node until another
# takes its place.
_IGNORED_CALLS = ("confirm-message-received", "deactivate-node")
_SERVED_PATHS = {
    JOIN_PATH,
    STAGE_PATH,
    TRIP_PATH,
    MODEL_PATH,
    DONE_PATH,
    *(_FLEET_PREFIX + call for call in _FORWARDED_CALLS + _IGNORED_CALLS),
}
# After these statuses the request's body may be unread, and the connection is closed.
_CLOSING_STATUS_CODES = (401, 404, 413)
_NOT_INVITED = (
    "This server does not know that invite: it is withdrawn, or its site is not in --sites."
)

# A status code and a body.
HttpResponse = tuple[int, bytes]


@dataclass
class ServedRunStatus:
    """A status holds what sites are told of the run. The run writes it, and the gateway reads."""

    terms: Config
    token: str  # names the run, and is the same through every resume
    begun: bool = False  # whether a round has been done
    failure: str = ""  # why the run has stopped, in words for the sites
    packed_model: bytes = b""  # once the run has ended well
    stage: Stage = Stage("sites")  # noqa: RUF009

    @property
    def ended(self) -> bool:
        """Say whether the run is over, with a model or with a failure."""
        return bool(self.failure or self.packed_model)


class FleetGateway:
    """The gateway is the ASGI app at the public port. It reads no body before it knows the sender.

    `say` prints a line on the server's screen.
    """

    def __init__(
        self,
        sites: InvitedSites,
        listener: CountingListener,
        status: ServedRunStatus,
        say: Callable[[str], None],
    ) -> None:
        self.sites = sites
        self.listener = listener
        self.status = status
        self.say = say

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        """Answer one HTTP request."""
        status_code, body = await self._respond(scope, receive)
        headers = [(b"content-length", b"%d" % len(body))]
        if status_code in _CLOSING_STATUS_CODES:
            headers.append((b"connection", b"close"))
        await send({"type": "http.response.start", "status": status_code, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _respond(self, scope: dict[str, Any], receive: Any) -> HttpResponse:
        """Check a request's path, key, signature, time and size, in that order, and route it."""
        path = scope["path"]
        if scope["method"] != "POST" or path not in _SERVED_PATHS:
            return 404, b""

        headers = {
            name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]
        }
        site = self.sites.find_by_key(claimed_key(headers))
        if site is None:
            return 401, _NOT_INVITED.encode()
        seconds_ahead = verified_clock_skew(headers)
        if seconds_ahead is None:  # the site's key has not signed it
            return 401, _NOT_INVITED.encode()

        self.listener.count_for_site(tuple(scope["client"]), site.wire)
        if clock_error := describe_clock_error(seconds_ahead):
            self.say(f"{site.name} is turned away: its clock is off by {seconds_ahead:+,.0f} s.")
            return 401, clock_error.encode()

        max_bytes = _max_body_bytes(path)
        body = await _read_body(receive, headers.get("content-length", "0"), max_bytes)
        if body is None:
            return 413, b"The request is past the limit of %d bytes." % max_bytes
        return await self._route(site, scope, body)

    async def _route(self, site: InvitedSite, scope: dict[str, Any], body: bytes) -> HttpResponse:
        """Answer a request that has passed the checks, as its path asks."""
        path = scope["path"]
        if path == STAGE_PATH:  # `join` asks that, so it is no sign of life of the node
            return 200, await self._wait_for_new_stage(site, body)

        site.last_seen = time.monotonic()
        if path == TRIP_PATH:
            return await self._answer_parcel(site, scope, body)
        if path == JOIN_PATH:
            return self._answer_join(site, body)
        if path == MODEL_PATH:
            if not self.status.packed_model:
                return 409, b"The run has not ended."
            return 200, self.status.packed_model
        if path == DONE_PATH:
            if self.status.packed_model:
                site.has_model = True
            return 200, b""
        return await self._answer_fleet_call(site, scope, path.removeprefix(_FLEET_PREFIX), body)

    # The calls of `fedkr join`

    def _answer_join(self, site: InvitedSite, body: bytes) -> HttpResponse:
        """Tell the run's state to a `join` that has the server's versions and is not replaced."""
        try:
            request = json.loads(body)
            session = str(request["session"])
            mismatch = describe_version_mismatch(request["versions"])
        except (ValueError, KeyError, TypeError, RecursionError):
            return 400, b"That is no request of `fedkr join`."
        if mismatch:
            self.say(f"{site.name} is turned away. {mismatch.replace('this site', 'it')}")
            return 409, mismatch.encode()

        if session in site.sessions[:-1]:
            return 409, b"Another `fedkr join` has taken this one's place, with the same invite."
        if session not in site.sessions:
            site.sessions = [*site.sessions, session][-_MAX_SESSIONS:]

        status = self.status
        site.knows_run_ended = status.ended
        run_state = {
            "run": status.terms,
            "token": status.token,
            "begun": status.begun,
            "failure": status.failure,
            "finished": bool(status.packed_model),
        }
        return 200, json.dumps(run_state, separators=(",", ":")).encode()

    async def _wait_for_new_stage(self, site: InvitedSite, known_stage: bytes) -> bytes:
        """Return the run's stage as JSON, once it differs from `known_stage` or the wait is over.

        A site whose node is not connected gets null.
        """
        deadline = time.monotonic() + _HOLD_STAGE_SECONDS
        while True:
            is_connected = site in self.sites.connected()
            stage = json.dumps(self.status.stage if is_connected else None).encode()
            if stage != known_stage or self.status.ended or time.monotonic() > deadline:
                return stage
            await asyncio.sleep(_STAGE_CHECK_SECONDS)

    # The calls of a node

    async def _answer_parcel(
        self, site: InvitedSite, scope: dict[str, Any], parcel: bytes
    ) -> HttpResponse:
        """Make the calls in a node's parcel, and answer with a parcel of its next message.

        A reply that is refused is dropped, as a repeated one must be.
        """
        fleet_call = partial(self._answer_fleet_call, site, scope)
        try:
            poll, *reply_parts = parcels.unpack(parcel)
        except BadMessage:
            return 400, b"That is no request of a node."

        if reply_parts:
            announcement, *reply_objects = reply_parts
            status_code, push_response = await fleet_call("push-messages", announcement)
            if status_code == 200:
                for push in parcels.object_pushes(announcement, push_response, reply_objects):
                    await fleet_call("push-object", push)

        status_code, poll_response = await fleet_call("pull-messages", poll)
        if status_code != 200:
            return status_code, poll_response
        parts = [poll_response]
        if poll_response:
            parts += self._objects_for_parcel(site)
        return 200, parcels.pack(parts).SerializeToString()

    def _objects_for_parcel(self, site: InvitedSite) -> list[bytes]:
        """Return the objects of a site's pending message, or none if they don't fit in a parcel."""
        objects_by_id = self.sites.superlink.message_objects(site.pending_message_id) or {}
        objects = list(objects_by_id.values())
        return objects if parcels.fits_in_parcel(objects) else []

    async def _answer_fleet_call(
        self, site: InvitedSite, scope: dict[str, Any], call: str, body: bytes
    ) -> HttpResponse:
        """Answer one call of the Fleet API, either here or by the SuperLink."""
        response = await self._screen_fleet_call(site, call, body)
        if response is not None:
            return response
        path = _FLEET_PREFIX + call
        call_scope = scope | {"path": path, "raw_path": path.encode()}
        return await _forward(self.sites.superlink.app, call_scope, body)

    async def _screen_fleet_call(
        self, site: InvitedSite, call: str, body: bytes
    ) -> HttpResponse | None:
        """Return the gateway's own answer to a node's call, or None to pass the call on."""
        if call in _IGNORED_CALLS:
            return 200, b""
        if call == "pull-messages":
            has_work = await self._wait_for_work(site)
            if not has_work and not self.status.ended:
                return 200, b""
        if self.status.ended or not site.sessions:  # the node stops, and `join` asks why
            return 401, b""

        if call == "activate-node":
            self.sites.start_node(site)
            again = " again" if site.n_node_starts > 1 else ""
            self.say(f"{site.name} has joined{again}.")
        elif call == "push-messages":
            # One reply for each delivery, though the request may be repeated.
            digest = hashlib.sha256(body).digest()
            if site.reply_digest not in (b"", digest):
                return 403, b""
            if not is_expected_reply(body, site.node_id, site.pending_message_id):
                return 403, b""
            site.reply_digest = digest
        elif call == "push-object":
            site.reply_bytes += len(body)
            if site.reply_bytes > _MAX_REPLY_BYTES:
                return 413, b"The reply is too large."
        return None

    async def _wait_for_work(self, site: InvitedSite) -> bool:
        """Hold a node's poll until the SuperLink has an answer for it, and say whether it has.

        Flower's node would sleep 3 seconds between empty polls.
        """
        site.n_polls += 1
        poll_number = site.n_polls
        node_id = site.node_id
        deadline = time.monotonic() + _HOLD_POLL_SECONDS

        # An older poll may be from a connection that is cut, and must not take the message.
        while site.n_polls == poll_number and time.monotonic() < deadline and not self.status.ended:
            if site.node_id != node_id or not node_id:
                return True  # the SuperLink turns it away
            message_id = site.pending_message_id
            if message_id and self.sites.superlink.offer_again(message_id):
                site.reply_digest = b""
                site.reply_bytes = 0
                return True
            await asyncio.sleep(_WORK_CHECK_SECONDS)
        return False


@contextmanager
def serve_in_thread(gateway: FleetGateway, certificate: Path, key: Path) -> Iterator[None]:
    """Serve the gateway over TLS 1.3, in a thread of its own, while the `with` block runs."""
    config = uvicorn.Config(
        gateway,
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
        backlog=8,  # how many are accepted at once: see `CountingListener.listen`
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=1,
        h11_max_incomplete_event_size=_MAX_HEADER_BYTES,
    )
    config.load()
    assert config.ssl is not None
    config.ssl.minimum_version = ssl.TLSVersion.TLSv1_3
    config.ssl.num_tickets = 0
    server = uvicorn.Server(config)

    def serve() -> None:
        # This kind of loop reads and writes through the sockets' own methods, which count.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(server.serve([gateway.listener]))

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(_SHUTDOWN_SECONDS)


def _max_body_bytes(path: str) -> int:
    if path == TRIP_PATH:
        return parcels.MAX_PARCEL_BYTES
    if path.startswith(_FLEET_PREFIX + "push"):
        return MAX_REQUEST_BYTES
    return _MAX_SMALL_REQUEST_BYTES


async def _read_body(receive: Any, content_length: str, max_bytes: int) -> bytes | None:
    """Read a request's body, or return None once its stated or its real length is too great."""
    if int(content_length) > max_bytes:
        return None
    body = bytearray()
    while True:
        event = await receive()
        body += event.get("body", b"")
        if len(body) > max_bytes:
            return None
        if not event.get("more_body", False):
            return bytes(body)


async def _forward(app: Any, scope: dict[str, Any], body: bytes) -> HttpResponse:
    """Pass a request to an ASGI app, and return its response.

    The response's headers are dropped, since nodes don't read them and they cost bytes.
    """
    unread_events = [{"type": "http.request", "body": body}]
    status_code = 500
    chunks: list[bytes] = []

    async def receive() -> Any:
        if unread_events:
            return unread_events.pop()
        return await asyncio.Future()  # never done, as for a client that stays connected

    async def send(event: dict[str, Any]) -> None:
        nonlocal status_code
        status_code = event.get("status", status_code)
        chunks.append(event.get("body", b""))

    try:
        await app(scope, receive, send)
    except Exception:  # a site's damaged request must not print a traceback at the server
        return 500, b""
    return status_code, b"".join(chunks)
