"""A real site logs what it was asked and what it gave, as lines of JSON in a hash chain.

Each line holds the hash of the one before. The last line's hash is kept in a file of its own, so
that a log which was cut short shows too.
"""

import hashlib
import json
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from fedkr.errors import FedkrError
from fedkr.storage.archive import check_format, write_versioned_json

_FORMAT = "fedkr log"
_VERSION = 1
# The first line has this for the hash before it.
_START_HASH = "0" * 64
# The last line is first looked for in so many bytes at the log's end, and then in ever more.
_FIRST_TAIL_BYTES = 2**14


class LogContents(NamedTuple):
    """The contents of a log are the entries that can be read, and the state of its chain.

    `chain_break` says where the chain first breaks, and is empty if it holds.
    """

    entries: list[dict[str, Any]]
    last_hash: str
    chain_break: str


class SiteLog:
    """A site's log is two files in its folder: the lines, at `path`, and the last line's hash."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "log.jsonl"
        self._end_path = folder / "log-end.json"

    def append(self, entry: dict[str, Any]) -> None:
        """Add a line for good, with the time. The caller holds the site's lock."""
        with open(self.path, "a+b", opener=_open_for_owner_only) as file:
            previous_hash = self._noted_end()
            last_line = _last_whole_line(file)
            if last_line and _parse_entry(last_line).get("previous") == previous_hash:
                # That line was written, but a crash came before it was noted as the end.
                previous_hash = self._note_end(last_line)

            time = datetime.now(UTC).isoformat(timespec="seconds")
            line = json.dumps({"time": time, **entry, "previous": previous_hash}).encode()
            file.write(line + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._note_end(line)

    def read(self) -> LogContents:
        """Read every line that can be read, and check whether the chain holds."""
        noted_hash = self._noted_end()
        data = self.path.read_bytes() if self.path.exists() else b""
        whole_lines = data.split(b"\n")[:-1]

        entries = []
        hashes = [_START_HASH]
        chain_break = ""
        for number, line in enumerate(whole_lines, start=1):
            entry = _parse_entry(line)
            if not chain_break and entry.get("previous") != hashes[-1]:
                chain_break = f"line {number}, or what came before it, was changed or removed"
            if entry:
                entries.append(entry)
            hashes.append(_hash_line(line))

        # After a crash, the noted end may be one line behind.
        if not chain_break and noted_hash not in hashes[-2:]:
            chain_break = f"its end was changed or cut off, or {self._end_path.name} was"
        return LogContents(entries, hashes[-1], chain_break)

    def _note_end(self, line: bytes) -> str:
        """Store the hash of `line` as the end of the log, and return it."""
        last_hash = _hash_line(line)
        content = {"last_hash": last_hash}
        write_versioned_json(self._end_path, _FORMAT, _VERSION, content, private=True)
        return last_hash

    def _noted_end(self) -> str:
        """Return the hash that was last stored as the end, or the start's if there is none."""
        try:
            data = self._end_path.read_bytes()
        except FileNotFoundError:
            return _START_HASH

        content = _parse_entry(data)
        if content.get("format") != _FORMAT:
            raise FedkrError(
                f"{self._end_path} is damaged. Restore it, or move the log away with it."
            )
        check_format(content, self._end_path, _FORMAT, _VERSION)
        return str(content.get("last_hash"))


def _open_for_owner_only(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _last_whole_line(file: BinaryIO) -> bytes:
    """Return the last whole line, or nothing if there is none.

    A torn line after it is cut off the file, since its reply never left.
    """
    size = file.seek(0, os.SEEK_END)
    tail = b""
    n_bytes = _FIRST_TAIL_BYTES
    while len(tail) < size and tail.count(b"\n") < 2:
        file.seek(max(0, size - n_bytes))
        tail = file.read()
        n_bytes *= 4

    *lines, torn = tail.split(b"\n")
    if torn:
        file.truncate(size - len(torn))
    return lines[-1] if lines else b""


def _parse_entry(line: bytes) -> dict[str, Any]:
    """Parse a JSON object, or return an empty one if it is damaged."""
    try:
        return dict(json.loads(line))
    except (ValueError, TypeError, RecursionError):
        return {}


def _hash_line(line: bytes) -> str:
    return hashlib.sha256(line).hexdigest()
