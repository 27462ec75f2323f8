"""Read a command's options from the TOML file of --config, and keep them in a run folder."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedkr import __version__
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.storage.atomic import PathLike, write_text

OPTIONS_FILE = "study.toml"  # of the file in a run folder

_VERSION_KEY = "format-version"
_VERSION = 1
# Far more than any options take, so that a data file which is given by mistake is not read whole.
_MAX_FILE_BYTES = 2**20
# A file that begins with this is fedkr's own, and may be replaced or removed.
_HEADING = "# The options that this run was given."
# These are not saved, since with them a rerun would touch the first run's folder.
_UNSAVED_OPTIONS = ("out", "resume", "overwrite")


def read_options(path: PathLike) -> dict[str, Any]:
    """Return a file's options, by their names in Python.

    Whether a command has them is for its parser to say.
    """
    content = _read_toml(Path(path).expanduser())
    if not content:
        raise FedkrError(f"{path} has no options. Check the file, or leave out --config.")
    version = content.pop(_VERSION_KEY, _VERSION)
    if version != _VERSION:
        raise FedkrError(f"{path} is of another {_VERSION_KEY} than {_VERSION}. Upgrade fedkr.")

    options: dict[str, Any] = {}
    for key, value in content.items():
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str | int | float) for item in items):
            raise FedkrError(
                f"{key!r} in {path} is no text, number, true or false, or list of them. Write each "
                'option as in sets = "3x2", under no [heading].'
            )
        name = key.replace("-", "_")
        if name in options:
            raise FedkrError(f"{path} has {key!r} twice. Keep one.")
        options[name] = value
    return options


def write_options(folder: PathLike, command: str, options: Mapping[str, Any]) -> None:
    """Keep the options with their run, unless the user has a file of that name there."""
    import tomli_w

    path = Path(folder, OPTIONS_FILE).expanduser()
    if path.exists() and not _is_written_by_fedkr(path):
        return

    content = {_VERSION_KEY: _VERSION}
    for name, value in options.items():
        if name not in _UNSAVED_OPTIONS:
            content[name.replace("_", "-")] = value
    comments = (
        f"{_HEADING} All others had the defaults of fedkr {__version__}.\n"
        f"# To run it again, from the same working folder: fedkr {command} --config THIS_FILE\n"
    )
    text = comments + tomli_w.dumps(content)
    try:
        write_text(path, text)
    except UnicodeError:
        note(f"{path} is not written, since an option is not UTF-8 text, which TOML needs.")


def remove_options(folder: Path) -> None:
    """Remove a run folder's file of options, unless the user wrote it."""
    path = folder / OPTIONS_FILE
    if _is_written_by_fedkr(path):
        path.unlink()


def _read_toml(path: Path) -> dict[str, Any]:
    """Parse a small TOML file, in UTF-8 or marked UTF-16, and with any system's line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise FedkrError(f"--config can't read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _MAX_FILE_BYTES:
        raise FedkrError(f"{path} is past the limit of 1 MiB for --config. Is it the right file?")

    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
        return tomllib.loads(re.sub("\r\n?", "\n", text))
    except UnicodeError:
        raise FedkrError(f"{path} is not UTF-8 text. Save it as that.") from None
    except (ValueError, RecursionError) as error:
        raise FedkrError(
            f"{path} is no TOML file: {error}. Put text in quotes, as in sets = '3x2', and a path "
            "with backslashes in single ones."
        ) from None


def _is_written_by_fedkr(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(_HEADING.encode())
