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

# The most sites that `serve` invites. A site refuses an invite or a roster with more.
MAX_INVITED_SITES = 1000
# Up to 64 letters, digits, dots, dashes and underscores, beginning with a letter or a digit.
SITE_NAME_PATTERN = re.compile(r"[^\W_][\w.-]{0,63}")
# A host name or an IPv4 address; or else an IPv6 address, without brackets.
HOST_PATTERN = re.compile(r"[A-Za-z0-9_.-]{1,253}|[0-9A-Fa-f:.]{2,45}")

_INVITE_FORMAT = "fedkr invite"
_REGISTER_FORMAT = "fedkr register"
_FORMAT_VERSIONS = {_INVITE_FORMAT: 2, _REGISTER_FORMAT: 1}
# A larger file is taken for no invite or register, and is not read into memory.
_MAX_FILE_BYTES = 2**25


@dataclass(frozen=True)
class Invite:
    """An invite holds a site's key, the server's address, and the terms that the site agrees to.

    The fields are the keys of its file. An invite of version 1 has neither `sites` nor `bounds`.
    """

    site: str
    host: str
    port: int
    authority: str  # the certificate that the server's must be signed by, as PEM text
    key: str  # the site's private key, as PEM text
    run: Config  # the run's settings that concern a site
    sites: list[str] | None = None  # every site's name
    bounds: list[list[Any]] | None = None  # under --epsilon, from `ColumnBounds.to_list`

    @property
    def address(self) -> str:
        """Return the server's HOST:PORT, with brackets around an IPv6 address."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def server_id(self) -> str:
        """Return an id for the server, which outlasts a change of its address."""
        without_whitespace = "".join(self.authority.split())
        return hashlib.sha256(without_whitespace.encode()).hexdigest()[:16]

    def agreed_bounds(self) -> ColumnBounds | None:
        """Return the bounds of the columns, or None if the invite has none."""
        return None if self.bounds is None else ColumnBounds.from_list("The invite", self.bounds)

    def tls_context(self) -> ssl.SSLContext:
        """Return a client's TLS context, which trusts the invite's authority and no other."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(cadata=self.authority)
        return context

    def save(self, path: Path) -> None:
        """Write the invite to a file that only its owner can read."""
        _write_file(path, _INVITE_FORMAT, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Invite":
        """Read an invite, and refuse a damaged one.

        If others could read its file, warn of that, and make the file private.
        """
        content = _read_file(path, _INVITE_FORMAT)
        try:
            is_version_1 = content["format_version"] == 1
            if is_version_1:
                content |= {"sites": None, "bounds": None}
            invite = validate_json_as(cls, content)

            # Each of these raises if its field can't be parsed.
            parse_private_key(invite.key)
            invite.tls_context()
            invite.agreed_bounds()

            is_valid = (
                SITE_NAME_PATTERN.fullmatch(invite.site)
                and HOST_PATTERN.fullmatch(invite.host)
                and 0 < invite.port < 2**16
                and (is_version_1 or invite._has_valid_sites_and_bounds())
            )
        except (TypeError, ValueError, ssl.SSLError):
            is_valid = False
        if not is_valid:
            raise FedkrError(f"{path} is a damaged invite. Ask for it again.")

        if os.name == "posix" and path.stat().st_mode & 0o077:
            note(
                f"Others could read {path}, and join as {invite.site} with it. Keep it to yourself."
            )
            with suppress(OSError):
                path.chmod(0o600)
        return invite

    def _has_valid_sites_and_bounds(self) -> bool:
        """Say whether the sites are soundly listed, and there are bounds just under --epsilon."""
        sites = self.sites or []
        return (
            self.site in sites
            and all(map(SITE_NAME_PATTERN.fullmatch, sites))
            and len(set(sites)) == len(sites)
            and len(sites) <= MAX_INVITED_SITES
            and bool(self.bounds) == bool(self.run.get("epsilon"))
        )


@dataclass(frozen=True)
class _StoredRegister:
    """These fields are the keys of a register's file."""

    key: str  # the authority's private key
    certificate: str  # the authority's
    sites: dict[str, str]  # each site's public key, by its name


class InviteRegister:
    """A register records whom a server has invited, by each site's public key.

    It lies in the hidden `folder`, beside the invites, with the server's own keys.
    """

    def __init__(self, invites_folder: Path) -> None:
        self.invites_folder = invites_folder
        self.folder = invites_folder / ".server"
        self.path = self.folder / "register.json"

    def write_invites(
        self,
        sites: list[str],
        host: str,
        port: int,
        run: Config,
        bounds: ColumnBounds | None = None,
    ) -> CertificateAuthority:
        """Write an invite for each of `sites`, and return the authority that the invites trust.

        A site that was invited before keeps its key. Its file, if it is still here, is brought up
        to date.
        """
        self.invites_folder.mkdir(0o700, parents=True, exist_ok=True)
        self.folder.mkdir(0o700, exist_ok=True)
        with self._lock():
            if self.path.exists():
                authority, public_keys = self._load()
            else:
                authority = CertificateAuthority.new()
                public_keys = {}

            moved_away = [
                site
                for site in sites
                if site in public_keys and not self.invite_path(site).exists()
            ]
            for site in sites:
                if site in moved_away:
                    continue
                key = self._private_key_for(site, public_keys)
                public_keys[site] = public_pem(parse_private_key(key))
                invite = Invite(
                    site=site,
                    host=host,
                    port=port,
                    authority=authority.certificate,
                    key=key,
                    run=run,
                    sites=sorted(sites),
                    bounds=bounds.to_list() if bounds else None,
                )
                invite.save(self.invite_path(site))
            self._save(authority, public_keys)

        if moved_away:
            note(
                f"The invites of {format_list(moved_away)} are no longer in {self.invites_folder}. "
                "They still work, unless the address, the sites, the columns or the privacy "
                "options have changed. Then put them back and start again, or withdraw them to get "
                "new ones."
            )
        return authority

    def withdraw(self, site: str) -> None:
        """Shut a site out, by forgetting its key and deleting its invite."""
        if not self.path.exists():
            raise FedkrError(
                f"{self.invites_folder} is no server's --invites folder. Check the path."
            )
        with self._lock():
            authority, public_keys = self._load()
            if site not in public_keys:
                invited = format_list(list(public_keys)) or "none"
                raise FedkrError(f"{site} has no invite. These have: {invited}.")
            del public_keys[site]
            self._save(authority, public_keys)
            self.invite_path(site).unlink(missing_ok=True)

    def public_keys(self) -> dict[str, str]:
        """Return each invited site's public key, as PEM text, by the site's name."""
        _, public_keys = self._load()
        return public_keys

    def invite_path(self, site: str) -> Path:
        """Return where a site's invite is written. It may have been moved away since."""
        return self.invites_folder / f"{site}.invite"

    def _lock(self) -> FileLock:
        return FileLock(self.folder / "register.lock")

    def _private_key_for(self, site: str, public_keys: dict[str, str]) -> str:
        """Return the key in a registered site's invite, or a new key for any other site."""
        if site not in public_keys:
            return private_pem(new_node_key())
        key = Invite.load(self.invite_path(site)).key
        if public_pem(parse_private_key(key)) != public_keys[site]:
            raise FedkrError(
                f"{self.invite_path(site)} is not the invite that this server made. "
                "Delete it; `fedkr withdraw` first if the site needs a new one."
            )
        return key

    def _load(self) -> tuple[CertificateAuthority, dict[str, str]]:
        """Read the authority and the sites' public keys."""
        content = _read_file(self.path, _REGISTER_FORMAT)
        try:
            stored = validate_json_as(_StoredRegister, content)
            # Keys are compared as text, so each must end as `public_pem` ends it.
            public_keys = {site: key.strip() + "\n" for site, key in stored.sites.items()}
            authority = CertificateAuthority(parse_private_key(stored.key), stored.certificate)
        except (TypeError, ValueError):
            raise FedkrError(
                f"{self.path} is damaged. Restore it, or give another --invites for new invites."
            ) from None
        return authority, public_keys

    def _save(self, authority: CertificateAuthority, public_keys: dict[str, str]) -> None:
        stored = _StoredRegister(private_pem(authority.key), authority.certificate, public_keys)
        _write_file(self.path, _REGISTER_FORMAT, asdict(stored))


def _write_file(path: Path, format_name: str, content: dict[str, Any]) -> None:
    """Write an invite or a register, so that only its owner can read it."""
    write_versioned_json(path, format_name, _FORMAT_VERSIONS[format_name], content, private=True)


def _read_file(path: Path, format_name: str) -> dict[str, Any]:
    """Read an invite or a register, and check its format and its version."""
    if not path.is_file():
        raise FedkrError(f"There is no {format_name} at {path}. Check the path.")
    content = None
    if path.stat().st_size <= _MAX_FILE_BYTES:
        with suppress(ValueError, RecursionError):
            content = json.loads(path.read_bytes())
    check_format(content, path, format_name, _FORMAT_VERSIONS[format_name])
    return dict(content or {})
