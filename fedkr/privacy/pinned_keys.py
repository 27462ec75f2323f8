"""The file of pinned keys: a line for each site, with its name and then its identity key."""

import codecs
import re
import unicodedata
from pathlib import Path

from fedkr.errors import FedkrError

_MOST_BYTES = 2**25
_LINE = re.compile(r"(.+?)[\s,;]+([0-9a-fA-F]{64})")


def format_pin(name: str, identity: bytes) -> str:
    return f"{name} {identity.hex()}"


def read_pins(path: Path) -> dict[str, bytes]:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise FedkrError(f"{path} is no file of pinned keys. Check pinned-keys.")
    data, pins = path.read_bytes(), dict[str, bytes]()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
    try:
        text = data.decode("utf-16" if wide else "utf-8")
    except UnicodeError:
        raise FedkrError(f"{path} is not UTF-8. Save it as that.") from None
    # Files that were joined keep their byte order marks.
    lines = unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a").splitlines()
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith("#"):
            continue
        if not (match := _LINE.fullmatch(line)):
            raise FedkrError(
                f"{path}, line {number} is no name and key. Paste what `fedkr site NAME` prints."
            )
        if pins.setdefault(match[1], key := bytes.fromhex(match[2])) != key:
            raise FedkrError(f"{path} has two keys for {match[1]}. Keep the current one.")
    if len(set(pins.values())) < len(pins):
        raise FedkrError(
            f"{path} has one key for two sites. Give each site a state-dir of its own."
        )
    return pins
