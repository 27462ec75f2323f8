"""Read the file of pinned keys: a line for each site, with its name and then its identity key."""

import codecs
import re
import unicodedata
from pathlib import Path

from fedkr.errors import FedkrError

# A larger file is taken for a wrong path, and is not read.
_MAX_FILE_BYTES = 2**25
# A name, then spaces, commas or semicolons, then the key in hexadecimal.
_PIN_PATTERN = re.compile(r"(.+?)[\s,;]+([0-9a-fA-F]{64})")
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


def format_pin(name: str, identity: bytes) -> str:
    """Return a site's line for the file, from its name and its public identity key."""
    return f"{name} {identity.hex()}"


def read_pins(path: Path) -> dict[str, bytes]:
    """Read each site's identity key, by its name.

    Blank lines and those that begin with # are skipped. Raise FedkrError for any other line that
    is no pin, for a site with two keys, and for a key with two sites.
    """
    pins: dict[str, bytes] = {}
    for number, line in enumerate(_read_lines(path), start=1):
        if not line or line.startswith("#"):
            continue
        match = _PIN_PATTERN.fullmatch(line)
        if not match:
            raise FedkrError(
                f"{path}, line {number} is no name and key. Paste what `fedkr site NAME` prints."
            )

        name = match[1]
        key = bytes.fromhex(match[2])
        if name in pins and pins[name] != key:
            raise FedkrError(f"{path} has two keys for {name}. Keep the current one.")
        pins[name] = key

    if len(set(pins.values())) < len(pins):
        raise FedkrError(
            f"{path} has one key for two sites. Give each site a state-dir of its own."
        )
    return pins


def _read_lines(path: Path) -> list[str]:
    """Return the file's lines, stripped and in Unicode's composed form."""
    if not path.is_file() or path.stat().st_size > _MAX_FILE_BYTES:
        raise FedkrError(f"{path} is no file of pinned keys. Check pinned-keys.")

    data = path.read_bytes()
    # PowerShell writes UTF-16.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8")
    except UnicodeError:
        raise FedkrError(f"{path} is not UTF-8. Save it as that.") from None

    text = unicodedata.normalize("NFC", text)
    # Files that were joined keep their byte order marks.
    text = text.replace(_BYTE_ORDER_MARK, "").rstrip(_DOS_END_OF_FILE)
    return [line.strip() for line in text.splitlines()]
