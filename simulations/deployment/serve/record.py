"""What `serve` adds to the run folder, and keeps there across restarts."""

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

_FORMAT, _VERSION = "fedkr deployment", 1


@dataclass(frozen=True)
class _Traffic:
    bytes_down: int
    wire_down: int
    wire_up: int


@dataclass(frozen=True)
class _StoredServeRecord:
    token: str
    sites: dict[str, _Traffic]
    have_model: list[str]


class ServeRecord:
    def __init__(self, folder: RunFolder, members: list[InvitedSite], resumes: bool) -> None:
        self.folder, self.members, self.token = folder, members, secrets.token_hex(8)
        self._path, self.begun = folder.path / "serve.json", False
        if resumes and self._path.exists():
            self._load()

    def save(self) -> None:
        traffic = {m.name: _Traffic(m.bytes_down, m.wire.down, m.wire.up) for m in self.members}
        stored = asdict(
            _StoredServeRecord(self.token, traffic, [m.name for m in self.members if m.has_model])
        )
        record = {"format": _FORMAT, "format_version": _VERSION} | stored
        self.folder.write_text(self._path.name, json.dumps(record, indent=2) + "\n")
        with open(self.folder.path / "clients.csv", encoding="utf-8", newline="") as file:
            rows = [row | stored["sites"].get(row["client"], {}) for row in csv.DictReader(file)]
        self.folder.write_table("clients.csv", rows)

    def _load(self) -> None:
        record = None
        with suppress(ValueError):
            content = json.loads(self._path.read_bytes())
            saved = validate_json_as(_StoredServeRecord, content)
            for member in self.members:
                if traffic := saved.sites.get(member.name):
                    member.wire = WireBytes(traffic.wire_down, traffic.wire_up)
                    member.bytes_down = traffic.bytes_down
                    member.has_model = member.name in saved.have_model
            self.token, self.begun, record = saved.token, True, content
        check_format(record, self._path, _FORMAT, _VERSION)
