"""Make the calls to the server that are `join`'s own, and not those of the site's node."""

import json
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import httpx

from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES
from fedkr.notes import note
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings
from fedkr.stages import STAGE_TITLES, Stage
from simulations.deployment.credentials import has_wrong_certificate, parse_private_key
from simulations.deployment.flower.signatures import signed_headers
from simulations.deployment.invites import Invite
from simulations.deployment.join.proxies import proxy_for
from simulations.deployment.terms import DONE_PATH, JOIN_PATH, MODEL_PATH, STAGE_PATH, versions

# The limit of any answer but the model, so that a server can't fill a site's memory.
_MAX_ANSWER_BYTES = 2**22
# The wait for an answer. It must be longer than the gateway holds a question about the stage.
_TIMEOUT_SECONDS = 20.0
# The pause before another try doubles, from the first of these to the second.
_FIRST_PAUSE_SECONDS = 0.25
_MAX_PAUSE_SECONDS = 5.0


@dataclass(frozen=True)
class RemoteRunState:
    """A remote run's state is what the server says of it. `JoiningSite` checks the terms."""

    config: dict[str, Any]  # the run's terms
    token: str  # names the run, and is the same through every resume
    begun: bool  # whether a round has been done
    finished: bool  # whether the model is ready
    failure: str  # why the server has stopped the run, or ""

    @property
    def settings(self) -> Settings:
        """Return the run's terms as settings."""
        return Settings.from_config(self.config)


class ServerConnection:
    """A connection makes signed calls to the server of an invite, and trusts no other.

    If the server is out of reach, it keeps trying to fetch the run's state or the model for
    `connect_timeout` seconds.
    """

    def __init__(self, invite: Invite, connect_timeout: float) -> None:
        self.invite = invite
        self.connect_timeout = connect_timeout
        # By this the server tells one `join` from another with the same invite.
        self._session = secrets.token_hex(8)
        self._proxy = proxy_for(invite.address)
        self._client = httpx.Client(
            verify=invite.tls_context(),
            timeout=_TIMEOUT_SECONDS,
            proxy=self._proxy.url if self._proxy else None,
            trust_env=False,
        )

    def close(self) -> None:
        """Hang up on the server."""
        self._client.close()

    def fetch_run_state(self) -> RemoteRunState:
        """Introduce this `join` to the server, and return what the server says of its run."""
        request = json.dumps({"session": self._session, "versions": versions()})
        answer = self._call(JOIN_PATH, request.encode(), _MAX_ANSWER_BYTES, self.connect_timeout)
        try:
            content = json.loads(answer)
            return RemoteRunState(
                config=dict(content["run"]),
                token=printable(content["token"], 64),
                begun=bool(content["begun"]),
                finished=bool(content["finished"]),
                failure=printable(content["failure"]),
            )
        except (ValueError, KeyError, TypeError, RecursionError):
            raise FedkrError(f"{self.invite.address} is no fedkr server of this version.") from None

    def fetch_stage(self, known_stage: Stage | None) -> Stage | None:
        """Return the run's stage, after waiting a while for it to differ from `known_stage`.

        Return None until the server counts this site, and for an answer that is no stage.
        """
        request = json.dumps(known_stage).encode()
        answer = self._call(STAGE_PATH, request, _MAX_ANSWER_BYTES, retry_seconds=0)
        with suppress(ValueError, TypeError, OverflowError, RecursionError):
            name, done, total = json.loads(answer)
            if name in STAGE_TITLES and 0 <= done <= total < 2**31:
                return Stage(name, int(done), int(total))
        return None

    def fetch_model(self) -> bytes:
        """Return the finished run's model, for `unpack_model`."""
        return self._call(MODEL_PATH, b"", MAX_BYTES, self.connect_timeout)

    def confirm_model_received(self) -> None:
        """Tell the server that the site has its model.

        That only spares the server a wait, so a failure is ignored.
        """
        with suppress(FedkrError):
            self._call(DONE_PATH, b"", _MAX_ANSWER_BYTES, retry_seconds=0)

    def _call(self, path: str, body: bytes, max_bytes: int, retry_seconds: float) -> bytes:
        """Post a request, and try again for `retry_seconds` while the server is out of reach."""
        address = self.invite.address
        route = ""
        proxy_hint = ""
        if self._proxy:
            route = f" through {self._proxy}"
            proxy_hint = " If that is the cause, add the server's host to NO_PROXY."

        pause = _FIRST_PAUSE_SECONDS
        deadline = time.monotonic() + retry_seconds
        while True:
            try:
                return self._post(path, body, max_bytes)
            except httpx.HTTPError as error:
                cause = printable(str(error), 200) or type(error).__name__
                is_impostor = has_wrong_certificate(error)

            if is_impostor:
                raise FedkrError(
                    f"{address}{route} is not the server that made this invite: its certificate "
                    f"does not match.{proxy_hint} Check the address with whoever runs it, and ask "
                    "for a new invite."
                )
            if time.monotonic() + pause > deadline:
                raise FedkrError(
                    f"The server at {address} can't be reached{route} ({cause}).{proxy_hint} Check "
                    "that `fedkr serve` runs and that its port is open, and join again; nothing is "
                    "lost."
                )
            if pause == _FIRST_PAUSE_SECONDS:
                note(
                    f"The server at {address} is not there{route} ({cause}). "
                    f"Trying for {retry_seconds:g} s."
                )
            time.sleep(pause)
            pause = min(2 * pause, _MAX_PAUSE_SECONDS)

    def _post(self, path: str, body: bytes, max_bytes: int) -> bytes:
        """Post one signed request, and return an answer of at most `max_bytes`.

        Raise httpx's error where another try may help, and FedkrError where the server refuses.
        """
        url = f"https://{self.invite.address}{path}"
        headers = signed_headers(parse_private_key(self.invite.key))
        with self._client.stream("POST", url, content=body, headers=headers) as response:
            answer = bytearray()
            for chunk in response.iter_raw():
                answer += chunk
                if len(answer) > max_bytes:
                    raise FedkrError(
                        f"The server's answer is past the limit of {max_bytes:,} bytes."
                    )

        if response.status_code >= 500:  # a proxy's word for a server that is down
            raise httpx.TransportError(f"status {response.status_code}")
        if response.status_code != 200:
            text = printable(answer.decode(errors="replace"))
            raise FedkrError(text or f"The server answers with status {response.status_code}.")
        return bytes(answer)
