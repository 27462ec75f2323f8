"""A real site's record of what it was asked and gave: lines of JSON in a hash chain.

Each line holds the hash of the one before. The last line's hash is kept in a file of its own, so
that a log which was cut short shows too.
"""

import hashlib
import json
import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from fedkr.errors import FedkrError
from fedkr.storage.archive import check_format, write_versioned_json

_FORMAT, _VERSION = "fedkr log", 1
_FIRST = "0" * 64  # what the first line has for the hash before it
_BLOCK = 2**14  # bytes, in which the last line is looked for


class LogContents(NamedTuple):
    entries: list[dict[str, Any]]
    last_hash: str
    chain_break: str  # where the chain first breaks; empty if it holds


class SiteLog:
    def __init__(self, folder: Path) -> None:
        self.path, self._head = folder / "log.jsonl", folder / "log-end.json"

    def append(self, entry: dict[str, Any]) -> None:
        """Add a line for good. The caller holds the lock."""
        with open(self.path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            previous, last = self._noted_end(), _last_line(file)
            if last and _parsed(last).get("previous") == previous:
                previous = self._note_end(last)  # a crash came before that was done
            time = datetime.now(UTC).isoformat(timespec="seconds")
            line = json.dumps({"time": time, **entry, "previous": previous}).encode()
            file.write(line + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._note_end(line)

    def read(self) -> LogContents:
        """Every line that can be read, and whether the chain holds."""
        noted, hashes, entries, fault = self._noted_end(), [_FIRST], [], ""
        text = self.path.read_bytes() if self.path.exists() else b""
        for number, line in enumerate(text.split(b"\n")[:-1], 1):
            if (entry := _parsed(line)).get("previous") != hashes[-1]:
                fault = fault or f"line {number}, or what came before it, was changed or removed"
            entries += [entry] if entry else []
            hashes.append(_hash(line))
        if noted not in hashes[-2:]:
            fault = fault or f"its end was changed or cut off, or {self._head.name} was"
        return LogContents(entries, hashes[-1], fault)

    def _note_end(self, line: bytes) -> str:
        write_versioned_json(
            self._head, _FORMAT, _VERSION, {"last_hash": _hash(line)}, private=True
        )
        return _hash(line)

    def _noted_end(self) -> str:
        with suppress(FileNotFoundError):
            if (noted := _parsed(self._head.read_bytes())).get("format") == _FORMAT:
                check_format(noted, self._head, _FORMAT, _VERSION)
                return str(noted.get("last_hash"))
            raise FedkrError(f"{self._head} is damaged. Restore it, or move the log away with it.")
        return _FIRST


def _last_line(file: BinaryIO) -> bytes:
    """The last whole line. A torn one after it is dropped, since its reply never left."""
    size, reach, tail = file.seek(0, os.SEEK_END), _BLOCK, b""
    while len(tail) < size and tail.count(b"\n") < 2:
        file.seek(max(0, size - reach))
        tail, reach = file.read(), 4 * reach
    *lines, torn = tail.split(b"\n")
    if torn:
        file.truncate(size - len(torn))
    return lines[-1] if lines else b""


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(line))
    except (ValueError, TypeError, RecursionError):
        return {}


def _hash(line: bytes) -> str:
    return hashlib.sha256(line).hexdigest()
