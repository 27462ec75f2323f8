"""Keep what `serve` adds to the run folder, so that it lasts across restarts."""

import csv
import json
import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass

from fedkr.storage.archive import check_format
from fedkr.storage.run_folder import RunFolder
from fedkr.storage.typed_json import validate_json_as
from simulations.deployment.serve.invited_sites import InvitedSite
from simulations.deployment.serve.listener import WireBytes

_FORMAT = "fedkr deployment"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Traffic:
    """These fields count one site's bytes. They are keys in serve.json, and in clients.csv."""

    bytes_down: int  # in messages
    wire_down: int  # all that has crossed the connections
    wire_up: int


@dataclass(frozen=True)
class _StoredServeRecord:
    """These fields are the keys of serve.json."""

    token: str
    sites: dict[str, _Traffic]
    have_model: list[str]  # the names of the sites that have fetched it


class ServeRecord:
    """A record keeps the run's token, each site's traffic, and which sites have the model.

    `token` names the run for the sites. If the run `resumes` and has a record, the token and the
    counts of `sites` are restored from that, and `begun` is true.
    """

    def __init__(self, folder: RunFolder, sites: list[InvitedSite], resumes: bool) -> None:
        self.folder = folder
        self.sites = sites
        self.token = secrets.token_hex(8)
        self.begun = False
        self._path = folder.path / "serve.json"
        if resumes and self._path.exists():
            self._load()

    def save(self) -> None:
        """Write serve.json, and put each site's traffic into its row of clients.csv."""
        traffic = {
            site.name: _Traffic(site.bytes_down, site.wire.down, site.wire.up)
            for site in self.sites
        }
        have_model = [site.name for site in self.sites if site.has_model]
        stored = asdict(_StoredServeRecord(self.token, traffic, have_model))
        content = {"format": _FORMAT, "format_version": _FORMAT_VERSION} | stored
        self.folder.write_text(self._path.name, json.dumps(content, indent=2) + "\n")

        with open(self.folder.path / "clients.csv", encoding="utf-8", newline="") as file:
            rows = [row | stored["sites"].get(row["client"], {}) for row in csv.DictReader(file)]
        self.folder.write_table("clients.csv", rows)

    def _load(self) -> None:
        """Restore the token and the sites' counts from serve.json, and refuse a damaged file."""
        # If this stays None, `check_format` refuses the file.
        valid_content = None
        with suppress(ValueError):
            content = json.loads(self._path.read_bytes())
            stored = validate_json_as(_StoredServeRecord, content)
            for site in self.sites:
                if traffic := stored.sites.get(site.name):
                    site.wire = WireBytes(traffic.wire_down, traffic.wire_up)
                    site.bytes_down = traffic.bytes_down
                    site.has_model = site.name in stored.have_model
            self.token = stored.token
            self.begun = True
            valid_content = content
        check_format(valid_content, self._path, _FORMAT, _FORMAT_VERSION)
