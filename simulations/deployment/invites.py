"""An invite is a site's key to one server. The server's register holds only the public halves."""

import hashlib
import json
import os
import re
import ssl
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from fedkr.data.sites.bounds import ColumnBounds
from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.options import Config
from fedkr.storage.archive import check_format, write_versioned_json
from fedkr.storage.typed_json import validate_json_as
from simulations.deployment.credentials import (
    CertificateAuthority,
    new_node_key,
    parse_private_key,
    private_pem,
    public_pem,
)

_INVITE, _REGISTER = "fedkr invite", "fedkr register"
_VERSIONS = {_INVITE: 2, _REGISTER: 1}
_MOST_BYTES, MAX_INVITED_SITES = 2**25, 1000
SITE_NAME_PATTERN = re.compile(r"[^\W_][\w.-]{0,63}")
HOST_PATTERN = re.compile(r"[A-Za-z0-9_.-]{1,253}|[0-9A-Fa-f:.]{2,45}")


@dataclass(frozen=True)
class Invite:
    site: str
    host: str
    port: int
    authority: str  # the certificate that the server must be signed by
    key: str
    run: Config  # the run's settings that concern a site
    sites: list[str] | None = None  # every site's name; version 1 has neither this nor the bounds
    bounds: list[list[Any]] | None = None  # under --epsilon, as `Bounds.listed` gives them

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def server_id(self) -> str:
        """An id for the server, which outlasts a change of its address."""
        return hashlib.sha256("".join(self.authority.split()).encode()).hexdigest()[:16]

    def agreed_bounds(self) -> ColumnBounds | None:
        return None if self.bounds is None else ColumnBounds.from_list("The invite", self.bounds)

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(cadata=self.authority)
        return context

    def save(self, path: Path) -> None:
        _write(path, _INVITE, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Invite":
        content = _read(path, _INVITE)
        try:
            old = content["format_version"] == 1
            content |= {"sites": None, "bounds": None} if old else {}
            invite = validate_json_as(cls, content)
            parse_private_key(invite.key), invite.tls_context(), invite.agreed_bounds()
            sound = (
                SITE_NAME_PATTERN.fullmatch(invite.site)
                and HOST_PATTERN.fullmatch(invite.host)
                and 0 < invite.port < 2**16
                and (old or invite._has_its_terms())
            )
        except (TypeError, ValueError, ssl.SSLError):
            sound = False
        if not sound:
            raise FedkrError(f"{path} is a damaged invite. Ask for it again.")
        if os.name == "posix" and path.stat().st_mode & 0o077:
            note(
                f"Others could read {path}, and join as {invite.site} with it. Keep it to yourself."
            )
            with suppress(OSError):
                path.chmod(0o600)
        return invite

    def _has_its_terms(self) -> bool:
        sites = self.sites or []
        named = self.site in sites and all(map(SITE_NAME_PATTERN.fullmatch, sites))
        few = len(set(sites)) == len(sites) <= MAX_INVITED_SITES
        return named and few and bool(self.bounds) == bool(self.run.get("epsilon"))


@dataclass(frozen=True)
class _StoredRegister:
    """A register's file."""

    key: str  # the authority's
    certificate: str
    sites: dict[str, str]  # each one's public key


class InviteRegister:
    """It lies in a hidden folder beside the invites, with the server's own keys."""

    def __init__(self, invites: Path) -> None:
        self.invites_folder, self.folder = invites, invites / ".server"
        self.path = self.folder / "register.json"

    def write_invites(
        self,
        sites: list[str],
        host: str,
        port: int,
        run: Config,
        bounds: ColumnBounds | None = None,
    ) -> CertificateAuthority:
        """A site keeps its key. Its file, if it is still here, is brought up to date."""
        self.invites_folder.mkdir(0o700, parents=True, exist_ok=True)
        self.folder.mkdir(0o700, exist_ok=True)
        with FileLock(self.folder / "register.lock"):
            authority, keys = (
                self._load() if self.path.exists() else (CertificateAuthority.new(), {})
            )
            moved = [s for s in sites if s in keys and not self.invite_path(s).exists()]
            for site in (site for site in sites if site not in moved):
                key = private_pem(new_node_key())
                if site in keys:
                    key = Invite.load(self.invite_path(site)).key
                    if public_pem(parse_private_key(key)) != keys[site]:
                        raise FedkrError(
                            f"{self.invite_path(site)} is not the invite that this server made. "
                            "Delete it; `fedkr withdraw` first if the site needs a new one."
                        )
                keys[site] = public_pem(parse_private_key(key))
                terms = run, sorted(sites), bounds.to_list() if bounds else None
                Invite(site, host, port, authority.certificate, key, *terms).save(
                    self.invite_path(site)
                )
            self._save(authority, keys)
        if moved:
            note(
                f"The invites of {format_list(moved)} are no longer in {self.invites_folder}. They still "
                "work, unless the address, the sites, the columns or the privacy options have "
                "changed. Then put them back and start again, or withdraw them to get new ones."
            )
        return authority

    def withdraw(self, site: str) -> None:
        if not self.path.exists():
            raise FedkrError(
                f"{self.invites_folder} is no server's --invites folder. Check the path."
            )
        with FileLock(self.folder / "register.lock"):
            authority, keys = self._load()
            if site not in keys:
                raise FedkrError(
                    f"{site} has no invite. These have: {format_list(list(keys)) or 'none'}."
                )
            del keys[site]
            self._save(authority, keys)
            self.invite_path(site).unlink(missing_ok=True)

    def public_keys(self) -> dict[str, str]:
        return self._load()[1]

    def invite_path(self, site: str) -> Path:
        return self.invites_folder / f"{site}.invite"

    def _load(self) -> tuple[CertificateAuthority, dict[str, str]]:
        content = _read(self.path, _REGISTER)
        try:
            stored = validate_json_as(_StoredRegister, content)
            keys = {site: key.strip() + "\n" for site, key in stored.sites.items()}
            return CertificateAuthority(parse_private_key(stored.key), stored.certificate), keys
        except (TypeError, ValueError):
            raise FedkrError(
                f"{self.path} is damaged. Restore it, or give another --invites for new invites."
            ) from None

    def _save(self, authority: CertificateAuthority, keys: dict[str, str]) -> None:
        stored = _StoredRegister(private_pem(authority.key), authority.certificate, keys)
        _write(self.path, _REGISTER, asdict(stored))


def _write(path: Path, kind: str, content: dict[str, Any]) -> None:
    write_versioned_json(path, kind, _VERSIONS[kind], content, private=True)


def _read(path: Path, kind: str) -> dict[str, Any]:
    if not path.is_file():
        raise FedkrError(f"There is no {kind} at {path}. Check the path.")
    content = None
    if path.stat().st_size <= _MOST_BYTES:
        with suppress(ValueError, RecursionError):
            content = json.loads(path.read_bytes())
    check_format(content, path, kind, _VERSIONS[kind])
    return dict(content or {})
