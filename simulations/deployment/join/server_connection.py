"""A site's own calls to the server, before its node starts and after it has stopped."""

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

_SMALL, _LONGEST_PAUSE, _TIMEOUT = 2**22, 5.0, 20.0


@dataclass(frozen=True)
class RemoteRunState:
    config: dict[str, Any]
    token: str
    begun: bool
    finished: bool
    failure: str

    @property
    def settings(self) -> Settings:
        return Settings.from_config(self.config)


class ServerConnection:
    def __init__(self, invite: Invite, patience: float) -> None:
        self.invite, self.connect_timeout, self._session = invite, patience, secrets.token_hex(8)
        self._proxy = proxy_for(invite.address)
        way: dict[str, Any] = {"proxy": self._proxy and self._proxy.url, "trust_env": False}
        self._client = httpx.Client(verify=invite.tls_context(), timeout=_TIMEOUT, **way)

    def close(self) -> None:
        self._client.close()

    def fetch_run_state(self) -> RemoteRunState:
        about = json.dumps({"session": self._session, "versions": versions()})
        answer = self._call(JOIN_PATH, about.encode(), _SMALL, self.connect_timeout)
        try:
            told = json.loads(answer)
            flags = bool(told["begun"]), bool(told["finished"])
            return RemoteRunState(
                dict(told["run"]), printable(told["token"], 64), *flags, printable(told["failure"])
            )
        except (ValueError, KeyError, TypeError, RecursionError):
            raise FedkrError(f"{self.invite.address} is no fedkr server of this version.") from None

    def fetch_stage(self, known: Stage | None) -> Stage | None:
        """It waits a while for another than the `known`. None until the server counts this site."""
        answer = self._call(STAGE_PATH, json.dumps(known).encode(), _SMALL, 0)
        with suppress(ValueError, TypeError, OverflowError, RecursionError):
            name, done, total = json.loads(answer)
            if name in STAGE_TITLES and 0 <= done <= total < 2**31:
                return Stage(name, int(done), int(total))
        return None

    def fetch_model(self) -> bytes:
        return self._call(MODEL_PATH, b"", MAX_BYTES, self.connect_timeout)

    def confirm_model_received(self) -> None:
        """It only spares the server a wait, so a failure is none of the site's."""
        with suppress(FedkrError):
            self._call(DONE_PATH, b"", _SMALL, 0)

    def _call(self, path: str, body: bytes, most: int, patience: float) -> bytes:
        address, pause, deadline = self.invite.address, 0.25, time.monotonic() + patience
        while True:
            try:
                return self._post(path, body, most)
            except httpx.HTTPError as error:
                cause = printable(str(error), 200) or type(error).__name__
                impostor = has_wrong_certificate(error)
            way = f" through {self._proxy}" if self._proxy else ""
            direct = " If that is the cause, add the server's host to NO_PROXY." if way else ""
            if impostor:
                raise FedkrError(
                    f"{address}{way} is not the server that made this invite: its certificate does "
                    f"not match.{direct} Check the address with whoever runs it, and ask for a new "
                    "invite."
                )
            if time.monotonic() + pause > deadline:
                raise FedkrError(
                    f"The server at {address} can't be reached{way} ({cause}).{direct} Check that "
                    "`fedkr serve` runs and that its port is open, and join again; nothing is lost."
                )
            if pause == 0.25:
                absent = f"The server at {address} is not there{way} ({cause})."
                note(f"{absent} Trying for {patience:g} s.")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _post(self, path: str, body: bytes, most: int) -> bytes:
        url, headers = (
            f"https://{self.invite.address}{path}",
            signed_headers(parse_private_key(self.invite.key)),
        )
        with self._client.stream("POST", url, content=body, headers=headers) as response:
            answer = bytearray()
            for chunk in response.iter_raw():
                answer += chunk
                if len(answer) > most:
                    raise FedkrError(f"The server's answer is past the limit of {most:,} bytes.")
        if response.status_code >= 500:  # a proxy's word for a server that is down
            raise httpx.TransportError(f"status {response.status_code}")
        if response.status_code != 200:
            text = printable(answer.decode(errors="replace"))
            raise FedkrError(text or f"The server answers with status {response.status_code}.")
        return bytes(answer)
